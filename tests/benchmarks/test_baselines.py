"""Each comparison method solves its own problem, judged by optimality conditions or an independent solver."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from sklearn.linear_model import Lasso

import torchl1l2 as tl
from benchmarks import baselines
from benchmarks.baselines.admm import _prox_inverse_norm
from benchmarks.baselines.moving_balls import _prox_l1_on_ball
from benchmarks.baselines.thresholding import _half_threshold, _prox_l1_minus_l2

norm = np.linalg.norm


def gaussian(sparsity=4, *, noise=0.0, seed=0):
    return [tensor.numpy() for tensor in tl.problems.gaussian(24, 64, sparsity, noise=noise, seed=seed)]


def ratio(x):
    return norm(x, 1) / norm(x)


def assert_subgradient_of_l1(v, x, atol):
    support = np.abs(x) > 1e-9
    assert support.any()
    np.testing.assert_allclose(v[support], np.sign(x[support]), atol=atol)
    assert np.abs(v).max() <= 1 + atol


@pytest.fixture(scope="module")
def beyond_l1():
    """Problems that basis pursuit gets wrong."""
    problems = [gaussian(9, seed=seed) for seed in range(16)]
    return [(A, b, x) for A, b, x in problems if norm(baselines.basis_pursuit(A, b) - x) > 1e-2 * norm(x)]


def test_basis_pursuit_attains_the_dual_optimum():
    A, b, _ = gaussian(15)
    x = baselines.basis_pursuit(A, b)
    dual = linprog(-b, A_ub=np.vstack([A.T, -A.T]), b_ub=np.ones(128), bounds=(None, None))
    np.testing.assert_allclose(A @ x, b, atol=1e-9)
    assert norm(x, 1) == pytest.approx(-dual.fun)


def test_lasso_admm_matches_coordinate_descent():
    A, b, _ = gaussian(noise=0.05)
    expected = Lasso(0.08 / 24, fit_intercept=False, tol=1e-12, max_iter=100_000).fit(A, b).coef_
    np.testing.assert_allclose(baselines.lasso_admm(A, b, 0.08, max_iter=5000), expected, atol=1e-6)


RATIO_METHODS = {
    "a1": baselines.a1,
    "a2": lambda A, b, **options: baselines.a2(A, b, beta=1.0, rho=20.0, max_iter=150, **options),
    "bisection": baselines.bisection,
    "box": lambda A, b, **options: baselines.l1l2_box(A, b, 4.0, rho=1000.0, max_iter=2500, **options),
}


@pytest.mark.parametrize("method", RATIO_METHODS.values(), ids=RATIO_METHODS)
def test_ratio_methods_lower_the_ratio_and_recover_signals_that_l1_misses(method, beyond_l1):
    recovered = 0
    for A, b, truth in beyond_l1:
        x = method(A, b)
        np.testing.assert_allclose(A @ x, b, atol=1e-8)
        assert ratio(x) <= ratio(baselines.basis_pursuit(A, b)) + 1e-3
        recovered += norm(x - truth) < 1e-3 * norm(truth)
    assert recovered >= 2


def test_a1_ends_where_its_own_linear_program_gains_nothing(beyond_l1):
    for A, b, _ in beyond_l1:
        x = baselines.a1(A, b)
        tilt = ratio(x) * x / norm(x)
        best = linprog(np.concatenate([1 - tilt, 1 + tilt]), A_eq=np.hstack([A, -A]), b_eq=b)
        assert best.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("method", [baselines.a1, baselines.bisection])
def test_an_unbounded_round_leaves_a_feasible_answer(method):
    # Two equal columns: the ratio keeps falling as their entries grow and cancel.
    A, b = np.eye(24)[:, [0, *range(24)]], np.array([1.0] + [0.2] * 23)
    x = method(A, b)
    np.testing.assert_allclose(A @ x, b, atol=1e-9)
    assert norm(x, 1) == pytest.approx(norm(b, 1))


def test_box_is_respected_when_it_binds():
    A, b, truth = gaussian()
    bound = 0.8 * np.abs(truth).max()
    x = baselines.l1l2_box(A, b, bound, max_iter=4000)
    np.testing.assert_allclose(A @ x, b, atol=1e-9)
    assert np.abs(x).max() == pytest.approx(bound, rel=1e-3)


def test_prox_of_the_inverse_norm_is_stationary():
    point = np.array([0.3, -0.4, 1.2])
    y = _prox_inverse_norm(point, 2.5)
    np.testing.assert_allclose(y - 2.5 * y / norm(y) ** 3, point)


@pytest.mark.parametrize("eps", [0.03, 0.12])
def test_mba_meets_the_kkt_conditions(eps):
    A, b, _ = gaussian(noise=0.02)
    x = baselines.mba(A, b, eps, tol=1e-11)
    assert 0.9999 * eps <= norm(A @ x - b) <= eps * (1 + 1e-9)
    gradient, pull = A.T @ (A @ x - b), ratio(x) * x / norm(x)
    multiplier = (pull - np.sign(x))[x != 0] @ gradient[x != 0] / norm(gradient[x != 0]) ** 2
    assert multiplier > 0
    assert_subgradient_of_l1(pull - multiplier * gradient, x, atol=1e-4)


@pytest.mark.parametrize("squared_radius", [0.01, 1.0, 100.0])
def test_mba_subproblem_matches_a_general_solver(squared_radius):
    target, centre = 2 * np.random.default_rng(0).standard_normal((2, 6))
    expected = minimize(
        lambda p: p.sum() + norm(p[:6] - p[6:] - target) ** 2 / 2,
        np.concatenate([centre.clip(0), (-centre).clip(0)]),
        bounds=[(0, None)] * 12,
        constraints={"type": "ineq", "fun": lambda p: squared_radius - norm(p[:6] - p[6:] - centre) ** 2},
        tol=1e-12,
    ).x
    x = _prox_l1_on_ball(target, centre, squared_radius)
    np.testing.assert_allclose(x, expected[:6] - expected[6:], atol=1e-5)


def test_feasible_start_lands_on_the_boundary_or_stays():
    A, b, truth = gaussian()
    assert norm(A @ baselines.feasible_start(A, b, 0.1, 2 * truth) - b) == pytest.approx(0.1)
    np.testing.assert_array_equal(baselines.feasible_start(A, b, 0.1, truth), truth)


@pytest.mark.parametrize("lam", [0.05, lambda k: 0.05 + 0.5**k])
def test_l1_minus_l2_is_stationary(lam):
    A, b, _ = gaussian(noise=0.02)
    x = baselines.l1_minus_l2(A, b, lam, tol=1e-12)
    assert_subgradient_of_l1(x / norm(x) - A.T @ (A @ x - b) / 0.05, x, atol=1e-7)


@pytest.mark.parametrize("y", [(1.5, -0.9), (0.2, -0.4), (0.1, 0.8)])
def test_prox_of_l1_minus_l2_beats_a_grid(y):
    def cost(x):
        return 0.5 * (norm(x, 1, axis=-1) - norm(x, axis=-1)) + norm(x - y, axis=-1) ** 2 / 2

    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 401)] * 2), axis=-1)
    assert cost(_prox_l1_minus_l2(np.array(y), 0.5)) <= cost(grid).min() + 1e-12


def test_half_threshold_matches_a_grid():
    y, grid = np.linspace(-2, 2, 41), np.linspace(-2, 2, 4001)[:, None]
    expected = grid[(0.7 * np.abs(grid) ** 0.5 + (grid - y) ** 2).argmin(0), 0]
    np.testing.assert_allclose(_half_threshold(y, 54 ** (1 / 3) / 4 * 0.7 ** (2 / 3)), expected, atol=1e-3)


def test_half_thresholding_is_stationary_on_its_support():
    A, b, _ = gaussian(noise=0.02)
    x = baselines.half_thresholding(A, b, lam=0.05, tol=1e-12)
    kept = x != 0
    assert 0 < kept.sum() < 24
    slope = 0.05 * np.sign(x[kept]) / (2 * np.abs(x[kept]) ** 0.5)
    np.testing.assert_allclose(2 * (A.T @ (b - A @ x))[kept], slope, atol=1e-8)


def test_half_thresholding_recovers_a_signal_of_known_sparsity():
    A, b, truth = gaussian()
    x = baselines.half_thresholding(A, b, sparsity=4, x0=baselines.lasso_admm(A, b))
    np.testing.assert_allclose(x, truth, atol=1e-5)


def test_spgl1_meets_the_kkt_conditions():
    A, b, _ = gaussian(noise=0.02)
    x = baselines.spgl1(A, b, 0.1, opt_tol=1e-8, iter_lim=5000)
    correlation = A.T @ (b - A @ x)
    assert norm(A @ x - b) == pytest.approx(0.1, rel=1e-4)
    assert_subgradient_of_l1(correlation / np.abs(correlation).max(), x, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_omp_ignores_the_scale_of_columns_and_data(scale):
    A, b, truth = gaussian()
    lengths = np.logspace(-2, 2, 64)
    np.testing.assert_allclose(baselines.omp(A * lengths, scale * b) * lengths / scale, truth, atol=1e-9)


def test_omp_stops_where_it_is_told():
    A, b, truth = gaussian(noise=0.01)
    assert np.count_nonzero(baselines.omp(A, b, sparsity=2)) == 2
    x = baselines.omp(A, b, eps=norm(A @ truth - b))
    np.testing.assert_array_equal(x != 0, truth != 0)


def test_oracle_error_averages_to_its_formula():
    A, b, truth = gaussian()
    noise = 0.1 * np.random.default_rng(0).standard_normal((2000, 24))
    errors = [norm(baselines.oracle(A, b + row, truth != 0) - truth) ** 2 for row in noise]
    expected = baselines.oracle_squared_error(A, np.flatnonzero(truth), 0.1)
    assert np.mean(errors) == pytest.approx(expected, rel=0.06)


CAPPED_METHODS = {
    **RATIO_METHODS,
    "mba": lambda A, b, **options: baselines.mba(A, b, 0.1, **options),
    "l1-l2": lambda A, b, **options: baselines.l1_minus_l2(A, b, 0.05, **options),
    "half": lambda A, b, **options: baselines.half_thresholding(A, b, lam=0.05, **options),
}


@pytest.mark.parametrize("method", CAPPED_METHODS.values(), ids=CAPPED_METHODS)
def test_a_cap_stops_the_method_and_says_so(method, beyond_l1):
    A, b, _ = beyond_l1[0]
    none_left, endless = baselines.TimeCap(0), baselines.TimeCap()
    assert not np.allclose(method(A, b, cap=none_left), method(A, b, cap=endless))
    assert none_left.hit
    assert not endless.hit


EVERY_METHOD = {
    **CAPPED_METHODS,
    "basis pursuit": baselines.basis_pursuit,
    "lasso": baselines.lasso_admm,
    "omp": baselines.omp,
    "oracle": lambda A, b: baselines.oracle(A, b, [1, 2]),
}


@pytest.mark.parametrize("method", EVERY_METHOD.values(), ids=EVERY_METHOD)
def test_zero_data_gives_zero_and_bad_shapes_are_refused(method):
    A, b, _ = gaussian()
    assert not method(A, 0 * b).any()
    with pytest.raises(ValueError, match=r"b must be \(m,\), got \(24, 64\) and \(23,\)"):
        method(A, b[1:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A, b: baselines.basis_pursuit(0 * A, b), "Ax = b must have a solution"),
        (lambda A, b: baselines.basis_pursuit(A, np.nan * b), "must be finite"),
        (lambda A, b: baselines.mba(A, b, 0.0), "eps must be positive"),
        (lambda A, b: baselines.mba(A, b, 0.01, x0=np.ones(64)), "x0 must have"),
        (lambda A, b: baselines.l1l2_box(A, b, 0.0), "bound must be positive"),
        (lambda A, b: baselines.half_thresholding(A, b), "one of lam and sparsity"),
        (lambda A, b: baselines.half_thresholding(A, b, sparsity=64), "sparsity must be between"),
        (lambda A, b: baselines.omp(A, b, eps=0.1, sparsity=2), "at most one of eps and sparsity"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(*gaussian()[:2])
