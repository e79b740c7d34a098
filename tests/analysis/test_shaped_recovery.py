"""`recover` with `shape`, judged by the known signal and by total variation at its best lam."""

import numpy as np
import pytest
import pywt.data
import scipy.ndimage
import torch

import torchl1l2 as tl
from benchmarks._measures import psnr
from benchmarks._pictures import FURTHER_WORKLOADS, WORKLOADS, phantom, photograph, radial_lines
from benchmarks.baselines.imaging import total_variation
from torchl1l2.operators import FFT, Convolution, Diagonal, Functions, Identity, Mask, VStack

SIZE = 96
SHAPE = (SIZE, SIZE)
ASCENT = (
    torch.tensor(pywt.data.ascent()[100:292, 200:392] / 255)
    .view(SIZE, 2, SIZE, 2)
    .mean((1, 3))
    .float()
    .flatten()
)
HALF = WORKLOADS["half the pixels"]
ALL_WORKLOADS = WORKLOADS | FURTHER_WORKLOADS


def random(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed))


def normal(like, seed=0):
    return torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed))


def error(found, x):
    return float((found - x).norm() / x.norm())


def best_total_variation(A, b, x, shape=SHAPE):
    return max(psnr(total_variation(A, b, shape, lam), x) for lam in (5e-4, 2e-3, 8e-3, 0.025, 0.07))


@pytest.mark.parametrize("name", ALL_WORKLOADS)
def test_a_photograph_comes_out_at_least_as_well_as_by_tuned_total_variation(name):
    A, b = ALL_WORKLOADS[name].measure(ASCENT, 0)
    found = tl.recover(A, b, shape=SHAPE, real=True)
    margin = 0.3 if ALL_WORKLOADS[name].noise == 0 else -0.3
    assert psnr(found.x, ASCENT) > best_total_variation(A, b, ASCENT) + margin
    assert (found.method, found.exact, found.converged) == (tl.Method.SHRINKAGE, False, True)
    assert found.residual_norm == pytest.approx(float((A(found.x) - b).norm()), rel=1e-2, abs=1e-4)


@pytest.mark.parametrize("name", [name for name in ALL_WORKLOADS if "noise" in name])
def test_the_noise_level_is_found(name):
    A, b = ALL_WORKLOADS[name].measure(ASCENT, 0)
    assert 0.7 < tl.recover(A, b, shape=SHAPE, real=True).noise / ALL_WORKLOADS[name].noise < 1.3


def test_a_cartoon_gets_the_gradient():
    x = phantom(128).float()
    A, b = WORKLOADS["blur, noise 0.01"].measure(x, 0)
    assert psnr(tl.recover(A, b, shape=(128, 128)).x, x) > best_total_variation(A, b, x, (128, 128)) - 0.5


@pytest.mark.slow
def test_a_cartoon_too_large_for_a_trial_is_still_exact():
    x, A = phantom(128), radial_lines(128, 20)
    found = tl.recover(A, A(x), shape=(128, 128), bounds=(0, None))
    assert found.exact
    assert error(found.x, x) < 1e-9


def test_missing_low_frequencies_are_found():
    A = FFT(SHAPE, (random(*SHAPE) < 0.3).index_put_((torch.tensor(0),) * 2, torch.tensor(True)))
    found = tl.recover(A, A(ASCENT), shape=SHAPE, real=True)
    assert psnr(found.x, ASCENT) > best_total_variation(A, A(ASCENT), ASCENT)


def test_the_ecg_from_a_quarter():
    x = torch.tensor(pywt.data.ecg(), dtype=torch.float64)
    A = tl.problems.gaussian_matrix(256, 1024, seed=3)
    assert error(tl.recover(A, A @ x, shape=1024).x, x) < 10 ** (-26 / 20)


def test_tones_get_a_frame_that_resolves_them():
    times = torch.arange(1001.0)
    x = (0.21 * times).sin() + 0.6 * (0.47 * times).cos() + 0.4 * (1.13 * times).sin()
    A = Mask(1001, random(1001) < 0.5)
    assert error(tl.recover(A, A(x), shape=1001).x, x) < 0.15


def bumps(shape):
    """A ramp, which does not wrap round, with a smooth bump and a block."""
    places = torch.stack(torch.meshgrid(*(torch.linspace(0, 1, size) for size in shape), indexing="ij"))
    bump = torch.exp(-30 * (places - 0.3).square().sum(0))
    return (places.sum(0) + bump + 0.5 * (places > 0.6).all(0)).flatten()


@pytest.mark.parametrize("shape", [(301,), (37, 53), (13, 17, 19)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_any_size_and_dimension(shape, is_complex):
    x = bumps(shape)
    x = x * torch.exp(1j * x.flip(0)) if is_complex else x
    A = Mask(shape, random(*shape) < 0.6)
    found = tl.recover(A, A(x), shape=shape).x
    assert found.dtype == x.dtype
    assert error(found, x) < 0.03


@pytest.mark.parametrize("shape", [(200,), (40, 50)])
def test_nothing_wraps_round(shape):
    """The first and last samples are missing, and differ by the whole range."""
    x, kept = bumps(shape), torch.ones(shape, dtype=torch.bool)
    kept[..., :2] = kept[..., -2:] = False
    A = Mask(shape, kept)
    assert (tl.recover(A, A(x), shape=shape).x - x).abs().max() < 0.3


def test_colours_share_their_edges():
    x = torch.stack([ASCENT, 0.8 * ASCENT + 0.1, 0.9 * ASCENT], -1)
    kept = random(SIZE * SIZE, 3) < 0.4
    A = Mask((*SHAPE, 3), kept.flatten())
    together = tl.recover(A, A(x.flatten()), shape=(*SHAPE, 3)).x.view(-1, 3)[:, 0]
    alone = tl.recover(Mask(SHAPE, kept[:, 0]), ASCENT[kept[:, 0]], shape=SHAPE).x
    assert psnr(together, ASCENT) > psnr(alone, ASCENT) + 2


def test_an_axis_of_one_changes_nothing():
    A, b = HALF.measure(ASCENT, 0)
    assert error(tl.recover(A, b, shape=(1, *SHAPE)).x, tl.recover(A, b, shape=SHAPE).x) < 1e-3


def test_several_coils():
    across = torch.linspace(-1, 1, SIZE).expand(SHAPE)
    coils = [
        torch.exp(-((side * axis - 1) ** 2) / 2 + 1j * axis)
        for axis in (across, across.T)
        for side in (1, -1)
    ]
    rows = (torch.arange(SIZE) % 3 == 0) | (torch.fft.fftfreq(SIZE).abs() < 0.05)
    A = VStack([FFT(SHAPE, rows[:, None].expand(SHAPE)) @ Diagonal(coil) for coil in coils])
    x = ASCENT * torch.exp(1j * across.flatten())
    b = A(x)
    assert error(tl.recover(A, b + 0.002 * normal(b), shape=SHAPE).x, x) < 0.05


def test_a_matrix_an_operator_and_functions_agree():
    x = photograph("camera", 24).double()
    A = Convolution((24, 24), torch.ones(3, 3).double() / 9, mode="circular")
    b = A(x) + 0.01 * normal(x)
    forms = A, A.to_dense(), Functions(A.forward, A.adjoint, A.shape)
    first, *others = (tl.recover(form, b, shape=(24, 24)).x for form in forms)
    assert max(error(other, first) for other in others) < 1e-3


def test_barely_seen_borders_do_not_run_off():
    bell = torch.exp(-(torch.arange(-6.0, 7) ** 2) / 8)
    A = Convolution(SHAPE, bell.outer(bell) / bell.sum() ** 2, mode="valid")
    found = tl.recover(A, (255 * A(ASCENT)).round() / 255, shape=SHAPE).x
    assert (found - ASCENT).abs().max() < 0.8


@pytest.mark.parametrize(("of_A", "of_x", "offset"), [(1e-12, 1e15, 0), (1e9, 1e-20, 0), (1, 1, 1e6)])
def test_units_and_an_offset_do_not_matter(of_A, of_x, offset):
    x = ASCENT.double()
    A, b = HALF.measure(x, 0)
    moved = tl.recover(of_A * A, of_A * A(of_x * x + offset), shape=SHAPE).x
    assert error((moved - offset) / of_x, tl.recover(A, b, shape=SHAPE).x) < 1e-3


def test_problems_in_a_batch_do_not_affect_one_another():
    A, b = HALF.measure(ASCENT, 0)
    batch = torch.stack([b, 50 * b + 5 * normal(b), A(phantom(SIZE).float()), 0 * b]).view(2, 2, -1)
    together = tl.recover(A, batch, shape=SHAPE)
    assert together.noise.shape == (2, 2)
    for one, found in zip(batch.flatten(0, 1), together.x.flatten(0, 1), strict=True):
        alone = tl.recover(A, one, shape=SHAPE).x
        assert (found - alone).norm() <= 1e-3 * alone.norm()


def test_a_matrix_for_each_problem():
    x = bumps((120,)).double()
    A = torch.stack([tl.problems.gaussian_matrix(50, 120, seed=seed) for seed in range(3)])
    together = tl.recover(A, A @ x, shape=120).x
    assert error(together[1], tl.recover(A[1], A[1] @ x, shape=120).x) < 1e-3
    assert error(together, x.expand(3, -1)) < 0.02


@pytest.mark.parametrize("level", [0.0, 0.7])
@pytest.mark.parametrize("shape", [(1,), (2,), (3, 2), (40,), (20, 20)])
def test_a_constant_signal(shape, level):
    kept = (random(*shape) < 0.5).flatten().index_fill(0, torch.tensor(0), True)
    found = tl.recover(Mask(shape, kept), torch.full((int(kept.sum()),), level), shape=shape)
    assert torch.allclose(found.x, torch.tensor(level), atol=1e-5)
    assert found.noise < 1e-5


def test_an_empty_batch():
    found = tl.recover(Identity(SHAPE), torch.empty(0, SIZE * SIZE), shape=SHAPE, bounds=(0, 1))
    assert (found.x.shape, found.noise.shape) == ((0, SIZE * SIZE), (0,))


@pytest.mark.parametrize("name", ["half the pixels", "25% of Fourier samples"])
def test_exact_data_is_fitted(name):
    A, b = WORKLOADS[name].measure(ASCENT.double(), 0)
    assert error(A(tl.recover(A, b, shape=SHAPE, real=True, noise=0).x), b) < 1e-6


def test_exact_data_is_fitted_through_any_operator():
    A = Mask(SHAPE, random(*SHAPE) < 0.3) @ Convolution(
        SHAPE, torch.tensor([[0.1, 0.2], [0.1, 0.6]]).double()
    )
    b = A(ASCENT.double())
    assert error(A(tl.recover(A, b, shape=SHAPE, noise=0).x), b) < 1e-6


def test_too_low_a_noise_level_is_overruled_and_reported():
    A, b = WORKLOADS["blur, noise 0.01"].measure(ASCENT, 0)
    with pytest.warns(tl.ConvergenceWarning, match="raise noise"):
        found = tl.recover(A, b, shape=SHAPE, noise=1e-3)
    assert psnr(found.x, ASCENT) > psnr(tl.recover(A, b, shape=SHAPE, noise=0.01).x, ASCENT) - 0.5


@pytest.mark.parametrize(("width", "mode"), [(1.5, "same"), (2.0, "valid")], ids=["borders", "width"])
def test_a_wrong_blur_is_reported_and_does_not_ring(width, mode):
    blurred = torch.tensor(scipy.ndimage.gaussian_filter(ASCENT.view(SHAPE), 1.5) * 255).round() / 255
    bell = torch.exp(-0.5 * (torch.arange(-6, 7) / width) ** 2)
    A = Convolution(SHAPE, bell.outer(bell) / bell.sum() ** 2, mode=mode)
    with pytest.warns(tl.ConvergenceWarning, match="strong ringing"):
        found = tl.recover(A, (blurred if mode == "same" else blurred[6:-6, 6:-6]).flatten(), shape=SHAPE)
    inside = (x.view(SHAPE)[8:-8, 8:-8] for x in (found.x, blurred, ASCENT))
    ours, theirs, truth = inside
    assert psnr(ours, truth) > psnr(theirs, truth) - 3  # the close fit is over 10 dB worse


def test_bounds_in_other_units_are_reported():
    A, b = HALF.measure(255 * ASCENT, 0)
    with pytest.warns(tl.ConvergenceWarning, match="within the bounds"):
        assert tl.recover(A, b, shape=SHAPE, bounds=np.array([0, 1])).status == tl.Status.POOR_FIT


def test_a_noisy_recording_gets_its_noise_level():
    x = torch.sin(torch.arange(2048) / 200)
    found = tl.recover(Identity(2048), x + 0.5 * normal(x), shape=2048)
    assert 0.4 < found.noise < 0.6
    assert error(found.x, x) < 0.2


def test_bounds_hold_and_help():
    x = (3 * ASCENT - 0.7).clamp(0, 1)
    A, b = WORKLOADS["blur, noise 0.01"].measure(x, 0)
    bounded = tl.recover(A, b, shape=SHAPE, bounds=(0, 1)).x
    assert (bounded.min(), bounded.max()) == (0, 1)
    assert psnr(bounded, x) > psnr(tl.recover(A, b, shape=SHAPE).x.clamp(0, 1), x) + 0.2


def test_bounds_for_each_sample_and_the_sign_constraint():
    A, b = WORKLOADS["25% of Fourier samples"].measure(ASCENT - 0.2, 0)
    high = np.full(SHAPE, np.inf)
    high[:10] = 0.1
    found = tl.recover(A, b, shape=SHAPE, bounds=(None, high), nonnegative=True).x.view(SHAPE)
    assert found.min() == 0
    assert found[:10].max() <= 0.1 < found[10:].max()


def test_a_recoverer_gives_the_same_and_leaves_its_input_alone():
    A, b = HALF.measure(ASCENT, 0)
    recoverer, given, state = tl.Recoverer(A, shape=SHAPE, bounds=(0, 1)), b.clone(), torch.get_rng_state()
    recoverer(b.flip(0))
    assert recoverer(b).x.equal(tl.recover(A, b, shape=SHAPE, bounds=(0, 1), progress=True).x)
    assert b.equal(given)
    assert state.equal(torch.get_rng_state())


@pytest.mark.parametrize("seed", range(3))
def test_lone_pixels_on_a_background(seed):
    A = tl.problems.gaussian_matrix(100, 256, seed=seed)
    x = tl.problems.sparse_signals(256, 4, seed=seed) + 0.5
    noise = 1e-3 * torch.randn(100, dtype=x.dtype, generator=torch.Generator().manual_seed(seed))
    assert (tl.recover(A, A @ x + noise, shape=(16, 16)).x - x).norm() < 0.01 * x.norm()


def test_no_common_seed_of_the_noise_is_unlucky():
    x = torch.nn.functional.pad(torch.ones(20, 30), (10, 24, 30, 14)).flatten()
    noise = [torch.randn(64 * 64, generator=torch.Generator().manual_seed(seed)) for seed in range(5)]
    A, b = tl.operators.Identity(64 * 64), x + 0.1 * torch.stack(noise)
    errors = (tl.recover(A, b, shape=(64, 64)).x - x).norm(dim=-1)
    assert errors.max() < 1.3 * errors.median()
