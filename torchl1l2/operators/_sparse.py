"""A sparse matrix."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.checks import check_finite
from ..common.tensors import as_tensor
from ._base import Operator
from ._sparse_kernels import run_starts
from ._sparse_product import sparse_product
from .band import Band
from .vectors import as_vectors


class Sparse(Operator):
    """A sparse matrix. Products promote dtypes as torch does.

    Args:
        matrix: `(m, n)`: a sparse tensor of any layout, or a SciPy sparse matrix or array. Gradients reach a
            tensor that requires them, on its stored entries.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.operators.Sparse(2 * torch.eye(2).to_sparse())(torch.tensor([1.0, 2.0]))
        tensor([2., 4.])
    """

    matrix: Tensor | None
    indices: Tensor
    values: Tensor
    row_starts: Tensor

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise TypeError(
                f"A must be a sparse tensor or a SciPy sparse matrix, got {type(matrix).__name__}"
            )
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"a sparse A must have shape (m, n) with m, n >= 1, got {tuple(matrix.shape)}")
        indices, values = _entries(matrix)
        super().__init__(tuple(matrix.shape), is_complex=values.is_complex())
        if getattr(matrix, "requires_grad", False):
            self._hold("matrix", matrix)
        else:
            # Plain tensors can be copied, compiled and moved to any device, which sparse ones cannot.
            self.matrix = None
            with torch.inference_mode(False):  # or no later backward pass could use them
                self.register_buffer("indices", indices.clone())
                self.register_buffer("values", values.clone())
                self.register_buffer("row_starts", run_starts(indices[0], self.shape[0]))

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(as_vectors(x, "x", self.shape), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(as_vectors(y, "y", self.shape), adjoint=True)

    def to_dense(
        self, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
    ) -> Tensor:
        (rows, columns), values = self._stored()
        if dtype is not None:
            values = values.to(torch.promote_types(dtype, torch.complex64) if self.is_complex else dtype)
        return values.new_zeros(self.shape).index_put((rows, columns), values).to(device=device)

    def _multiply(self, vectors: Tensor, adjoint: bool) -> Tensor:
        indices, values = self._stored()
        row_starts = self.row_starts if self.matrix is None else run_starts(indices[0], self.shape[0])
        batch, dtype = vectors.shape[:-1], torch.promote_types(vectors.dtype, values.dtype)
        rows = vectors.reshape(math.prod(batch), vectors.shape[-1]).to(dtype)
        result = sparse_product(rows, values, indices, row_starts, self.shape[1], adjoint)
        return result.reshape(*batch, result.shape[-1])

    def _stored(self) -> tuple[Tensor, Tensor]:
        return (self.indices, self.values) if self.matrix is None else _entries(self.matrix)

    def _band(self) -> Band | None:
        indices, values = self._stored()
        rows, columns = indices.numpy()
        return Band.of_entries(rows, columns, values.detach().double().numpy(), self.shape)

    def _check(self, like: Tensor) -> None:
        values = self._stored()[1]
        if not values.is_meta:
            check_finite(values, "A")


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    # Whoever holds a SciPy matrix has imported SciPy; the others need not wait for it.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _entries(matrix: Any) -> tuple[Tensor, Tensor]:
    """The distinct indices `(2, entries)`, sorted by row, and their values."""
    if not isinstance(matrix, Tensor):
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        matrix = matrix.tocoo(copy=False)
        return torch.from_numpy(np.array([matrix.row, matrix.col], np.int64)), as_tensor(matrix.data, "A")
    if matrix.dense_dim():
        matrix = matrix.to_dense()
    matrix = (matrix if matrix.is_sparse else matrix.to_sparse()).coalesce()
    return matrix.indices(), as_tensor(matrix.values(), "A")
