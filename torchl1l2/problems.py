"""Seeded synthetic problems, shared by the tests, training and the benchmarks.

Everything is drawn in float64 on the CPU from its own generator, so the global random state is left alone.
The default device plays no part, as not every device has float64.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .common.checks import check_integer, check_number

__all__ = ["Problem", "dct", "dct_matrix", "gaussian", "gaussian_matrix", "sparse_signals"]

Seed = int | torch.Generator


class Problem(NamedTuple):
    """`b = A x + noise`, with `A` of shape `(m, n)`, `b` of `(..., m)` and `x` of `(..., n)`."""

    A: Tensor
    b: Tensor
    x: Tensor


def gaussian_matrix(m: int, n: int, *, orthonormal_rows: bool = False, seed: Seed = 0) -> Tensor:
    """A Gaussian matrix with unit columns, or with orthonormal rows."""
    _check_size(m, n)
    matrix = _draw(torch.randn, (m, n), _generator(seed))
    if not orthonormal_rows:
        return matrix / matrix.norm(dim=0)
    if m > n:
        raise ValueError(f"orthonormal_rows needs m <= n, got m={m} and n={n}")
    return torch.linalg.qr(matrix.T).Q.T.contiguous()


def dct_matrix(m: int, n: int, *, oversampling: float = 1.0, seed: Seed = 0) -> Tensor:
    """An oversampled DCT: column j is `cos(2 pi w j / oversampling) / sqrt(m)`, with `w` uniform in [0, 1].

    `oversampling` is the paper's F: the larger it is, the more coherent neighbouring columns are.
    """
    _check_size(m, n)
    check_number(oversampling, "oversampling", positive=True)
    frequencies = _draw(torch.rand, (m, 1), _generator(seed))
    columns = torch.arange(1, n + 1, device=frequencies.device)
    return torch.cos(2 * math.pi * frequencies * columns / oversampling) / math.sqrt(m)


def sparse_signals(
    n: int, sparsity: int, *, decades: float | None = None, batch: int | None = None, seed: Seed = 0
) -> Tensor:
    """Signals `(n,)` or `(batch, n)` with `sparsity` non-zeros at random places.

    The non-zeros are standard normal or, given `decades` (the paper's D), have random signs and magnitudes
    log-uniform between 1 and `10^decades`.
    """
    check_integer(n, "n", at_least=1)
    check_integer(sparsity, "sparsity")
    if sparsity > n:
        raise ValueError(f"sparsity must be at most n={n}, got {sparsity}")
    generator = _generator(seed)
    shape = (n,) if batch is None else (batch, n)
    support = _draw(torch.rand, shape, generator).topk(sparsity).indices
    values = _draw(torch.randn, support.shape, generator)
    if decades is not None:
        check_number(decades, "decades")
        exponents = decades * _draw(torch.rand, support.shape, generator)
        values = values.sign() * 10**exponents
    return values.new_zeros(shape).scatter_(-1, support, values)


def gaussian(
    m: int,
    n: int,
    sparsity: int,
    *,
    noise: float = 0.0,
    orthonormal_rows: bool = False,
    batch: int | None = None,
    seed: Seed = 0,
) -> Problem:
    """A `gaussian_matrix`, standard normal non-zeros, and white noise of standard deviation `noise`."""
    generator = _generator(seed)
    A = gaussian_matrix(m, n, orthonormal_rows=orthonormal_rows, seed=generator)
    return _measure(A, sparse_signals(n, sparsity, batch=batch, seed=generator), noise, generator)


def dct(
    m: int,
    n: int,
    sparsity: int,
    *,
    oversampling: float = 1.0,
    decades: float = 1.0,
    noise: float = 0.0,
    batch: int | None = None,
    seed: Seed = 0,
) -> Problem:
    """A `dct_matrix`, non-zeros that span `decades`, and white noise of standard deviation `noise`."""
    generator = _generator(seed)
    A = dct_matrix(m, n, oversampling=oversampling, seed=generator)
    x = sparse_signals(n, sparsity, decades=decades, batch=batch, seed=generator)
    return _measure(A, x, noise, generator)


def _measure(A: Tensor, x: Tensor, noise: float, generator: torch.Generator) -> Problem:
    check_number(noise, "noise")
    clean = x @ A.T
    return Problem(A, clean + noise * _draw(torch.randn, clean.shape, generator), x)


def _draw(distribution: Callable[..., Tensor], shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return distribution(shape, generator=generator, dtype=torch.float64, device=generator.device)


def _check_size(m: int, n: int) -> None:
    check_integer(m, "m", at_least=1)
    check_integer(n, "n", at_least=1)


def _generator(seed: Seed) -> torch.Generator:
    return seed if isinstance(seed, torch.Generator) else torch.Generator().manual_seed(int(seed))
