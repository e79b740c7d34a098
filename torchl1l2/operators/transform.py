"""The base of the operators that are computed, not stored."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..common.checks import broadcast_batches
from ..common.tensors import in_precision
from ._base import Operator
from .vectors import as_vectors


class Transform(Operator):
    """An operator that follows the precision of its input.

    A subclass maps non-empty batches `(batch, length)` of at least single precision, which are complex if
    and only if the operator is. One that has a `batch_shape` is also given `batch`, which those rows flatten.
    """

    def forward(self, x: Tensor) -> Tensor:
        return self._map(self._forward, as_vectors(x, "x", self.shape), self.shape[0])

    def adjoint(self, y: Tensor) -> Tensor:
        return self._map(self._adjoint, as_vectors(y, "y", self.shape), self.shape[1])

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _map(self, function: Callable[..., Tensor], vectors: Tensor, length: int) -> Tensor:
        if self.batch_shape:
            vectors = vectors.expand(*broadcast_batches(self.batch_shape, tuple(vectors.shape[:-1])), -1)
            function = partial(function, batch=tuple(vectors.shape[:-1]))
        batch = vectors.shape[:-1]
        dtype = torch.promote_types(vectors.dtype, torch.complex64 if self.is_complex else torch.float32)
        rows = vectors.reshape(math.prod(batch), vectors.shape[-1]).to(dtype)
        if 0 in batch:  # FFT libraries refuse an empty batch
            result = rows[:, :1].repeat(1, length)
        elif rows.is_complex() and not self.is_complex:
            result = torch.complex(*function(torch.cat([rows.real, rows.imag])).chunk(2))
        else:
            result = function(rows)
        return in_precision(result, vectors.dtype).reshape(*batch, length)

    def _check(self, like: Tensor) -> None:
        """A built-in transform is right by construction."""


def for_each_row(value: Tensor, axes: int, batch: tuple[int, ...], rows: Tensor) -> Tensor:
    """A value with so many `axes` for each problem, as one for each of a `Transform`'s rows."""
    if not batch:
        return value
    sizes = value.shape[-axes:]
    copies = len(rows) // math.prod(batch)  # two for the real and the imaginary parts
    return value.expand(copies, *batch, *sizes).reshape(-1, *sizes)
