"""`bounds`, `total`, `free` and `clipped`, against SciPy's solvers and the known signal."""

import numpy as np
import pytest
import torch
from posed import lstsq
from reference import complex_problem, normal, relative_error, total_error
from scipy.optimize import lsq_linear, nnls
from stand_ins import never_form_operators
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2 import operators

A = tl.problems.gaussian_matrix(60, 120)
X = tl.problems.sparse_signals(120, 6, decades=0.5, batch=6, seed=1)
NOISE = 0.01 * normal(6, 60, seed=2)


@pytest.fixture(params=["matrix", "operator"])
def as_given(request, monkeypatch):
    """Turns a matrix into the A of the call."""
    if request.param == "matrix":
        return lambda matrix: matrix
    never_form_operators(monkeypatch)
    return lambda matrix: operators.Functions(lambda x: x @ matrix.T, lambda y: y @ matrix, matrix.shape)


def test_a_fit_is_the_best_inside_the_bounds_on_its_support(as_given):
    x = X.sign()
    b = x @ A.T + NOISE
    found = tl.recover(as_given(A), b, bounds=(-1, 1))
    assert found.x[x != 0].all()
    assert found.x.count_nonzero() <= 38
    for answer, data in zip(found.x, b, strict=True):
        assert np.allclose(answer[answer != 0], lsq_linear(A[:, answer != 0], data, (-1, 1), "bvls").x)
    assert 6 < (found.x.abs() == 1).sum() < 30
    assert_close(found.residual_norm, (found.x @ A.T - b).norm(dim=-1))


@pytest.mark.parametrize("options", [{}, {"transform": np.eye(120)}, {"noise": 0}])
def test_bounds_recover_more_than_sparsity_can(options):
    matrix, x = normal(72, 120), (normal(3, 120, seed=1).argsort(-1) < 45).double()
    assert total_error(tl.recover(matrix, x @ matrix.T, bounds=(0, 1), effort=0, **options).x, x) < 1e-6


def test_a_total_in_other_units_gets_a_warning():
    with pytest.warns(tl.ConvergenceWarning, match="within the bounds or the total"):
        assert tl.recover(A, A @ X[0] + NOISE[0], total=100).status == tl.Status.POOR_FIT


@pytest.mark.parametrize("length", [0.01, 0.0])
def test_a_total_shows_an_entry_that_b_barely_sees(length):
    matrix, x = A.clone(), X[:2].abs()
    matrix[:, 0], x[:, 0] = length * A[:, 0], 2
    assert total_error(tl.recover(matrix, x @ matrix.T + NOISE[:2], total=x.sum(-1)).x, x) < 0.03


def test_bounds_that_exclude_zero_and_differ_between_entries():
    low = 2 + normal(120).abs()
    x = low + X.abs()
    found = tl.recover(A, x @ A.T, bounds=(low, None))
    assert found.exact.all()
    assert torch.equal(found.x == low, X == 0)
    assert_close(found.x, x)


def test_bounds_that_say_nothing_new_change_nothing():
    b = X.abs() @ A.T + NOISE
    assert torch.equal(tl.recover(A, b, bounds=(0, None)).x, tl.recover(A, b, nonnegative=True).x)
    assert_close(tl.recover(A, b, bounds=(-1e3, 1e3)).x, tl.recover(A, b).x)


def test_a_dense_regression_is_bounded_least_squares():
    matrix = normal(200, 12)
    b = matrix @ (2 * normal(12, seed=1)) + 0.01 * normal(200, seed=2)
    assert np.allclose(tl.recover(matrix, b, bounds=(-1, 1)).x, lsq_linear(matrix, b, (-1, 1), "bvls").x)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_total_for_each_problem(as_given, dtype):
    b, total = (X @ A.T + NOISE).to(dtype), X.sum(-1)
    found = tl.recover(as_given(A.to(dtype)), b, total=total)
    assert_close(found.x.sum(-1), total.to(dtype), atol=1e-4 if dtype == torch.float32 else 1e-12, rtol=0)
    for answer, data, wanted in zip(found.x.double(), b.double(), total, strict=True):
        columns = A[:, answer != 0]
        rest = lstsq(columns[:, 1:] - columns[:, :1], data - wanted * columns[:, 0])
        assert_close(answer[answer != 0][1:], rest, atol=1e-4, rtol=0)


def test_abundances_of_coherent_spectra_beat_fully_constrained_least_squares():
    library = 1 + 0.1 * normal(80, 100).cumsum(0) + 0.01 * normal(80, 100, seed=1)
    x = tl.problems.sparse_signals(100, 3, decades=0.3, batch=30, seed=2).abs()
    x = x / x.sum(-1, keepdim=True)
    b = x @ library.T + 0.03 * normal(30, 80, seed=3)
    found = tl.recover(library, b, nonnegative=True, total=1)
    heavy = torch.cat([library, torch.full((1, 100), 1e4)])
    peer = torch.tensor(np.array([nnls(heavy, np.append(data, 1e4))[0] for data in b]))
    assert found.x.min() >= 0
    assert_close(found.x.sum(-1), torch.ones(30).double())
    assert total_error(found.x, x) < 0.8 * total_error(peer, x)
    assert_close(tl.recover(library, b[7], nonnegative=True, total=1).x, found.x[7])


def test_a_total_is_met_where_the_data_shows_no_signal():
    found = tl.recover(A, torch.stack([0 * NOISE[0], NOISE[1]]), bounds=(0, 0.25), total=1)
    assert_close(found.x.sum(-1), torch.ones(2).double())
    assert 0 <= found.x.min() <= found.x.max() <= 0.25


def test_a_portfolio_of_few_capped_assets():
    returns = normal(150, 40) + normal(150, 1, seed=1)
    found = tl.recover(returns, returns[:, :3].mean(-1), bounds=(0, 0.2), total=1, max_nonzeros=8)
    assert 5 <= found.x.count_nonzero() <= 8
    assert_close(found.x[:3], torch.full((3,), 0.2).double())
    assert found.x.sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="max_nonzeros allows too few entries"):
        tl.recover(returns, returns[:, 0], bounds=(0, 0.2), total=1, max_nonzeros=4)


def test_a_recording_keeps_its_total():
    x, matrix = 1 + (torch.arange(64) / 9).sin().double(), normal(24, 64)
    blind = matrix - matrix.mean(-1, keepdim=True)
    found = tl.recover(blind, blind @ x, shape=64, total=x.sum(), effort=0)
    assert found.x.sum() == pytest.approx(x.sum())
    assert total_error(found.x, x) < 0.05


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"bounds": (0, 9)}, {"max_nonzeros": 6}])
def test_free_columns_have_no_penalty_sign_or_bound(as_given, options):
    x, free = X.abs(), (X == 0).all(0).nonzero()[:12, 0]
    x[:, free] = normal(6, 12, seed=3) * torch.logspace(-4, 2, 12)
    b = x @ A.T + NOISE
    found = tl.recover(as_given(A), b, free=free, **options)
    assert found.x[x != 0].all()
    assert found.x[x == 0].count_nonzero() <= 2
    for answer, data in zip(found.x, b, strict=True):
        assert_close(answer[answer != 0], lstsq(A[:, answer != 0], data), atol=1e-4, rtol=0)
    assert_close(found.residual_norm, (found.x @ A.T - b).norm(dim=-1))


def test_free_columns_as_booleans_complex_dependent_and_beside_an_intercept():
    matrix, _, x = complex_problem(40, 80, 3)
    matrix[:, 0], matrix[:, 2] = 1, matrix[:, 1]
    x[:, :3] = torch.tensor([0, 2j, 2j])
    found = tl.recover(matrix, x @ matrix.T + 5, free=np.arange(80) < 3, intercept=True)
    assert_close(found.x, x)
    assert_close(found.intercept, torch.full_like(found.intercept, 5))


def test_free_columns_are_fitted_without_the_outliers_and_count_in_a_total():
    x = X.clone()
    x[:, [0, -1]] = 3.0
    b = x @ A.T + NOISE + 1e3 * (torch.arange(60) == 30)
    found = tl.recover(A, b, free=[0, -1], total=x.sum(-1))
    assert (found.noise_model == tl.NoiseModel.OUTLIERS).all()
    assert relative_error(found.x, x).max() < 0.02
    assert_close(found.x.sum(-1), x.sum(-1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_clipped_measurements_say_only_that_the_truth_lies_beyond(as_given, dtype):
    matrix, x = tl.problems.gaussian_matrix(100, 120).to(dtype), X.to(dtype)
    clean = x @ matrix.T
    level = float(clean.abs().quantile(0.85))
    b = (clean + 0.003 * normal(6, 100).to(dtype)).clamp(-level, level)
    found = tl.recover(as_given(matrix), b, clipped=(-level, level))
    assert total_error(found.x, x) < 0.01
    assert total_error(tl.solve(matrix, b, 0.01).x, x) > 0.05


def test_clipped_rows_cost_no_signal_that_the_others_show():
    random, x = np.random.default_rng(0), np.zeros(90)
    matrix, x[[3, 20, 41, 70]] = random.normal(size=(50, 90)), [1, 0.5, 0.8, 0.3]
    b = (matrix @ x + 0.02 * random.normal(size=50)).clip(-1, 1)
    assert np.allclose(tl.recover(matrix, b, clipped=(-1, 1)).x, x, atol=0.05)


def test_clipped_data_that_was_stored_in_32_bits():
    b = (X @ A.T + NOISE).clamp(-1.3, 1.3)
    widened = tl.recover(A, b.float().double(), clipped=(-1.3, 1.3))
    assert_close(widened.x, tl.recover(A, b, clipped=(-1.3, 1.3)).x, atol=1e-5, rtol=0)


@pytest.mark.parametrize("limit", [1.0, 0.9])
def test_clipped_data_that_was_stored_in_16_bits(limit):
    sound = sum((pitch * torch.arange(2000.0).double()).sin() for pitch in (0.345, 0.518))
    stored = (32768 * sound.clamp(-limit, limit)).trunc().clamp(max=32767) / 32768
    found = tl.recover(tl.operators.Identity(2000), stored, shape=2000, clipped=(-limit, limit))
    assert total_error(found.x, sound) < 0.1 * total_error(stored, sound)


def test_a_repeated_peak_well_inside_the_limits_is_not_clipped():
    b = (X @ A.T + NOISE).clamp(-1.3, 1.3)
    assert_close(tl.recover(A, b, clipped=(-2, 2)).x, tl.recover(A, b).x)


def test_a_clipped_row_counts_where_the_fit_would_fall_short_of_it():
    """Only the clipped rows see the second entry."""
    matrix = torch.block_diag(normal(30, 1), torch.ones(10, 1).double())
    b = (matrix @ torch.tensor([0.1, 5.0]).double() + 1e-3 * normal(40, seed=1)).clamp(max=2)
    assert tl.recover(matrix, b, clipped=(None, 2)).x[1] >= 2 - 1e-9


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": (1, 0)}, ValueError, "low <= high"),
        ({"bounds": (0, 0.001), "total": 1}, ValueError, "beyond the sum of the upper bounds"),
        ({"nonnegative": True, "total": -1}, ValueError, "beyond the sum of the lower bounds"),
        ({"total": [1.0, 2.0]}, ValueError, r"total must broadcast to shape \(6,\)"),
        ({"total": float("nan")}, ValueError, "total must be finite"),
        ({"total": 1j}, TypeError, "total must be real"),
        ({"free": [120]}, ValueError, "indices of x's 120 entries, got 120"),
        ({"free": [0.5]}, TypeError, "indices or of booleans"),
        ({"free": [True, False]}, ValueError, r"shape \(120,\)"),
        ({"free": range(120)}, ValueError, "free must leave a column"),
        ({"free": range(60)}, ValueError, "needs 61 measurements"),
        ({"free": [0], "shape": 120}, ValueError, "free cannot be combined with shape"),
        ({"free": np.arange(120) // 119}, TypeError, "mask of 0 and 1"),
        ({"clipped": 1.0}, TypeError, "clipped must be a pair"),
        ({"clipped": (np.zeros(7), None)}, ValueError, "clipped must broadcast to b"),
        ({"clipped": (0, 1), "b": NOISE * 1j}, TypeError, "clipped needs real measurements"),
        ({"uncertainty": True, "shape": 120}, ValueError, "uncertainty cannot be combined with shape"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        tl.recover(**{"A": A, "b": NOISE, **options})
