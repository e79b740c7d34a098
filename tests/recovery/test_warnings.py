"""Data that contradicts the model is mended, or else gets a warning that names the cause."""

import pytest
import torch
from torch.testing import assert_close

import torchl1l2 as tl

engines = pytest.mark.parametrize("engine", ["numba", "torch"])
A, B, X = tl.problems.gaussian(80, 160, 5, noise=0.01, seed=3)


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def error(x, truth):
    return (x - truth).norm(dim=-1) / truth.norm(dim=-1)


@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("size", [0.4, 8.0])
@pytest.mark.parametrize("rows", [[7], [3, 20, 41, 42, 60, 77]])
def test_outliers(rows, size, noise):
    b = B.clone()
    b[rows] += size * torch.tensor([1, -1.3, 1.5, 1, -1, 1.2])[: len(rows)]
    for options in ({"robust": True, "noise_model": "white"}, {"robust": True}, {}):
        assert error(tl.recover(A, b, noise=noise, **options).x, X) < 0.05


@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("offset", [0.02, -5.0, 0.05j])
def test_an_offset(offset, noise):
    b = B + offset + 0.01j * normal(80) if isinstance(offset, complex) else B + offset
    for options in ({"intercept": True, "noise_model": "white"}, {"intercept": True}, {}):
        assert error(tl.recover(A, b, noise=noise, **options).x, X) < 0.05


@engines
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("own_matrices", [False, True])
def test_outliers_and_drift_that_columns_can_imitate_are_set_aside(own_matrices, nonnegative, engine):
    times = torch.arange(64.0, dtype=torch.float64)
    decays, x = (-(times[:, None] - times) / 5).exp().tril(), torch.zeros_like(times)
    x[[9, 30, 47]] = torch.tensor([1.0, 2.0, 1.5], dtype=x.dtype)
    b = decays @ x + 1e-3 * normal(3, 64)
    b[1, [20, 55]] += torch.tensor([1.5, -1.0])
    b[2] -= 0.3 * (times / 64) ** 2
    matrix = decays.expand(3, -1, -1) if own_matrices else decays
    found = tl.recover(matrix, b, nonnegative=nonnegative, engine=engine, effort=0)
    assert found.noise_model.tolist() == [tl.NoiseModel.WHITE, tl.NoiseModel.OUTLIERS, tl.NoiseModel.BASELINE]
    assert error(found.x, x).max() < 5e-3
    assert_close(found.noise, torch.full_like(found.noise, 1e-3), rtol=0.3, atol=0)
    assert_close(found.residual_norm, (found.x @ decays.T - b).norm(dim=-1))


@pytest.mark.parametrize("fault", ["offset", "drift", "outlier"])
def test_a_compressible_signal_loses_little_to_a_fault(fault):
    A, times = normal(100, 256) / 10, torch.linspace(-1, 1, 100, dtype=torch.float64)
    x = normal(4, 256, seed=1).sign() * (1 + normal(4, 256, seed=2).argsort()).double() ** -1.0
    b = x @ A.T + 0.003 * normal(4, 100, seed=3)
    added = {"offset": 5.0, "drift": 3 * times**2 + times, "outlier": 20.0 * (torch.arange(100) == 31)}[fault]
    clean, found = tl.recover(A, b), tl.recover(A, b + added)
    assert found.converged.all()
    assert error(found.x, x).mean() < 1.2 * error(clean.x, x).mean()


def test_an_estimate_is_judged_by_its_own_residual():
    A, b, _ = tl.problems.gaussian(100, 200, 70, noise=0.01, batch=4)
    found = tl.recover(A, b, noise=0.01)
    assert found.converged.all()
    assert_close(found.residual_norm, (found.x @ A.T - b).norm(dim=-1))


def test_outliers_under_an_operator_too_large_for_a_matrix():
    kept = torch.randperm(4096, generator=torch.Generator().manual_seed(0))[:1100]
    A, x = tl.operators.DCT(4096, kept), torch.zeros(4096, dtype=torch.float64)
    x[::400] = 1
    b = A(x) + 1e-3 * normal(1100)
    b[[5, 700]] += 0.1
    found = tl.recover(A, b)
    assert found.noise_model == tl.NoiseModel.OUTLIERS
    assert found.noise == pytest.approx(1e-3, rel=0.1)


@engines
def test_a_noise_level_far_above_the_residual(engine):
    with pytest.warns(tl.ConvergenceWarning, match="1 of 2 .* lower noise") as caught:
        found = tl.recover(A, B.expand(2, -1), noise=torch.tensor([0.02, 0.05]), engine=engine)
    assert found.converged.all()
    assert list(caught[0].message.problems.values()) == [[1]]
    assert caught[0].filename == __file__


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(("m", "sparsity", "noise"), [(24, 2, 0.01), (64, 6, 0.01), (64, 4, 0.1)])
def test_a_right_model_raises_no_alarm(m, sparsity, noise, given):
    A, b, _ = tl.problems.gaussian(m, 128, sparsity, noise=noise, batch=200, seed=m)
    assert tl.recover(A, b, noise=noise if given else None, effort=0).converged.all()


def test_a_dense_positive_signal_under_a_blur_is_no_offset():
    times = torch.arange(100.0, dtype=torch.float64)
    A, x = (-0.5 * (times[::2, None] - times) ** 2).exp(), normal(100).abs() ** 3
    assert tl.recover(A, A @ x + 0.01 * normal(50, seed=1), effort=0).converged


@engines
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128])
def test_a_square_system_is_solved_and_called_ambiguous(dtype, engine):
    A, x = normal(20, 12, 12, dtype=dtype), normal(20, 12, seed=1, dtype=dtype)
    b = (A @ x.unsqueeze(-1))[..., 0]
    with pytest.warns(tl.ConvergenceWarning, match="cannot tell apart: give noise"):
        found = tl.recover(A, b, engine=engine, effort=0)
    assert ((found.status == tl.Status.AMBIGUOUS) & (error(found.x, x) < 1e-3)).sum() >= 19
    assert error(tl.recover(A, b, noise=0, engine=engine, effort=0).x, x).median() < 1e-3


def test_one_equation():
    with pytest.warns(tl.ConvergenceWarning, match="cannot tell apart"):
        assert_close(tl.recover([[2.0]], [3.0]).x.item(), 1.5)


@pytest.mark.parametrize("orthogonal", [False, True])
def test_a_square_system_with_a_sparse_signal_is_still_denoised(orthogonal):
    A, b, x = tl.problems.gaussian(64, 64, 4, noise=0.02, orthonormal_rows=orthogonal, batch=20)
    found = tl.recover(A, b)
    assert found.converged.all()
    assert error(found.x, x).mean() < 0.5 * error(torch.linalg.solve(A, b.T).T, x).mean()
