"""Exact measurements of sparse signals, by operators that are too large to form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

import torchl1l2 as tl
from torchl1l2.operators import DCT, FFT, Convolution, Functions, Mask, Operator


class Instance(NamedTuple):
    A: Operator
    b: Tensor
    x: Tensor
    nonnegative: bool = False


def _normal(shape: tuple[int, ...], seed: int, dtype: torch.dtype = torch.float64) -> Tensor:
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def _exact(A: Operator | Tensor, sparsity: int, seed: int, decades: float | None = None) -> Instance:
    """Behind a pair of functions, which say nothing of A."""
    A = tl.operators.as_operator(A)
    x = tl.problems.sparse_signals(A.shape[1], sparsity, decades=decades, seed=seed + 1)
    x = x * _normal(x.shape, seed + 2, torch.complex128).sgn() if A.is_complex else x
    return Instance(Functions(A.forward, A.adjoint, A.shape, is_complex=A.is_complex), A(x), x)


def _with_lengths(A: Operator, lengths: Tensor) -> Operator:
    return Functions(lambda x: A(x * lengths), lambda y: A.adjoint(y) * lengths, A.shape)


def _rows(n: int, m: int, seed: int) -> Tensor:
    return _normal((n,), seed + 3).argsort()[:m]


def _random(n: int, seed: int) -> Operator:
    """A Gaussian matrix or, where that would not fit in memory, a partial DCT with rows of random lengths."""
    if n <= 8192:
        return tl.operators.Dense(tl.problems.gaussian_matrix(n // 3, n, seed=seed))
    return _with_lengths(DCT(n, _rows(n, n // 3, seed)).H, (0.4 * _normal((n // 3,), seed)).exp()).H


def _uneven(n: int, seed: int) -> Instance:
    lengths = 10 ** (3 * _normal((n,), seed + 4).erf())
    return _exact(_with_lengths(_random(n, seed), lengths), n // 15, seed)


def _zero_columns(n: int, seed: int) -> Instance:
    present = _normal((n,), seed + 4) > -0.5
    A, b, x, _ = _exact(_with_lengths(_random(n, seed), present), n // 8, seed)
    return Instance(A, b, x * present)


def _nonnegative(n: int, seed: int) -> Instance:
    A, _, x, _ = _exact(_random(n, seed), n // 7, seed)
    return Instance(A, A(x.abs()), x.abs(), nonnegative=True)


def _masks(n: int, seed: int) -> Instance:
    """Shifts of one pattern of zeros and ones."""
    pattern = torch.fft.rfft((_normal((n,), seed) > 0).double())
    shifts = Functions(
        lambda x: torch.fft.irfft(torch.fft.rfft(x) * pattern, n),
        lambda y: torch.fft.irfft(torch.fft.rfft(y) * pattern.conj(), n),
        (n, n),
    )
    return _exact(Mask(n, _rows(n, n // 3, seed)) @ shifts, n // 12, seed)


def _sparse(n: int, seed: int) -> Instance:
    rng, entries = np.random.default_rng(seed), 12 * n
    places = rng.integers(n // 3, size=entries), np.arange(entries) % n
    return _exact(scipy.sparse.csr_array((rng.standard_normal(entries), places)), n // 15, seed)


def _two_bases(n: int, seed: int) -> Instance:
    cosine, m = DCT(n // 2), n // 2
    A = Functions(
        lambda x: cosine(x[..., :m]) + x[..., m:], lambda y: torch.cat([cosine.adjoint(y), y], -1), (m, n)
    )
    return _exact(A, n // 6, seed)


def _oversampled(n: int, seed: int) -> Instance:
    """The frequencies lie in the lowest fifth of a DCT. There are few of them, so n is doubled."""
    return _exact(DCT(2 * n, _rows(2 * n // 5, n // 8, seed)), min(n // 50, 500), seed, decades=3)


def _running_sum(n: int, seed: int) -> Instance:
    A = Functions(lambda x: x.cumsum(-1), lambda y: y.flip(-1).cumsum(-1).flip(-1), (n, n))
    return _exact(A, min(n // 25, 500), seed)


def _spikes(n: int, seed: int) -> Instance:
    kernel = (-(torch.arange(-15.0, 16, dtype=torch.float64) ** 2) / 18).exp()
    return _exact(Convolution(n, kernel, mode="circular"), min(n // 40, 500), seed, decades=1)


EXACT: dict[str, Callable[[int, int], Instance]] = {
    "random": lambda n, seed: _exact(_random(n, seed), n // 8, seed),
    "lengths over six decades": _uneven,
    "zero columns": _zero_columns,
    "nonnegative": _nonnegative,
    "complex": lambda n, seed: _exact(FFT(n, _rows(n, n // 3, seed)), n // 7, seed),
    "0/1 masks": _masks,
    "sparse matrix": _sparse,
    "two bases": _two_bases,
    "oversampled DCT": _oversampled,
    "running sum": _running_sum,
    "spike deconvolution": _spikes,
}
