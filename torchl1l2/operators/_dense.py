"""An explicit matrix."""

from typing import Any

import torch
from torch import Tensor

from ..common.checks import check_finite
from ..common.tensors import as_tensor
from ._base import Operator
from ._norm import estimate_norm, matrix_norm
from .vectors import as_vectors

_LARGEST_GRAM = 1024  # beyond this, an eigendecomposition costs far more than Lanczos iteration


class Dense(Operator):
    """An explicit matrix. Products promote dtypes as torch does.

    Args:
        matrix: `(m, n)`, or `(..., m, n)` for one matrix per problem. An `nn.Parameter` stays a parameter;
            any other tensor becomes a buffer.
    """

    matrix: Tensor

    _batched = ("matrix",)

    def __init__(self, matrix: Any) -> None:
        matrix = as_tensor(matrix, "A")
        if matrix.layout != torch.strided:
            raise TypeError(f"A must be a dense tensor, got layout {matrix.layout}: use Sparse")
        if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
            raise ValueError(f"A must have shape (..., m, n) with m, n >= 1, got {tuple(matrix.shape)}")
        super().__init__((matrix.shape[-2], matrix.shape[-1]), is_complex=matrix.is_complex())
        self._hold("matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        return _times(as_vectors(x, "x", self.shape), self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        y = as_vectors(y, "y", self.shape)
        if not self.matrix.is_complex():
            return _times(y, self.matrix)
        return _times(y.conj(), self.matrix).conj().resolve_conj()  # a conjugated matrix would be copied

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape[:-2])

    @property
    def dtype(self) -> torch.dtype:
        return self.matrix.dtype

    @property
    def device(self) -> torch.device:
        return self.matrix.device

    def norm(self) -> Tensor:
        if min(self.shape) <= _LARGEST_GRAM:
            return matrix_norm(self.matrix)
        return estimate_norm(self, self.device)

    def to_dense(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> Tensor:
        if dtype is not None and self.is_complex:
            dtype = torch.promote_types(dtype, torch.complex64)
        return self.matrix.to(device=device, dtype=dtype)

    def _check(self, like: Tensor) -> None:
        if not self.matrix.is_meta:
            check_finite(self.matrix, "A")


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    if rows.dtype != matrix.dtype:
        dtype = torch.promote_types(rows.dtype, matrix.dtype)
        rows, matrix = rows.to(dtype), matrix.to(dtype)
    if matrix.ndim == 2:
        return rows @ matrix
    if rows.ndim < matrix.ndim:
        return (rows.unsqueeze(-2) @ matrix).squeeze(-2)
    return torch.einsum("...i,...ij->...j", rows, matrix)  # matmul would copy the matrices for each extra row
