"""`recover` where A or the noise is not what the model says, judged by the known signal and by a lasso."""

import numpy as np
import pytest
import pywt.data
import torch
from numpy.linalg import norm
from scipy.optimize import nnls

import torchl1l2 as tl
from benchmarks._mismatches import instance, well_specified
from benchmarks.paper.settings import TABLE_1

pytestmark = pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
engines = pytest.mark.parametrize("engine", ["numba", "torch"])

N = 72
TIMES = np.arange(N)
SPIKES = np.zeros(N)
SPIKES[[12, 27, 44, 59]] = [1.0, -1.6, 1.3, 2.0]


def blur(width):
    return np.exp(-0.5 * ((TIMES[:, None] - TIMES) / width) ** 2)


def white(level, seed=0, size=N):
    return level * np.random.default_rng(seed).normal(size=size)


def error(found, x):
    return norm(found.x.numpy() - x) / norm(x)


def lasso_error(A, b, x):
    return error(tl.solve(A, b, 0.05 * abs(A.conj().T @ b).max(), damping=0), x)


CLEAN = blur(2.0) @ SPIKES
MEASUREMENTS = {
    "narrower kernel": blur(1.75) @ SPIKES + white(1e-4),
    "wider kernel": blur(2.4) @ SPIKES + white(1e-4),
    "clipping": CLEAN.clip(max=1.7) + white(1e-4),
    "gain errors": CLEAN * (1 + white(0.05, 1)) + white(1e-4),
    "smooth noise": CLEAN + np.convolve(white(0.04), np.hanning(9), "same"),
    "offset": CLEAN + 0.1 + white(1e-4),
}


@pytest.mark.parametrize("noise", [None, 1e-4])
@pytest.mark.parametrize("name", MEASUREMENTS)
def test_the_error_stays_near_a_lassos_and_below_that_of_zero(name, noise):
    A, b = blur(2.0), MEASUREMENTS[name]
    assert error(tl.recover(A, b, noise=noise, effort=1), SPIKES) < min(1, 1.5 * lasso_error(A, b, SPIKES))


@engines
@pytest.mark.parametrize("phase", [1, 1j])
def test_the_lasso_is_named_and_leaves_the_rest_of_the_batch_alone(engine, phase):
    b = phase * np.stack([CLEAN + white(1e-4), MEASUREMENTS["narrower kernel"]])
    with pytest.warns(tl.ConvergenceWarning, match="1 of 2 .* lasso's answer: check A") as caught:
        found = tl.recover(blur(2.0), b, engine=engine, effort=0)
    assert list(caught[0].message.problems.values()) == [[1]]
    assert found.method.tolist() == [tl.Method.LEAST_SQUARES, tl.Method.LASSO]
    assert found.status.tolist() == [tl.Status.CONVERGED, tl.Status.POOR_FIT]
    assert (norm(found.x.numpy() - phase * SPIKES, axis=1) / norm(SPIKES) < [1e-3, 0.2]).all()
    assert np.allclose(found.residual_norm, norm(found.x.numpy() @ blur(2.0) - b, axis=1))


def test_a_wrong_kernel_under_a_sign_constraint_does_as_well_as_nnls():
    A, x = blur(2.0), abs(SPIKES)
    b = blur(2.2) @ x + white(1e-4)
    found = tl.recover(A, b, nonnegative=True, effort=0)
    assert found.x.min() >= 0
    assert error(found, x) < 1.1 * norm(nnls(A, b)[0] - x) / norm(x)


def test_exact_data_is_fitted_however_strange():
    found = tl.recover(blur(1.0), blur(0.85) @ SPIKES, noise=0, effort=0)
    assert found.residual_norm < 1e-8


def test_a_true_close_pair_is_still_resolved():
    x = SPIKES.copy()
    x[14] = -0.8
    found = tl.recover(blur(2.0), blur(2.0) @ x + white(1e-4))
    assert found.converged
    assert error(found, x) < 1e-2 < lasso_error(blur(2.0), blur(2.0) @ x, x)


def test_a_sharp_fit_on_correlated_regressors_is_trusted():
    A, b, x, _ = well_specified("twice as many", "correlated regressors", 102)
    found = tl.recover(A, b)
    assert found.converged
    assert error(found, x) < 1e-2


def test_a_sharp_fit_among_very_coherent_columns_is_trusted():
    A, b, x = TABLE_1[-1].problem(5034)
    assert error(tl.recover(A, b), x.numpy()) < 1e-3


def test_a_dense_tail_that_spreads_over_the_spectrum_is_signal():
    A, b, x, _ = well_specified("power law", "correlated regressors", 518)
    found = tl.recover(A, b)
    assert found.converged
    assert error(found, x) < 0.02


def test_hum_is_not_imitated_along_directions_that_are_barely_seen():
    A, b, x, noise = instance("hum", "graded spectrum", 501)
    assert error(tl.recover(A, b, noise=noise), x) < 1.5 * lasso_error(A, b, x)


def test_spikes_that_set_their_own_noise_level_stay_in_the_answer():
    A, b, x, noise = instance("off the grid", "slight blur", 5007)
    assert error(tl.recover(A, b, noise=noise), x) < lasso_error(A, b, x)


def test_sources_are_not_smeared_over_their_neighbours():
    A, b, x, _ = instance("gain errors", "antenna array", 3)
    assert error(tl.recover(A, b), x) < lasso_error(A, b, x)


def test_faint_detail_under_one_strong_column_is_kept():
    A, x = tl.problems.gaussian_matrix(60, 80).numpy(), 0.4 * np.arange(1.0, 81) ** -1.0
    x[0] = 4
    found = tl.recover(A, A @ x + white(1e-3, size=60))
    assert found.converged
    assert error(found, x) < 0.3 * lasso_error(A, A @ x, x)


def test_columns_that_are_barely_seen_get_no_huge_values():
    W = tl.operators.Wavelet(256, "db4").to_dense(dtype=torch.float64).numpy()
    errors = []
    for seed in range(6):
        random = np.random.default_rng(seed)
        A, x = W[random.random(256) < 0.5], W.T @ pywt.data.ecg()[100 * seed :][:256] / 100
        errors.append(error(tl.recover(A, A @ x + white(0.03, seed, len(A)), effort=0), x))
    assert max(errors) < 1


@pytest.mark.parametrize(("m", "n", "sparsity"), [(10, 20, 1), (12, 40, 2)])
def test_the_noise_estimate_holds_with_few_measurements(m, n, sparsity):
    A, b, _ = tl.problems.gaussian(m, n, sparsity, noise=0.01, batch=100)
    ratio = tl.recover(A, b).noise / 0.01
    assert ((ratio > 1 / 3) & (ratio < 3)).sum() >= 95


def test_a_smooth_signal_in_wavelets_is_no_baseline():
    time = torch.linspace(0, 1, 256).double()
    signal = (9 * time).sin() + (time > 0.5)
    b = signal + 0.05 * torch.from_numpy(np.random.default_rng(1).normal(size=256))
    found = tl.recover(torch.eye(256).double(), b, transform=tl.operators.Wavelet(256).H)
    assert (found.x - signal).norm() < (b - signal).norm()


def test_a_regression_on_correlated_variables_gets_no_lasso():
    random, lags = np.random.default_rng(0), abs(np.arange(20) - np.arange(20)[:, None])
    A = random.normal(size=(40, 200, 20)) @ np.linalg.cholesky(0.9**lags).T
    x = np.pad(random.uniform(1, 2, (40, 4)), [(0, 0), (0, 16)])
    found = tl.recover(A, (A @ x[..., None])[..., 0] + 0.3 * random.normal(size=(40, 200)))
    assert (found.x - torch.from_numpy(x)).norm(dim=-1).max() < 0.5


def test_a_crowd_of_entries_that_imitates_a_narrower_wavelet_gives_way():
    def ricker(width):
        spread = ((np.arange(160)[:, None] - np.arange(160)) / width) ** 2
        return (1 - spread) * np.exp(-spread / 2)

    x = np.zeros(160)
    x[[20, 45, 71, 100, 133]] = [1.0, -1.6, 1.3, 2.0, -1.2]
    for width in (2.2, 2.6, 3.0, 3.4):
        assert error(tl.recover(ricker(1.12 * width), ricker(width) @ x + white(2e-4, size=160)), x) < 0.25


@pytest.mark.parametrize("copies", [2, 4])
def test_repeated_rows_change_neither_the_signal_nor_the_noise_level(copies):
    A, b, _ = tl.problems.gaussian(50, 256, 5, noise=0.02, batch=4)
    once, found = tl.recover(A, b), tl.recover(A.repeat(copies, 1), b.repeat(1, copies))
    assert (found.x - once.x).norm() < 0.02 * once.x.norm()
    assert (found.noise > 0.01).all()


def test_a_noise_level_that_is_far_too_low_is_overruled():
    A, b, x = tl.problems.gaussian(100, 256, 8, noise=0.05, batch=8)
    assert (tl.recover(A, b, noise=0.005).x - x).norm() < 1.3 * (tl.recover(A, b).x - x).norm()


def test_rows_that_are_far_more_precise_do_no_harm():
    A, b, x = tl.problems.gaussian(80, 200, 6)
    sigma = np.where(np.arange(80) < 4, 1e-11, 1e-2)
    assert error(tl.recover(A, b.numpy() + white(sigma, size=80), row_weights=1 / sigma), x.numpy()) < 0.03


@pytest.mark.parametrize("options", [{}, {"real": True}])
def test_real_data_that_is_stored_as_complex_gets_the_real_answer(options):
    A, b, _ = tl.problems.gaussian(40, 160, 8, noise=0.01, batch=4)
    mixed = b + 1j * b * (torch.arange(4) == 3).unsqueeze(-1)
    found = tl.recover(A + 0j, mixed, effort=0, **options).x
    assert found.is_complex() != bool(options)
    torch.testing.assert_close(found[:3], tl.recover(A, b[:3], effort=0).x.to(found.dtype))
    torch.testing.assert_close(found[3], tl.recover(A + 0j, mixed[3], effort=0, **options).x)


def test_a_mixture_of_coherent_spectra_keeps_its_fit_beside_what_the_library_lacks():
    random = np.random.default_rng(0)
    library = 1 + 0.03 * random.normal(size=(100, 60)).cumsum(0)
    b = library[:, [3, 30, 41]] @ [0.5, 0.3, 0.2] + 0.002 * random.normal(size=(8, 100)).cumsum(-1)
    found = tl.recover(library, b, nonnegative=True)
    assert (found.method != tl.Method.LASSO).all()
    assert (found.residual_norm.numpy() < 2.5 * np.array([nnls(library, each)[1] for each in b])).all()
