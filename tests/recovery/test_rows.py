"""`intercept`, `row_weights` and `robust`, against least squares on the true support and rows."""

import numpy as np
import pytest
import pywt.data
import torch
from posed import lstsq
from reference import complex_problem, normal, total_error
from stand_ins import never_form_operators
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2 import operators

engines = pytest.mark.parametrize("engine", ["numba", "torch"])


def uniform(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def oracle(A, b, x, weights=None, intercept=False):
    """For a batch with one A."""
    weights = torch.ones(b.shape).double() if weights is None else weights.double().expand(b.shape)
    best = torch.zeros_like(x)
    for found, data, truth, w in zip(best, b.nan_to_num(), x, weights, strict=True):
        columns = torch.cat([A[:, truth != 0], A.new_ones(len(A), int(intercept))], 1)
        found[truth != 0] = lstsq(columns * w[:, None], data * w)[: truth.count_nonzero()]
    return best


def assert_near_oracle(found, x, best, factor=1.5):
    assert (found - x).norm() < factor * (best - x).norm()


def with_outliers(b, count, size=1.0, seed=0):
    wild = uniform(*b.shape, seed=seed).argsort(-1) < count
    return b + wild * size * (1 + uniform(*b.shape, seed=seed + 1)) * normal(*b.shape).sign(), wild


@pytest.fixture
def _operators_stay(monkeypatch):
    never_form_operators(monkeypatch)


@engines
@pytest.mark.parametrize("nonnegative", [False, True])
def test_an_offset_is_fitted_freely(engine, nonnegative):
    A, b, x = tl.problems.gaussian(60, 150, 5, noise=0.01, batch=12)
    noise, x = b - x @ A.T, x.abs() if nonnegative else x
    offset = torch.linspace(-30, 3, 12).double()
    b = x @ A.T + noise + offset[:, None]
    found = tl.recover(A, b, intercept=True, nonnegative=nonnegative, engine=engine)
    assert_near_oracle(found.x, x, oracle(A, b, x, intercept=True))
    assert torch.allclose(found.intercept, offset, atol=0.01)
    assert torch.allclose(found.residual_norm, (found.x @ A.T + found.intercept[:, None] - b).norm(dim=-1))
    assert found.outliers is None


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_constant_column_or_b_gives_no_signal(dtype):
    A, _, x = (value.to(dtype) for value in tl.problems.gaussian(40, 90, 4))
    A[:, int((x == 0).nonzero()[0])] = 0.3
    found = tl.recover(A, torch.stack([A @ x + 0.7, torch.full_like(A[:, 0], 0.7)]), intercept=True)
    assert torch.equal(found.x != 0, torch.stack([x != 0, x != x]))
    assert found.exact.all()
    assert found.intercept.dtype == dtype
    assert torch.allclose(found.intercept, A.new_tensor(0.7), atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"real": True}, {"nonnegative": True}])
def test_complex_data_with_all_three(options):
    A, _, x = complex_problem(60, 120, 5)
    x = x[0].abs() if options else x[0]
    b, wild = with_outliers(A @ x.to(A.dtype) + (2 - 1j), 5, size=2 + 3j)
    weights = uniform(60, seed=5) > 0.15
    found = tl.recover(A, b, intercept=True, robust=True, row_weights=weights, **options)
    assert found.x.dtype == x.dtype
    assert found.exact
    assert total_error(found.x, x) < 1e-9
    assert abs(found.intercept - (2 - 1j)) < 1e-9
    assert torch.equal(found.outliers, wild & weights)


@engines
def test_each_problem_has_its_own_missing_rows(engine):
    A, b, x = tl.problems.gaussian(80, 200, 6, noise=0.01, batch=24)
    present = uniform(24, 80) > 0.2
    present[6:] = present[6]  # enough for a call of their own
    b = b.masked_fill(~present, torch.nan)
    found = tl.recover(A, b.view(4, 6, 80), row_weights=present.view(4, 6, 80), engine=engine)
    assert_near_oracle(found.x.flatten(0, 1), x, oracle(A, b, x, present))
    for i in (0, 3, 20):
        alone = tl.recover(A[present[i]], b[i, present[i]], engine=engine)
        assert torch.allclose(found.x.flatten(0, 1)[i], alone.x)
        assert torch.allclose(found.noise.flatten()[i], alone.noise)


def test_a_matrix_for_each_problem():
    A, b, x = map(torch.stack, zip(*(tl.problems.gaussian(50, 90, 4, seed=i) for i in range(3)), strict=True))
    b, wild = with_outliers(b + 1, 3)
    weights = uniform(3, 50, seed=7) * (uniform(3, 50, seed=8) > 0.1)
    found = tl.recover(A, b, intercept=True, row_weights=weights, robust=True)
    assert total_error(found.x, x) < 1e-9
    assert torch.equal(found.outliers, wild & (weights > 0))


@pytest.mark.parametrize("noise", [None, 1.0])
def test_uneven_noise(noise):
    A, b, x = tl.problems.gaussian(80, 200, 6, batch=12)
    sigma = 0.001 * 100 ** uniform(80)
    b = b + sigma * normal(12, 80) + 5
    found = tl.recover(A, b, row_weights=(1 / sigma).numpy(), intercept=True, noise=noise)
    assert_near_oracle(found.x, x, oracle(A, b, x, 1 / sigma, intercept=True))
    assert found.noise.mean() == pytest.approx(1, rel=0.15)


@engines
@pytest.mark.parametrize(("m", "n", "size"), [(100, 200, 0.1), (100, 200, 1e9), (300, 40, 1.0)])
def test_outliers_are_flagged_and_left_out(engine, m, n, size):
    A, b, x = tl.problems.gaussian(m, n, 6, noise=0.01, batch=8)
    b, wild = with_outliers(b, m // 10, size)
    found = tl.recover(A, b, robust=True, engine=engine)
    assert_near_oracle(found.x, x, oracle(A, b, x, ~wild))
    assert found.outliers[wild].all()
    assert found.outliers[~wild].double().mean() < 0.015
    assert found.noise.mean() == pytest.approx(0.01, rel=0.2)
    assert found.intercept is None


@pytest.mark.parametrize(("m", "n", "wild_rows"), [(100, 50, 10), (300, 20, 100)])
def test_outliers_in_a_regression_that_is_not_sparse(m, n, wild_rows):
    A, x = normal(m, n), normal(4, n, seed=1)
    b, wild = with_outliers(x @ A.T + 0.1 * normal(4, m, seed=2), wild_rows, 10)
    found = tl.recover(A, b, robust=True, effort=0)
    assert_near_oracle(found.x, x, oracle(A, b, x, ~wild), 1.2)


@pytest.mark.parametrize("decay", [None, 1.5], ids=["sparse", "compressible"])
@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
def test_robust_costs_little_without_outliers(decay):
    A, _, x = tl.problems.gaussian(80, 200, 8, batch=30)
    x = x if decay is None else normal(30, 200).sign() * (1.0 + uniform(30, 200).argsort(-1)) ** -decay
    b = x @ A.T + 0.01 * normal(30, 80)
    found = tl.recover(A, b, robust=True)
    assert_near_oracle(found.x, x, tl.recover(A, b).x, 1.05)
    assert found.outliers.double().mean() < 0.01


@pytest.mark.usefixtures("_operators_stay")
def test_operators_need_no_matrix():
    A = operators.DCT(1024, uniform(1024) < 0.4)
    x = tl.problems.sparse_signals(1024, 15, batch=2)
    b, wild = with_outliers(A(x) - 2, 20)
    weights = (uniform(*b.shape, seed=4) > 0.2) * torch.tensor([[1.0], [3.0]])
    found = tl.recover(
        A, b.masked_fill(weights == 0, torch.nan), intercept=True, row_weights=weights, robust=True
    )
    assert total_error(found.x, x) < 1e-8
    assert torch.equal(found.outliers, wild & (weights > 0))
    assert torch.allclose(found.intercept, torch.tensor(-2.0).double())


def test_a_basis_as_transform():
    A, _, coefficients = tl.problems.gaussian(100, 128, 6)
    T = operators.DCT(128)
    x = T.adjoint(coefficients)
    b, wild = with_outliers(A @ x + 3, 4)
    found = tl.recover(A, b, transform=T, intercept=True, robust=True)
    assert total_error(found.x, x) < 1e-9
    assert torch.equal(found.outliers, wild)


def photograph(size=64):
    return torch.tensor(
        pywt.data.camera()[100 : 100 + 2 * size : 2, 180 : 180 + 2 * size : 2] / 255
    ).flatten()


def test_missing_pixels_are_inpainted_within_their_own_bounds():
    x, seen = photograph(32).expand(2, -1), uniform(2, 1024) < 0.6
    high = torch.tensor([[1.0], [0.6]]).double()
    b, options = x.minimum(high).masked_fill(~seen, torch.nan), {"shape": (32, 32), "effort": 0}
    found = tl.recover(operators.Identity(1024), b, row_weights=seen, bounds=(0, high), **options)
    masked = tl.recover(operators.Mask(1024, seen[1]), b[1, seen[1]], bounds=(0, 0.6), **options)
    assert total_error(found.x[1], masked.x) < 1e-6
    assert found.x[0].max() > 0.6


@pytest.mark.parametrize("kind", ["pixels", "slight blur", "Fourier"])
@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
@pytest.mark.slow
def test_outliers_in_an_image(kind):
    x, options = photograph(), {"shape": (64, 64), "real": True}
    near = torch.fft.fftfreq(64).abs() < 0.15
    A = operators.FFT((64, 64), near[:, None] & near | (uniform(64, 64) < 0.3))
    blur = torch.tensor([0.2, 0.6, 0.2]).double()
    local = {
        "pixels": operators.Identity(4096),
        "slight blur": operators.Convolution((64, 64), blur.outer(blur)),
    }
    A = local.get(kind, A)
    b, wild = with_outliers(A(x) + 0.01 * normal(A.shape[0]), 40)
    found = tl.recover(A, b, robust=True, **options)
    assert total_error(found.x, x) < total_error(tl.recover(A, b, **options).x, x) / 2
    assert found.outliers[wild].double().mean() > 0.9


@pytest.mark.parametrize("place", [0, -1])
def test_an_outlier_at_the_end_of_a_recording(place):
    b = torch.linspace(0, 4, 128).double() + 0.02 * normal(128)
    b[place] += 2 if place == 0 else -2
    assert tl.recover(torch.eye(128).double(), b, shape=128, robust=True, effort=0).outliers[place]


def test_the_rounding_of_a_large_offset_is_no_fault():
    A, b, x = (value.float() for value in tl.problems.gaussian(60, 120, 5, batch=8))
    assert total_error(tl.recover(A, b + 100, intercept=True).x, x) < 1e-4


def test_a_recoverer_follows_its_weights_and_its_matrix():
    A, b, _ = tl.problems.gaussian(60, 120, 5, noise=0.01, batch=3)
    (b, _), weights = with_outliers(b + 1, 3), uniform(60) + 0.5
    options = {"intercept": True, "robust": True}
    recoverer = tl.Recoverer(A, row_weights=weights, **options)

    def check(frame, **given):
        found, expected = (
            recoverer(frame, **given),
            tl.recover(A, frame, **{"row_weights": weights, **given}, **options),
        )
        assert torch.allclose(found.x, expected.x)
        assert torch.equal(found.outliers, expected.outliers)

    check(b[0])
    kept = recoverer._preparation.on_rows.widened.kept.preparation
    check(b[1])
    assert recoverer._preparation.on_rows.widened.kept.preparation is kept
    check(b, row_weights=uniform(3, 60) > 0.1)
    check(b[2])
    weights.numpy()[:5] = 0
    check(b[2])
    A.numpy()[:] = A.numpy()[:, ::-1].copy()
    check(b[2])


@pytest.mark.parametrize("options", [{}, {"joint": True}, {"shape": 20}])
def test_an_empty_batch(options):
    found = tl.recover(normal(10, 20), torch.zeros(0, 3, 10), intercept=True, robust=True, **options)
    assert (found.x.shape, found.intercept.shape, found.outliers.shape) == ((0, 3, 20), (0, 3), (0, 3, 10))


def test_inputs_are_left_alone_and_types_kept():
    A, b, x = (value.half() for value in tl.problems.gaussian(40, 60, 3))
    b[0], weights = torch.nan, torch.arange(40).clamp(max=1)
    found = tl.recover(A, b, row_weights=weights, intercept=True, robust=True)
    assert b[0].isnan()
    assert {found.x.dtype, found.intercept.dtype, found.noise.dtype} == {torch.float16}
    assert total_error(found.x.float(), x.float()) < 0.01


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"row_weights": -torch.ones(10)}, ValueError, "row_weights must be finite and non-negative"),
        ({"row_weights": torch.full((10,), torch.inf)}, ValueError, "it holds inf"),
        ({"row_weights": torch.ones(20)}, ValueError, r"row_weights must have shape \(..., 10\)"),
        ({"row_weights": torch.ones(3, 10)}, ValueError, r"row_weights must broadcast to shape \(2, 10\)"),
        ({"row_weights": torch.ones(10) * 1j}, TypeError, "row_weights must be real"),
        ({"robust": np.ones(10, bool)}, TypeError, "robust must be True or False"),
        ({"intercept": 3.5}, TypeError, "intercept must be True or False"),
        ({"A": torch.ones(10, 20), "intercept": True}, ValueError, "intercept takes it all"),
        ({"A": normal(3, 10, 20), "row_weights": torch.ones(10)}, ValueError, "batch shapes of A and b"),
        ({"row_weights": "even"}, TypeError, "row_weights must be a tensor"),
        ({"row_weights": torch.tensor([[1.0], [0.0]]).expand(2, 10)}, ValueError, "problem 1 of"),
        ({"row_weights": torch.eye(10)[0], "intercept": True}, ValueError, "two measurements"),
        ({"b": torch.full((10,), torch.nan)}, ValueError, r"row_weights=b.isfinite\(\)"),
        ({"b": torch.full((10,), torch.nan), "row_weights": torch.ones(10)}, ValueError, "weight of 0"),
        ({"b": np.ma.masked_less(np.arange(10.0), 2)}, ValueError, "row_weights=~b.mask"),
        ({"b": torch.ones(10, requires_grad=True), "robust": True}, ValueError, "requires grad"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        tl.recover(**{"A": normal(10, 20), "b": normal(2, 10), **options})


@pytest.mark.parametrize("kind", [torch.clone, torch.Tensor.numpy])
def test_the_hint_for_gaps_leads_to_the_signal(kind):
    A, b, x = tl.problems.gaussian(40, 80, 3)
    b[5] = torch.nan
    b = kind(b)
    with pytest.raises(ValueError, match=r"b.isfinite\(\), or np.isfinite\(b\) for a NumPy array"):
        tl.recover(A, b)
    is_known = b.isfinite() if torch.is_tensor(b) else np.isfinite(b)
    torch.testing.assert_close(tl.recover(A, b, row_weights=is_known).x, x)


def test_robust_ignores_rows_of_padding():
    A, b, x = tl.problems.gaussian(60, 120, 4, noise=0.01, batch=4)
    b, _ = with_outliers(b, 3)
    padded = tl.recover(torch.cat([A, 0 * A, 0 * A]), torch.cat([b, 0 * b, 0 * b], -1), robust=True)
    assert_close(padded.x, tl.recover(A, b, robust=True).x)
    assert total_error(padded.x, x) < 0.05


@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
def test_robust_does_not_take_the_noise_of_counts_for_outliers():
    random, places = np.random.default_rng(3), np.arange(120)
    A = np.exp(-((places[:, None] - places) ** 2) / 8)
    x = np.zeros((6, 120))
    x[:, [25, 60, 90]] = random.uniform(1000, 2000, (6, 3))
    b = random.poisson(x @ A.T).astype(float)
    b[:, 42] += 1000
    found = tl.recover(A, b, robust=True)
    assert found.outliers[:, 42].all()
    assert found.outliers.sum() <= 18
    assert np.linalg.norm(found.x.numpy() - x) < 0.15 * np.linalg.norm(x)


@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
def test_robust_keeps_peaks_among_empty_counts():
    times, x = torch.arange(200.0).double(), torch.zeros(200).double()
    A = (-(((times[:, None] - times) / 2) ** 2) / 2).exp()
    x[[40, 95, 160]] = torch.tensor([900.0, 1500, 1200]).double()
    found = tl.recover(A, torch.poisson(A @ x, torch.Generator().manual_seed(0)), robust=True)
    assert total_error(found.x, x) < 0.3
    assert not found.exact


@pytest.mark.parametrize("size", [0.1, 10.0])
def test_an_entry_that_could_be_an_outlier_is_not_exact(size):
    A, _, x = tl.problems.gaussian(60, 120, 4)
    spike = (torch.arange(60) == 9).double()
    assert tl.recover(A, A @ x + spike, robust=True).exact
    assert not tl.recover(torch.cat([A, size * spike[:, None]], 1), A @ x + spike, robust=True).exact


@pytest.mark.parametrize("unit", [1e-14, 1e12])
def test_units_do_not_matter_to_a_shape_in_single_precision(unit):
    A, x = tl.problems.gaussian(40, 64, 1)[0].float(), (torch.arange(64) / 9).sin()
    b = A @ x + 0.01 * normal(40).float()
    plain, found = tl.recover(A, b, shape=64), tl.recover(unit * A, unit * b, shape=64)
    assert total_error(found.x, x) < 1.5 * total_error(plain.x, x)
    assert_close(found.residual_norm / unit, (A @ found.x - b).norm(), rtol=1e-3, atol=0)
