"""The problems that solvers race on, and how an answer is scored."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchl1l2 as tl

from .. import _pictures, _signals
from .._measures import nmse

_SPAMS = ("SPAMS LARS", "SPAMS OMP")


class Instance(NamedTuple):
    A: Any  # a tensor or an operator
    b: Tensor
    truth: Tensor
    tolerance: float = 0.0  # the relative error that counts as success; 0 where only the error is scored
    noise: float = 0.0  # which only the peers are told
    synthesis: Tensor | None = None  # where the truth is not x, the matrix that gives it from x
    kept: Tensor | None = None  # a subsampled DCT's rows
    shape: tuple[int, int] | None = None  # an image's
    is_stream: bool = False  # whether the rows of b come one at a time

    def score(self, x: Tensor) -> float:
        """The share of the signals that were recovered, or else minus the NMSE in dB."""
        found = x.cpu() if self.synthesis is None else x.cpu() @ self.synthesis.T
        if not self.tolerance:
            return -nmse(found, self.truth)
        errors = (found - self.truth).norm(dim=-1) / self.truth.norm(dim=-1)
        return float((errors <= self.tolerance).double().mean())


class Workload(NamedTuple):
    label: str
    make: Callable[[int], Instance]
    count: int
    peers: tuple[str, ...]


def _exact(problem: tl.problems.Problem, dtype: torch.dtype = torch.float64) -> Instance:
    return Instance(*(part.to(dtype) for part in problem), tolerance=1e-3)


def matrix_free(n: int, seed: int) -> Instance:
    kept = torch.randperm(n, generator=torch.Generator().manual_seed(seed + 1))[: n // 4].sort().values
    A, x = tl.operators.DCT(n, kept), tl.problems.sparse_signals(n, round(10_000 * n / 2**20), seed=seed)
    return Instance(A, A(x), x, tolerance=1e-4, kept=kept)


def exact_workloads(quick: bool) -> dict[str, Workload]:
    shrink, lassos = 10 if quick else 1, ("adelie", "celer")

    def gaussian(*sizes: int, **options: Any) -> Callable[[int], Instance]:
        dtype, sizes = options.pop("dtype", torch.float64), tuple(size // shrink for size in sizes)
        return lambda seed: _exact(tl.problems.gaussian(*sizes, seed=seed, **options), dtype)

    def coherent(seed: int) -> Instance:
        return _exact(tl.problems.dct(64, 1024 // shrink, 8, oversampling=5, decades=2, seed=seed))

    batch = 1024 // shrink**2
    return {
        "small": Workload("DCT 64 x 1024, s = 8, F = 5, D = 2", coherent, 40, (*_SPAMS, "adelie")),
        "medium": Workload(
            "512 x 2048, s = 100", gaussian(512, 2048, 100), 8, (*_SPAMS, *lassos, "PyLops FISTA")
        ),
        "large": Workload("2,000 x 10,000, s = 400", gaussian(2000, 10_000, 400), 1, ("SPAMS OMP", *lassos)),
        "batch": Workload("1,024 signals, 250 x 500, s = 50", gaussian(250, 500, 50, batch=batch), 1, _SPAMS),
        "batch-32": Workload(
            "the same in float32", gaussian(250, 500, 50, batch=batch, dtype=torch.float32), 1, _SPAMS
        ),
        "matrix-free": Workload(
            "DCT operator, n = 2^20, m = n / 4, s = 10,000",
            lambda seed: matrix_free(2**20 // shrink**2, seed),
            1,
            ("PyLops FISTA",),
        ),
    }


def inexact_workloads(quick: bool) -> dict[str, Workload]:
    shrink = 10 if quick else 1

    def noisy(count: int | None, *sizes: int, noise: float, **fields: Any) -> Callable[[int], Instance]:
        batch = count and count // shrink
        return lambda seed: Instance(
            *tl.problems.gaussian(*sizes, noise=noise, batch=batch, seed=seed), noise=noise, **fields
        )

    def patches(seed: int) -> Instance:
        A, b, clean = _signals.patches(_pictures.PHOTOGRAPHS[seed % 3], 5000 // shrink**2, seed)
        return Instance(A, b, clean, noise=_signals.PATCH_NOISE, synthesis=A)

    def tones(seed: int, noise: float = 0.1) -> Instance:
        A, b, waves, clean = _signals.tones(256, noise, seed)
        return Instance(A, b, clean, noise=noise, synthesis=waves)

    def image(seed: int) -> Instance:
        size = 32 if quick else 256
        x = _pictures.photograph(_pictures.PHOTOGRAPHS[seed % 3], size)
        A, b = _pictures.WORKLOADS["25% of Fourier samples"].measure(x, seed)
        return Instance(A, b, x, shape=(size, size))

    single = noisy(None, 512 // shrink, 2048 // shrink, 60 // shrink, noise=0.005)
    return {
        "noisy": Workload("512 x 2048, s = 60, noise 0.005", single, 8, (*_SPAMS, "adelie")),
        "noisy-small-batch": Workload(
            "200 signals, 64 x 256, s = 6, noise 0.02", noisy(200, 64, 256, 6, noise=0.02), 20, _SPAMS
        ),
        "noisy-batch": Workload(
            "32 signals, 250 x 500, s = 50, noise 0.01", noisy(32, 250, 500, 50, noise=0.01), 20, _SPAMS
        ),
        "stream": Workload(
            "100 frames in turn, 128 x 512, s = 15, noise 0.01",
            noisy(100, 128, 512, 15, noise=0.01, is_stream=True),
            3,
            _SPAMS,
        ),
        "patches": Workload("5,000 patches, 64 x 256, noise 20 in 255", patches, 3, _SPAMS),
        "complex": Workload("four tones off the grid, 64 x 1024, noise 0.1", tones, 10, ("spgl1",)),
        "image": Workload("256 x 256 photograph, 25% of Fourier samples", image, 3, ("total variation",)),
    }
