"""Noise that is not white is found and fitted, and x comes as close as if its model had been known."""

import pytest
import pywt.data
import torch
from reference import normal, relative_error
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2 import NoiseModel
from torchl1l2.noise import NOISES, Code, Whitening

M = 120
A, X = normal(M, 240, seed=1) / M**0.5, tl.problems.sparse_signals(240, 6, decades=0.5, batch=12, seed=11)
CLEAN = X @ A.T
ROWS = torch.arange(M).double()
PHASES = torch.stack([(0.9 * ROWS).cos(), (0.9 * ROWS).sin()], -1)
RAMPS = torch.stack([ROWS**0, ROWS / M, (ROWS / M) ** 2], -1)
# Each has a covariance for each problem. A baseline and outliers are directions of very large variance.
COVARIANCES = {
    "red": (NoiseModel.CORRELATED, 0.03**2 * 0.97 ** (ROWS[:, None] - ROWS).abs()),
    "blue": (NoiseModel.CORRELATED, 0.03**2 * (-0.97) ** (ROWS[:, None] - ROWS).abs()),
    "hum": (NoiseModel.CORRELATED, 1e-4 * torch.eye(M) + 0.1**2 * PHASES @ PHASES.T),
    "drift": (NoiseModel.BASELINE, 1e-4 * torch.eye(M) + 100 * RAMPS @ RAMPS.T),
    "outliers": (NoiseModel.OUTLIERS, (1e-4 + 1e6 * (ROWS % 25 == 3)).diag()),
    "counts": (NoiseModel.POISSON, (1e-6 + 2e-3 * CLEAN.abs()).diag_embed()),
    "gains": (NoiseModel.PROPORTIONAL, (1e-6 + (0.1 * CLEAN) ** 2).diag_embed()),
}


def measured(name):
    """b, and the errors of generalised least squares on the true support."""
    root = torch.linalg.cholesky(COVARIANCES[name][1].double()).expand(len(X), M, M)
    b, errors = CLEAN + (root @ normal(len(X), M, 1))[..., 0], []
    for factor, data, x in zip(root, b, X, strict=True):
        white = torch.linalg.solve(factor, torch.cat([A[:, x != 0], data[:, None]], -1))
        errors.append(relative_error(torch.linalg.lstsq(white[:, :-1], white[:, -1]).solution, x[x != 0]))
    return b, torch.stack(errors)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_whitening_states_its_true_volume_and_rank(kind, dtype):
    residual = normal(1, 24, dtype=dtype).cumsum(-1) * (1 + 30 * (torch.arange(24) == 5))
    whitening = NOISES[kind].fit(
        Whitening.white(residual), residual, residual, Code(torch.zeros(1, 1), 5.0, 0.0)
    )
    singular = torch.linalg.svdvals(whitening.apply(torch.eye(24, dtype=dtype))[0])
    kept = singular[singular > 1e-10]
    assert len(kept) == 24 - whitening.dropped.item()
    assert kept.log().sum().item() == pytest.approx(whitening.log_volume().item(), abs=1e-9)
    assert whitening.dropped + whitening.parameters > 0


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_named_model_comes_close_to_an_oracle(name):
    (b, oracle), kind = measured(name), COVARIANCES[name][0]
    found = tl.recover(A, b, noise_model=kind.name.lower())
    assert (found.noise_model == kind).all()
    assert (relative_error(found.x, X) / oracle).median() < 1.5
    assert_close(found.residual_norm, (found.x @ A.T - b).norm(dim=-1))


@pytest.mark.parametrize("name", [name for name in COVARIANCES if name != "counts"])
@pytest.mark.parametrize(("engine", "dtype"), [("numba", torch.float64), ("torch", torch.float32)])
def test_the_model_is_found_by_default(name, engine, dtype):
    (b, oracle), kind = measured(name), COVARIANCES[name][0]
    found = tl.recover(A.to(dtype), b.to(dtype), engine=engine, effort=0)
    assert (found.noise_model & kind).count_nonzero() >= 10
    assert (relative_error(found.x, X) / oracle).median() < 1.5


def test_hum_may_outweigh_the_signal_unless_the_columns_are_tones():
    found = tl.recover(A, CLEAN + 0.01 * normal(len(X), M) + 30 * PHASES[:, 0], effort=0)
    assert relative_error(found.x, X).median() < 0.01
    tones = tl.operators.DCT(M).to_dense().double().T
    b = 30 * PHASES[:, 0] + 5 * tones[:, 100] + 0.01 * normal(M)
    rows = normal(M).argsort()[:100].sort().values
    assert relative_error(tones[rows] @ tl.recover(tones[rows], b[rows], effort=0).x, b[rows]) < 0.05


@pytest.mark.parametrize("frequency", [0.3, 0.67, 2.15])
def test_the_leakage_around_a_tone_is_no_noise(frequency):
    tones, rows = tl.operators.DCT(M).to_dense().double().T, normal(M).argsort()[:100].sort().values
    signal = (frequency * torch.arange(M).double()).sin()
    b = signal[rows] + 0.001 * normal(100)
    found, white = tl.recover(tones[rows], b), tl.recover(tones[rows], b, noise_model="white")
    assert relative_error(tones @ found.x, signal) < 1.1 * relative_error(tones @ white.x, signal)


def test_faint_peaks_under_a_blur_are_no_noise():
    blur = (-(torch.arange(128.0).double()[:, None] - torch.arange(128)).square() / 4).exp()
    b = (1 + normal(12, 128).argsort()).double() ** -1.2 @ blur.T
    found = tl.recover(blur, b + 0.02 * b.std() * normal(12, 128, seed=1))
    assert (found.noise_model == NoiseModel.WHITE).all()


def test_white_noise_is_called_white():
    A, b, _ = tl.problems.gaussian(64, 128, 5, noise=0.02, batch=300, seed=5)
    assert (tl.recover(A, b).noise_model == NoiseModel.WHITE).all()


@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
def test_white_turns_the_modelling_off():
    b, oracle = measured("hum")
    found = tl.recover(A, b, noise_model="white", effort=0)
    assert (found.noise_model == NoiseModel.WHITE).all()
    assert (relative_error(found.x, X) / oracle).median() > 3


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"row_weights": ROWS >= 10}])
def test_kinds_combine(options):
    x = X[:4].abs()
    b = x @ A.T + 0.01 * normal(4, M) - 50 + 1e4 * (ROWS == 40)
    found = tl.recover(A, b, effort=0, **options)
    assert (found.noise_model == NoiseModel.BASELINE | NoiseModel.OUTLIERS).all()
    assert relative_error(found.x, x).max() < 0.02
    assert_close(found.noise, torch.full_like(found.noise, 0.01), rtol=0.25, atol=0)


def test_a_problem_gets_the_same_answer_alone_as_in_a_batch():
    b = torch.stack(
        [CLEAN[0] + 0.01 * normal(M), *(measured(name)[0][0] for name in ("red", "drift", "gains"))]
    )
    together = tl.recover(A, b, effort=0)
    assert len(together.noise_model.unique()) == 4
    assert_close(together.x, torch.stack([tl.recover(A, each, effort=0).x for each in b]))


def test_the_gradient_is_that_of_least_squares_under_the_model():
    """The signal is passed on unchanged, and hum, which white least squares would let in, is not."""
    b = measured("hum")[0][0]
    slopes = torch.autograd.functional.jacobian(lambda data: tl.Recoverer(A)(data).x[X[0] != 0], b)
    columns = A[:, X[0] != 0]
    assert_close(slopes @ columns, torch.eye(6).double())
    assert (slopes @ PHASES).norm() < 0.2 * (columns.pinverse() @ PHASES).norm()


def test_an_unknown_model_is_refused():
    with pytest.raises(ValueError, match=r"noise_model.*correlated"):
        tl.recover(A, CLEAN, noise_model="pink")


@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
@pytest.mark.parametrize("basis", [tl.operators.DCT(128), tl.operators.Wavelet(128, "haar")])
def test_a_dense_signal_is_not_taken_for_a_level_and_outliers(basis):
    signal = torch.tensor(pywt.data.demo_signal("Bumps", 128))
    b = signal / signal.std() + 0.003 * normal(8, 128)
    found = tl.recover(basis.to_dense(dtype=torch.float64).T, b, effort=0)
    assert (found.noise_model == NoiseModel.WHITE).all()
