"""What the operators share in handling their input."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..common.checks import check_integer, check_last_axis
from ..common.tensors import as_tensor, real_dtype
from ._base import Operator


def as_vectors(value: Any, name: str, shape: tuple[int, int]) -> Tensor:
    """The argument `"x"` of a forward or `"y"` of an adjoint, as a tensor that fits the operator's shape."""
    vectors = as_tensor(value, name)
    check_last_axis(vectors, shape[1] if name == "x" else shape[0], name, shape)
    return vectors


def as_grid(shape: Any) -> tuple[int, ...]:
    """The shape of a signal or an image."""
    grid = tuple(shape) if isinstance(shape, (tuple, list)) else (shape,)
    if len(grid) not in (1, 2):
        raise ValueError(f"shape must be a length or a pair (height, width), got {shape}")
    for size in grid:
        check_integer(size, "each size in shape", at_least=1)
    return tuple(int(size) for size in grid)


def in_precision(value: Tensor, dtype: torch.dtype) -> Tensor:
    """`value` at the precision of `dtype`, still real or complex."""
    dtype = real_dtype(dtype)
    return value.to(torch.promote_types(dtype, torch.complex64) if value.is_complex() else dtype)


class Transform(Operator):
    """An operator that follows the precision of its input.

    A subclass maps non-empty batches `(batch, length)` of at least single precision, which are complex if
    and only if the operator is.
    """

    def forward(self, x: Tensor) -> Tensor:
        return self._map(self._forward, as_vectors(x, "x", self.shape), self.shape[0])

    def adjoint(self, y: Tensor) -> Tensor:
        return self._map(self._adjoint, as_vectors(y, "y", self.shape), self.shape[1])

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _map(self, function: Callable[[Tensor], Tensor], vectors: Tensor, length: int) -> Tensor:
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
