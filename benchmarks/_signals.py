"""Problems made from real signals, or from signals that are not quite sparse."""

import math

import numpy as np
import pywt.data
import torch
from torch import Tensor

import torchl1l2 as tl
from torchl1l2.problems import Problem

PATCH_NOISE = 20.0  # of 255


def patches(photograph: str, count: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """A 64 x 256 overcomplete DCT, noisy 8 x 8 patches less their means, and the clean patches."""
    random, image = np.random.default_rng(seed), getattr(pywt.data, photograph)().astype(float)
    windows = np.lib.stride_tricks.sliding_window_view(image, (8, 8))
    top, left = random.integers(len(windows), size=(2, count))
    clean = torch.from_numpy(windows[top, left].reshape(count, 64))
    clean = clean - clean.mean(-1, keepdim=True)
    waves = torch.cos(math.pi / 16 * torch.arange(8.0).double().outer(torch.arange(16.0).double()))
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves = waves / waves.norm(dim=0)
    return (
        torch.kron(waves, waves),
        clean + PATCH_NOISE * torch.from_numpy(random.normal(size=clean.shape)),
        clean,
    )


def tones(span: int, noise: float, seed: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Four tones off a grid of 1,024 frequencies, seen at 64 of `span` times.

    Returns A, b, the matrix that gives all `span` samples, and their clean values.
    """
    generator = torch.Generator().manual_seed(seed)
    seen = torch.randperm(span, generator=generator)[:64]
    frequency, phase, size = torch.rand(3, 4, generator=generator, dtype=torch.float64)
    times = 2j * math.pi * torch.arange(span, dtype=torch.float64).unsqueeze(-1)
    clean = torch.exp(times * frequency + 2j * math.pi * phase) @ (1 + size + 0j)
    waves = torch.exp(times * torch.arange(1024) / 1024) / 8
    b = clean[seen] + noise * torch.randn(64, generator=generator, dtype=clean.dtype)
    return waves[seen], b, waves, clean


def complex_twin(problem: Problem, seed: int) -> Problem:
    """An exact problem with the same sizes and magnitudes, and a random phase in each entry of A and x."""
    generator = torch.Generator().manual_seed(seed)
    A, x = (
        real * torch.randn(real.shape, generator=generator, dtype=torch.complex128).sgn()
        for real in (problem.A, problem.x)
    )
    return Problem(A, x @ A.T, x)


def power_law(matrix: Tensor, decay: float, noise: float, seed: int) -> Problem:
    """The k-th largest entry is k to the minus `decay`."""
    generator = torch.Generator().manual_seed(seed + 1)
    m, n = matrix.shape
    draws = torch.randn(n + m, generator=generator, dtype=matrix.dtype)
    x = draws[:n].sign() * (torch.randperm(n, generator=generator) + 1.0) ** -decay
    return Problem(matrix, matrix @ x + noise * draws[n:], x)


MATRICES = {
    "Gaussian 100 x 400": lambda seed: tl.problems.gaussian_matrix(100, 400, seed=seed),
    "0/1 mask 100 x 256": lambda seed: (tl.problems.gaussian_matrix(100, 256, seed=seed) > 0) / 50.0**0.5,
    "DCT 64 x 512, F = 5": lambda seed: tl.problems.dct_matrix(64, 512, oversampling=5, seed=seed),
}
DECAYS_AND_NOISES = [(0.7, 0.02), (1.2, 0.0)]
