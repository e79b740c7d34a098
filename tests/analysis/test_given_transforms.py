"""`recover` with `transform`, and signals whose coefficients are exactly sparse."""

import math
from dataclasses import replace

import numpy as np
import pytest
import pywt.data
import scipy.sparse
import torch

import torchl1l2 as tl
from benchmarks._measures import psnr
from benchmarks._pictures import WORKLOADS, phantom, photograph, radial_lines
from benchmarks.baselines.imaging import total_variation
from torchl1l2.operators import DCT, FFT, Gradient, Mask, UndecimatedWavelet, Wavelet

BLOCKS = torch.tensor(pywt.data.demo_signal("Blocks", 300))
A = tl.problems.gaussian_matrix(70, 300)


def error(found, x):
    return float((found.x - x).norm() / x.norm())


@pytest.mark.parametrize("options", [{"shape": (64, 64)}, {"transform": Gradient((64, 64))}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_phantom_is_exact_from_few_lines(options, dtype):
    x, lines = phantom(64).to(dtype), radial_lines(64, 10)
    found = tl.recover(lines, lines(x), bounds=(0, None), **options)
    assert (found.exact, found.noise, found.method) == (True, 0, tl.Method.LEAST_SQUARES)
    assert error(found, x) < 1e3 * torch.finfo(dtype).eps


def test_the_ratio_on_the_gradient_beats_total_variation_in_a_box():
    x, lines, successes = phantom(64), radial_lines(64, 9), []
    for damping in (0.0, 1.0):
        recoverer = tl.Recoverer(lines, shape=(64, 64), bounds=(0, 1), noise=0, effort=30)
        policy = replace(
            recoverer._options.analysis_policy, edge_knee=math.inf, edge_threshold=0.15, damping=damping
        )
        recoverer._options = replace(recoverer._options, analysis_policy=policy)
        successes.append(error(recoverer(lines(x)), x) < 1e-9)
    assert successes == [False, True]


@pytest.mark.parametrize("phase", [1, 0.6 + 0.8j])
@pytest.mark.parametrize("transform", [None, Gradient(300), np.diff(np.eye(300), axis=0)])
def test_steps_are_exact(transform, phase):
    found = tl.recover(A, phase * (A @ BLOCKS), shape=300, transform=transform)
    assert found.exact
    assert error(found, phase * BLOCKS) < 1e-10


def test_a_sparse_transform_follows_the_precision_of_the_data():
    T = scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(299, 300))
    found = tl.recover(A.float(), (A @ BLOCKS).float(), transform=T)
    assert found.x.dtype == torch.float32
    assert error(found, BLOCKS) < 0.01


def test_kinks_under_second_differences():
    x = torch.tensor(np.interp(np.arange(100), [0, 20, 55, 70, 99], [0, 3, -1, 2, 2]))
    matrix = tl.problems.gaussian_matrix(40, 100)
    found = tl.recover(matrix, matrix @ x, transform=np.diff(np.eye(100), 2, axis=0))
    assert error(found, x) < 1e-2


def test_a_step_whose_place_is_unknown_is_not_exact():
    x, kept = (torch.arange(60) > 30).double(), torch.arange(60) % 4 == 0
    assert not tl.recover(Mask(60, kept), x[kept], shape=60, noise=0).exact


def test_a_mean_that_is_not_measured_is_not_exact():
    centred = A - A.mean(1, keepdim=True)
    assert not tl.recover(centred, centred @ BLOCKS, shape=300, noise=0, effort=4).exact


def test_no_fit_by_chance_is_exact():
    x = torch.randn(6, 300, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).cumsum(-1)
    assert not tl.recover(A, x @ A.T, shape=300, noise=0, effort=4).exact.any()


@pytest.mark.parametrize("basis", [DCT(300), Wavelet(300, "db2").H, FFT(300)])
def test_a_signal_that_is_sparse_in_a_basis_is_exact(basis):
    x = basis.adjoint(tl.problems.sparse_signals(300, 10))
    b = A.to(x.dtype) @ x
    found = tl.recover(A, b, transform=basis)
    assert found.exact
    assert error(found, x) < 1e-10


def test_bounds_constrain_an_answer_in_a_basis():
    x = DCT(300).adjoint(tl.problems.sparse_signals(300, 10))
    low = float(x.quantile(0.05))
    wide, narrow = (tl.recover(A, A @ x, transform=DCT(300), bounds=(end, None)) for end in (-100, low))
    assert wide.exact
    assert not narrow.exact
    assert narrow.x.min() == low
    assert narrow.residual_norm < (A @ (x.clamp(min=low) - x)).norm() / 2
    assert narrow.residual_norm == pytest.approx(float((A @ (narrow.x - x)).norm()))


def test_a_real_signal_with_a_sparse_spectrum():
    x = torch.cos(2 * math.pi * torch.arange(300.0).double()[:, None] * torch.tensor([7, 31]) / 300).sum(1)
    found = tl.recover(A, A @ x, transform=FFT(300))
    assert found.x.dtype == torch.float64
    assert error(found, x) < 1e-8


@pytest.mark.parametrize("transform", [Gradient((96, 96)), UndecimatedWavelet((96, 96), order=2, levels=2)])
def test_a_given_transform_needs_no_lam(transform):
    x = photograph("ascent", 96)
    for workload in WORKLOADS.values():
        measure, b = workload.measure(x, 0)
        best = max(psnr(total_variation(measure, b, (96, 96), lam), x) for lam in (3e-4, 1e-3, 3e-3))
        assert psnr(tl.recover(measure, b, transform=transform, real=True).x, x) > best - 0.5


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"shape": (10, 10)}, ValueError, "has 100 samples, but A .* measures 300"),
        ({"shape": (2, 3, 5, 10)}, ValueError, "shape must be"),
        ({"shape": 300.0}, TypeError, "shape must be an integer"),
        ({"shape": (15, 20), "transform": Gradient((20, 15))}, ValueError, "built for"),
        ({"transform": "haar"}, TypeError, "transform must be an operator"),
        ({"transform": UndecimatedWavelet(300).H}, ValueError, "pass its adjoint"),
        ({"transform": np.zeros((4, 300))}, ValueError, "transform must be finite and not all zero"),
        ({"shape": 300, "bounds": 0}, TypeError, "must be a pair"),
        ({"shape": 300, "bounds": (1, 0)}, ValueError, "low <= high"),
        ({"shape": 300, "bounds": (None, -1), "nonnegative": True}, ValueError, "raises low to 0"),
        ({"shape": 300, "bounds": (math.nan, 1)}, ValueError, "NaN"),
        ({"shape": 300, "bounds": (1j, None)}, TypeError, "must be real"),
        ({"shape": 300, "bounds": (np.zeros(7), None)}, ValueError, "bounds must broadcast"),
        ({"shape": 300, "bounds": (np.zeros(7), np.ones(300))}, ValueError, "bounds must broadcast"),
        ({"shape": 300, "engine": "numba"}, ValueError, "cannot be combined"),
    ],
)
def test_bad_options_are_named(options, kind, message):
    with pytest.raises(kind, match=message):
        tl.recover(A, A @ BLOCKS, **options)
