"""The pretrained schedules on matrices that they have not seen."""

import numpy as np
import pytest
import torch
from reference import normal, relative_error, total_error

import torchl1l2 as tl


def nmse_db(estimate, x):
    return 10 * ((estimate - x).square().sum() / x.square().sum()).log10().item()


@pytest.mark.parametrize(
    ("density", "snr_db", "limit"), [(0.1, np.inf, -90), (0.1, 40, -42.5), (0.1, 20, -21), (0.3, np.inf, 0)]
)
@torch.no_grad()
def test_gaussian_schedule_on_the_standard_benchmark(density, snr_db, limit):
    generator = torch.Generator().manual_seed(11)
    A = tl.problems.gaussian_matrix(250, 500, seed=generator).float()
    x = torch.randn(200, 500, generator=generator) * (torch.rand(200, 500, generator=generator) < density)
    b = x @ A.T
    b += b.std(-1, keepdim=True) * 10 ** (-snr_db / 20) * torch.randn(b.shape, generator=generator)
    estimate = tl.LearnedPPGA.pretrained(A)(b)
    assert nmse_db(estimate, x) < limit
    assert ((estimate - x).norm(dim=-1) < x.norm(dim=-1)).all()


@torch.no_grad()
def test_dct_schedule_on_a_coherent_matrix():
    A, b, x = tl.problems.dct(64, 1024, 6, oversampling=5, batch=64, seed=11)
    error = (tl.LearnedPPGA.pretrained(A, "dct")(b) - x).norm(dim=-1) / x.norm(dim=-1)
    assert (error < 1e-2).double().mean() > 0.7
    assert error.max() < 1.5


@torch.no_grad()
def test_exchanges_resolve_entries_that_lie_close():
    """Pairs that the steps alone take for one entry between them, or for two outside."""
    A, x = (
        tl.problems.dct_matrix(64, 1024, oversampling=5, seed=12),
        torch.zeros(32, 1024, dtype=torch.float64),
    )
    for row, place in enumerate(range(20, 980, 30)):
        x[row, [place, place + 1 + row % 2]] = x.new_tensor([6.0, 7.0 if row % 2 else -8.0])
    network = tl.LearnedPPGA.pretrained(A, "dct")
    assert (relative_error(network(x @ A.T), x) < 0.01).sum() >= 28
    network.exchanges = None
    assert (relative_error(network(x @ A.T), x) < 0.01).sum() <= 4


@pytest.mark.parametrize("name", ["gaussian", "dct"])
@pytest.mark.parametrize("shape", [(30, 90), (48, 64), (70, 50)])
@torch.no_grad()
def test_no_density_is_worse_than_the_pseudo_inverse(name, shape):
    A, densities = normal(*shape, seed=21), torch.tensor([0.15, 0.3, 0.5, 0.75, 1]).view(-1, 1, 1)
    lots = torch.rand(5, 100, shape[1], generator=torch.Generator().manual_seed(22))
    x = normal(*lots.shape, seed=23) * (lots < densities)
    b = x @ A.T + 0.01 * normal(5, 100, shape[0], seed=24)
    for found, linear, truth in zip(
        tl.LearnedPPGA.pretrained(A, name)(b), b @ A.pinverse().T, x, strict=True
    ):
        assert nmse_db(found, truth) < nmse_db(linear, truth) + 0.05


@pytest.mark.parametrize("name", ["gaussian", "dct"])
@torch.no_grad()
def test_dense_signals_under_columns_of_very_different_lengths(name):
    A, x = normal(50, 100, seed=28) * torch.logspace(-1.5, 1.5, 100), normal(40, 100, seed=29)
    found = tl.LearnedPPGA.pretrained(A, name)(x @ A.T)
    assert nmse_db(found, x) < nmse_db(x @ A.T @ A.pinverse().T, x) + 0.1


@torch.no_grad()
def test_dense_signals_with_a_mean_beat_the_pseudo_inverse():
    A, x = normal(40, 80, seed=25), 2 + normal(50, 80, seed=26)
    # The pseudo-inverse misses half of the energy, of which the mean has four fifths.
    assert total_error(tl.LearnedPPGA.pretrained(A)(x @ A.T), x) < 0.5 * total_error(
        x @ A.T @ A.pinverse().T, x
    )


@torch.no_grad()
def test_a_dense_signal_under_an_operator_too_large_to_whiten():
    n = 2**13
    A, x = tl.operators.DCT(n, torch.arange(1, n, 2)), normal(n, seed=27)
    assert total_error(tl.LearnedPPGA.pretrained(A)(A(x)), x) < 1.001 * total_error(A.adjoint(A(x)), x)


@torch.no_grad()
def test_a_sign_or_a_shared_support_recovers_what_is_otherwise_too_dense():
    A = normal(64, 256, seed=31)
    places = torch.rand(24, 1, 256, generator=torch.Generator().manual_seed(32)).argsort(-1)
    x = normal(24, 4, 256, seed=33).abs() * (places < 22)
    plain = nmse_db(tl.LearnedPPGA.pretrained(A)(x @ A.T), x)
    positive = tl.LearnedPPGA.pretrained(A, nonnegative=True)(x @ A.T)
    assert positive.min() == 0
    assert nmse_db(positive, x) < plain - 2
    together = tl.LearnedPPGA.pretrained(A, joint=True)(x @ A.T)
    assert nmse_db(together, x) < plain - 12
    torch.testing.assert_close(
        *(tl.LearnedPPGA(A, 3, joint=joint)(x[:, :1] @ A.T) for joint in (True, False))
    )


@torch.no_grad()
def test_a_real_signal_doubles_the_complex_measurements():
    A, x = (
        normal(20, 80, seed=34, dtype=torch.complex128),
        tl.problems.sparse_signals(80, 9, batch=8, seed=35),
    )
    b = x.to(A.dtype) @ A.T
    stacked = tl.LearnedPPGA.pretrained(torch.cat([A.real, A.imag]))(torch.cat([b.real, b.imag], -1))
    torch.testing.assert_close(tl.LearnedPPGA.pretrained(A, real=True)(b), stacked)
    assert nmse_db(stacked, x) < -40


@torch.no_grad()
def test_joint_samples_stay_finite_when_their_residual_underflows():
    b = (normal(400, 2, 12, seed=36) * (normal(400, 1, 12, seed=37) > 1.3)).float()
    found = tl.LearnedPPGA.pretrained(torch.eye(12, 96), joint=True).trajectory(b)
    torch.testing.assert_close(found[-2, ..., :12], b, atol=1e-3, rtol=0)
