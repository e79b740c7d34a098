"""The peers of `benchmarks.measurements` solve their own problems, and the benchmark runs."""

import re

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import minimize
from sklearn.linear_model import LassoCV, QuantileRegressor, lasso_path, orthogonal_mp

from benchmarks import _arrivals, measurements
from benchmarks.baselines import cross_validated, music, shared_support

norm = np.linalg.norm


def problem(channels=1, size=1, noise=0.01):
    """Three groups in 30 x 48."""
    random = np.random.default_rng(0)
    A = random.normal(size=(30, 48))
    A /= norm(A, axis=0)
    x = random.normal(size=(channels, 48)) * np.isin(np.arange(48) // size, [1, 7, 12])
    return A, x @ A.T + noise * random.normal(size=(channels, 30)), x


def test_cross_validation_agrees_with_scikit_learn():
    A, (b,), _ = problem(noise=0.1)
    lams = np.geomspace(0.03, 1e-4, 12)
    x = cross_validated.cross_validate(
        lambda A, b, lams: lasso_path(A, b, alphas=lams, tol=1e-9, max_iter=10**5)[1].T, A, b, lams, np.square
    )
    expected = LassoCV(alphas=lams, fit_intercept=False, tol=1e-9, max_iter=10**5).fit(A, b)
    assert lams[-1] < expected.alpha_ < lams[0]
    np.testing.assert_allclose(x, expected.coef_, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # at the end of its path
def test_the_weighted_lasso_ignores_missing_and_noisy_rows():
    A, (b,), (x,) = problem(noise=0.001)
    b[:5] += [np.nan, np.nan, 1, -1, 1]
    weights = np.r_[0, 0, [1e-3] * 3, np.ones(25)]
    assert norm(cross_validated.weighted_lasso_cv(A, b + 4, weights, intercept=True) - x) < 0.02 * norm(x)


def test_the_lad_path_agrees_with_median_regression():
    A, (b,), _ = problem()
    lams = np.array([0.05, 0.02, 0.005])
    for lam, x in zip(lams, cross_validated.lad_lasso_path(A, b, lams), strict=True):
        expected = QuantileRegressor(alpha=lam / 2, fit_intercept=False).fit(A, b).coef_
        np.testing.assert_allclose(x, expected, atol=1e-8)


def test_the_huber_path_is_stationary():
    pytest.importorskip("skglm")
    A, (b,), _ = problem()
    b[3] += 5
    lams = np.array([1e-3, 3e-4])
    for lam, x in zip(lams, cross_validated.huber_lasso_path(A, b, lams, 0.02), strict=True):
        subgradient = (b - A @ x).clip(-0.02, 0.02) @ A / (len(b) * lam)
        assert x.any()
        assert abs(subgradient).max() < 1.02
        np.testing.assert_allclose(subgradient[x != 0], np.sign(x[x != 0]), atol=0.02)


def test_the_group_path_is_stationary():
    pytest.importorskip("celer")
    A, (b,), _ = problem(size=3)
    lams = np.array([0.01, 0.003])
    for lam, x in zip(lams, cross_validated.group_lasso_path(A, b, lams, 3), strict=True):
        subgradient, blocks = ((b - A @ x) @ A / (len(b) * lam)).reshape(-1, 3), x.reshape(-1, 3)
        used = blocks.any(1)
        assert used.any()
        assert norm(subgradient, axis=1).max() < 1.02
        np.testing.assert_allclose(
            subgradient[used], blocks[used] / norm(blocks[used], axis=1)[:, None], atol=0.02
        )


def test_block_omp_of_single_entries_is_omp():
    A, b, _ = problem(noise=0.3)
    np.testing.assert_allclose(
        shared_support.block_omp(A, b, 8)[0], orthogonal_mp(A, b[0], n_nonzero_coefs=8)
    )


@pytest.mark.parametrize(("channels", "size"), [(4, 1), (1, 3), (2, 3)])
def test_shared_supports_are_found(channels, size):
    A, b, x = problem(channels, size, noise=1e-4)
    np.testing.assert_allclose(shared_support.block_omp(A, b, 3, size), x, atol=1e-3)
    np.testing.assert_allclose(shared_support.sparse_bayes(A, b, 1e-4, size), x, atol=1e-3)


def test_sparse_bayes_maximises_the_evidence():
    A, b, _ = problem(channels=2, size=3, noise=0.2)
    A = A[:, :24]

    def covariance(variances):
        return A * variances.repeat(3) @ A.T + 0.2**2 * np.eye(len(A))

    def cost(variances):
        C = covariance(variances)
        return len(b) * np.linalg.slogdet(C).logabsdet + np.trace(b @ np.linalg.solve(C, b.T))

    best = minimize(cost, np.ones(8), bounds=[(0, None)] * 8, tol=1e-12).x
    expected = b @ np.linalg.solve(covariance(best), A) * best.repeat(3)
    np.testing.assert_allclose(shared_support.sparse_bayes(A, b, 0.2, 3, tol=1e-7), expected, atol=1e-3)


@pytest.mark.parametrize("is_coherent", [False, True])
def test_music_needs_smoothing_only_for_coherent_sources(is_coherent):
    angles, b = _arrivals.Scene(separation=4, snapshots=50, snr=60, is_coherent=is_coherent).draw(0)
    grid = np.r_[angles, angles.mean(), angles - 0.5, angles + 0.5]
    for method in (music.music, music.smoothed_music):
        spectrum = method(_arrivals.steering(grid), b, 2)
        has_poles = spectrum[:2].min() > 100 * spectrum[2:].max()
        assert has_poles == (method is music.smoothed_music or not is_coherent)


@pytest.mark.parametrize(
    ("peaks", "expected"),
    [
        ({10: 2, 15: 1, 25: 0.5}, True),
        ({10: 2, 15: 1, 25: 1.5}, False),
        ({12: 1}, False),
        ({9: 1, 11: 1}, False),
    ],
)
def test_resolving_takes_the_two_highest_peaks_one_at_each_source(peaks, expected):
    spectrum = np.array([peaks.get(angle, 0) for angle in range(30)])
    assert _arrivals.is_resolved(spectrum, np.arange(30), np.array([10.2, 14.2])) == expected


@pytest.mark.parametrize(
    ("name", "needs", "count"), [("rows", "skglm", 7), ("groups", "celer", 3), ("arrival", "scipy", 0)]
)
@pytest.mark.slow
def test_the_benchmark_runs(name, needs, count, tmp_path, monkeypatch):
    pytest.importorskip(needs)
    monkeypatch.setattr(measurements.problems, "COLUMNS", 30)
    arguments = [name, "--trials", "1", "--output", tmp_path]
    CliRunner().invoke(measurements.main, arguments, catch_exceptions=False)
    text = (tmp_path / f"measurements_{name}.md").read_text()
    ours = [float(error) for error in re.findall(r"recover\*\* \| \*\*(\S+)x", text)]
    assert len(ours) == count
    assert all(error < 3 for error in ours)
    assert count or text.split("far apart")[1].count("100%") == 3
