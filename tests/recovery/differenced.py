"""One problem for each way to an answer, and its gradients beside finite differences of `recover`.

To print each case's error, run `PYTHONPATH=.:tests python tests/recovery/differenced.py`.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import contextmanager
from copy import deepcopy
from types import MappingProxyType
from typing import NamedTuple
from unittest.mock import patch

import pywt.data
import torch
from reference import normal

import torchl1l2 as tl
from benchmarks._mismatches import instance
from torchl1l2.analysis import frames
from torchl1l2.core import sensing
from torchl1l2.nn import pictures
from torchl1l2.operators import FFT, Convolution, Dense, Diagonal, Gradient, Mask, Wavelet

FIT, MEAN, LASSO, SHRUNK = tl.Method


class Case(NamedTuple):
    method: tl.Method
    weights: torch.Tensor  # what A is built from
    b: torch.Tensor
    options: Mapping = MappingProxyType({})
    build: Callable = Dense
    step: float = 1e-9
    tol: float = 1e-3  # more where the gradient is an approximation
    is_large: bool = False  # a lowered size limit lets the operator stand in for one that is never formed


def measured(A, x, noise=0.02):
    b = tl.operators.as_operator(A)(x)
    return b + noise * normal(*b.shape, seed=9, dtype=b.dtype)


def decaying(*shape, dtype=torch.float64):
    """Compressible, but not sparse."""
    n = shape[-1]
    return normal(*shape, seed=4, dtype=dtype) / (1 + normal(n, seed=5).argsort() / 8)


def blur(width, n=72):
    times = torch.arange(n).double()
    return (-0.5 * ((times[:, None] - times) / width) ** 2).exp()


def spikes(n, places):
    return (
        torch.zeros(n).double().index_put_((torch.tensor(places),), torch.tensor([1, -1.6, 1.3, 2]).double())
    )


def gains_after(A):
    return lambda gains: Diagonal(gains) @ A


def circular(shape):
    return lambda kernel: Convolution(shape, kernel, mode="circular")


A, _, SPARSE = tl.problems.gaussian(30, 60, 4, batch=2)
COMPLEX = normal(30, 60, dtype=torch.complex128) / 6
ORTHONORMAL = tl.problems.gaussian(30, 60, 4, orthonormal_rows=True)[0]
TALL, SQUARE, EACH = normal(50, 24) / 7, normal(20, 20) / 4, torch.stack([A, ORTHONORMAL])
UNEVEN = A * 10 ** normal(60, seed=2).erf()
ALIKE = tl.problems.dct_matrix(24, 96, oversampling=8)
DENSE, SPIKES = decaying(2, 60), spikes(72, [12, 27, 44, 59])
SHARED = spikes(60, [3, 17, 30, 51]) * (2 + normal(2, 60).tanh())
NOISY, COMPRESSIBLE = measured(A, SPARSE), measured(A, DENSE)
WILD = 3.0 * (torch.arange(30) == 7)
WEIGHTS = (1 + normal(2, 30, seed=7).abs()) * (normal(2, 30, seed=8) > -1.3)
GAINS = 1 + 0.2 * normal(30, seed=3).tanh()
LABELS = torch.arange(60) // 3
SAMPLED = FFT(60, normal(60).argsort()[:30])

CLEAR = measured(A, SHARED, 0.002)
STACKED = Case(
    FIT, GAINS, GAINS * CLEAR, {"joint": True, "row_weights": WEIGHTS}, gains_after(A), is_large=True
)
ANTENNAS, SMEARED = map(torch.as_tensor, instance("gain errors", "antenna array", 3)[:2])
BELL = (-(torch.arange(-6.0, 7).double() ** 2) / 8).exp()
BLURRED = measured(circular(256)(BELL), decaying(2, 256))

SPARSE_CASES = {
    "fit": Case(FIT, A, NOISY),
    "fit, torch engine": Case(FIT, A, NOISY, {"engine": "torch"}),
    "fit, complex": Case(FIT, COMPLEX, measured(COMPLEX, SPARSE * (1 + 1j))),
    "fit, real signal": Case(FIT, COMPLEX, measured(COMPLEX, SPARSE), {"real": True}),
    "fit, nonnegative": Case(FIT, A, measured(A, SPARSE.abs()), {"nonnegative": True}),
    "fit, a matrix each": Case(FIT, EACH, measured(EACH, SHARED)),
    "fit, operator": Case(
        FIT, GAINS, measured(gains_after(SAMPLED)(GAINS), SPARSE), {}, gains_after(SAMPLED)
    ),
    "fit, large operator": Case(FIT, GAINS, GAINS * CLEAR, {}, gains_after(A), is_large=True),
    "terms": Case(FIT, A, COMPRESSIBLE, {"max_nonzeros": 5}),
    "groups": Case(FIT, A, measured(A, DENSE * (LABELS % 9 == 0), 0.002), {"groups": LABELS}),
    "joint": Case(FIT, A, measured(A, SHARED), {"joint": True}),
    "an outlier, found by default": Case(
        FIT, blur(2.0), measured(blur(2.0), SPIKES, 1e-3) + (torch.arange(72) == 35)
    ),
    "square": Case(FIT, SQUARE, measured(SQUARE, normal(20, seed=1), 0)),
    "lasso": Case(LASSO, blur(2.0), measured(blur(1.75), SPIKES, 1e-4)),
    "lasso, complex": Case(LASSO, blur(2.0), 1j * measured(blur(1.75), SPIKES, 1e-4)),
    "mean": Case(MEAN, A, COMPRESSIBLE),
    "mean, torch engine": Case(MEAN, A, COMPRESSIBLE, {"engine": "torch"}),
    "mean, known noise": Case(MEAN, A, COMPRESSIBLE, {"noise": 0.02}),
    "mean, exact data": Case(MEAN, A, COMPRESSIBLE, {"noise": 0}),
    "mean, complex": Case(MEAN, COMPLEX, measured(COMPLEX, decaying(60, dtype=torch.complex128))),
    "mean, real signal": Case(
        MEAN, COMPLEX[:15], measured(COMPLEX[:15], DENSE), {"real": True, "noise": 0.02}
    ),
    "mean, nonnegative": Case(MEAN, A, measured(A, DENSE.abs()), {"nonnegative": True}),
    "mean, orthonormal rows": Case(MEAN, ORTHONORMAL, measured(ORTHONORMAL, DENSE)),
    "mean, tall": Case(MEAN, TALL, measured(TALL, normal(24, seed=1), 0.5)),
    "mean, uneven columns": Case(MEAN, UNEVEN, measured(UNEVEN, DENSE)),
    "mean, a matrix each": Case(MEAN, EACH, measured(EACH, DENSE)),
    "mean, thinned": Case(MEAN, ALIKE, measured(ALIKE, decaying(96), 0.2), {"noise": 0.2}),
    "mean, unsmeared": Case(MEAN, ANTENNAS, SMEARED, tol=1e-2),
    "mean, joint": Case(MEAN, A, COMPRESSIBLE, {"joint": True}),
    "mean, large operator": Case(MEAN, GAINS, GAINS * COMPRESSIBLE, {}, gains_after(A), is_large=True),
    "mean, large, exact data": Case(
        MEAN, GAINS, GAINS * COMPRESSIBLE, {"noise": 0}, gains_after(A), is_large=True
    ),
    "mean, large, exact, nonnegative": Case(
        MEAN,
        GAINS,
        GAINS * measured(A, DENSE[0].abs()),
        {"noise": 0, "nonnegative": True},
        gains_after(A),
        step=1e-5,
        tol=0.05,
        is_large=True,
    ),
    "mean, cross-validated": Case(MEAN, BELL, BLURRED[0], {}, circular(256), step=1e-8, is_large=True),
    "mean, cross-validated, joint": Case(
        MEAN, BELL, BLURRED, {"joint": True}, circular(256), step=1e-8, is_large=True
    ),
    "joint, rows of their own": Case(MEAN, A, COMPRESSIBLE, {"joint": True, "row_weights": WEIGHTS}),
    "intercept": Case(FIT, A, NOISY + 3, {"intercept": True}),
    "row weights": Case(MEAN, A, COMPRESSIBLE.where(WEIGHTS > 0, torch.nan), {"row_weights": WEIGHTS}),
    "robust": Case(FIT, A, NOISY + WILD + 1, {"robust": True, "intercept": True}),
    "intercept, operator": Case(FIT, GAINS, GAINS * NOISY + 3, {"intercept": True}, gains_after(A)),
    "stacked channels": STACKED,
    "bounds": Case(FIT, A, measured(A, SHARED), {"bounds": (-3, 2.5)}),
    "total": Case(FIT, A, NOISY, {"total": SPARSE.sum(-1)}),
    "total, estimate": Case(MEAN, A, COMPRESSIBLE, {"total": DENSE.sum(-1)}, tol=0.05),
    "total, sampled": Case(
        MEAN, blur(3.0), measured(blur(3.0), SPIKES.abs(), 0.5), {"total": 5.9, "nonnegative": True}
    ),
    "free": Case(FIT, A, NOISY, {"free": [0, 5], "intercept": True}),
    "free, operator": Case(
        FIT, GAINS, GAINS * CLEAR, {"free": [0, 5], "total": SHARED.sum(-1)}, gains_after(A), is_large=True
    ),
    "clipped": Case(FIT, A, measured(A, SHARED, 0.002).clamp(max=1.5), {"clipped": (None, 1.49)}),
    "basis": Case(FIT, A, measured(A, Wavelet(60, levels=2)(SPARSE)), {"transform": Wavelet(60, levels=2).H}),
}

SIDE = torch.linspace(0, 1, 16).double()
IMAGE = ((6 * SIDE[:, None] + 4 * SIDE**2).sin() + (SIDE > 0.4) + 0.1 * normal(16, 16)).flatten()
KERNEL, SPIKE = (
    torch.tensor([[1, 2, 1], [2, 6, 2], [1, 2, 1.5]]).double() / 18,
    torch.eye(9)[4].view(3, 3).double(),
)
KEPT, ROWS = Mask(256, normal(256).argsort()[:160]), normal(128, 256) / 16
ONES, FOURIER = torch.ones(160).double(), FFT((16, 16), normal(256).argsort()[:160])
PICTURE = {"shape": (16, 16)}


def picture(weights, build, x=IMAGE, **options):
    return Case(SHRUNK, weights, measured(build(weights), x), PICTURE | options, build, step=1e-10)


SHAPED_CASES = {
    "image, matrix": picture(ROWS, Dense),
    "image, mask": picture(ONES, gains_after(KEPT)),
    "image, bounds": picture(ONES, gains_after(KEPT), bounds=(0, torch.inf), noise=0.02),
    "image, blur": picture(KERNEL, circular((16, 16))),
    "image, identity kernel": picture(SPIKE, circular((16, 16))),
    "image, complex": picture(ONES, gains_after(FOURIER), IMAGE * (1 + 0.5j)),
    "image, gradient": picture(ROWS, Dense, transform=Gradient((16, 16))),
    "image, large blur": picture(KERNEL, lambda kernel: Convolution((16, 16), kernel))._replace(
        is_large=True
    ),
    "image, intercept": picture(ROWS, Dense, intercept=True),
    "recording": picture(ROWS[:40, :64], Dense, IMAGE[:64], shape=64),
}


def loss_of(recovery):
    fields = [recovery.x, recovery.residual_norm, recovery.intercept]
    fields = [field.flatten() for field in fields if field is not None]
    return sum((field * normal(len(field), seed=11, dtype=field.dtype)).real.sum() for field in fields)


def options_of(case):
    """A search costs time, and changes only what is held fixed."""
    return {"effort": 0, **case.options}


def limited(case):
    return patch.object(sensing, "SMALL_OPERATOR", 0 if case.is_large else sensing.SMALL_OPERATOR)


def gradients(case):
    """The recovery, and the loss's gradients in A's weights and in b."""
    weights, b = case.weights.clone().requires_grad_(), case.b.clone().requires_grad_()
    with limited(case):
        recovery = tl.Recoverer(case.build(weights), **options_of(case))(b)
        return recovery, torch.autograd.grad(loss_of(recovery), (weights, b))


def plainly(case, weights, b):
    with limited(case):
        return tl.recover(case.build(weights), b, **options_of(case))


def slopes(case, grads, directions):
    """Along random directions: by the gradients and by central differences, each `(2, directions)`."""
    found, expected = torch.zeros(2, 2, directions).double()
    for which, grad in enumerate(grads):
        for number in range(directions):
            direction = normal(*grad.shape, seed=20 + number, dtype=grad.dtype)
            found[which, number] = (grad.conj() * direction).real.sum()
            for step in (case.step, -case.step):
                inputs = [case.weights, case.b]
                inputs[which] = inputs[which] + step * direction
                expected[which, number] += loss_of(plainly(case, *inputs)) / (2 * step)
    return found, expected


@contextmanager
def frames_in_double_precision():
    """Single precision would drown the differences over a step that is short enough to meet no kink."""
    network = [deepcopy(part).double() for part in pictures._shipped(torch.device("cpu"))]
    with (
        patch.object(frames, "in_precision", lambda value, dtype: value),
        patch.object(pictures, "_shipped", lambda device: network),
    ):
        yield


def report(name, case):
    found, expected = slopes(case, gradients(case)[1], directions=8)
    errors = (found - expected).norm(dim=-1) / expected.norm(dim=-1)
    cosine = torch.cosine_similarity(found, expected, dim=-1).min()
    print(f"{name:32}step {case.step:.0e}: error in A {errors[0]:.0e}, b {errors[1]:.0e}; cos {cosine:.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", tl.ConvergenceWarning)
    with frames_in_double_precision():
        for name, case in (SPARSE_CASES | SHAPED_CASES).items():
            report(name, case)
    report("stacked channels, estimate", STACKED._replace(b=GAINS * COMPRESSIBLE))
    photograph = torch.tensor(pywt.data.camera() / 255).view(64, 8, 64, 8).mean((1, 3)).flatten()
    half = gains_after(Mask(4096, normal(4096).argsort()[:2048]))
    for name, (weights, build) in {
        "mask": (ONES.new_ones(2048), half),
        "blur": (KERNEL, circular((64, 64))),
    }.items():
        report(f"photograph, {name}", picture(weights, build, photograph, shape=(64, 64))._replace(step=1e-4))
