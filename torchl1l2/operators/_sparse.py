"""A sparse matrix."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.checks import check_finite
from ..common.tensors import as_tensor, real_dtype
from ._base import Operator
from ._numpy_product import NumpyProduct
from ._vectors import as_vectors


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
            self.register_buffer("indices", indices.clone())
            self.register_buffer("values", values.clone())
            all_rows = torch.arange(self.shape[0] + 1, device=indices.device)
            self.register_buffer("row_starts", torch.searchsorted(indices[0].contiguous(), all_rows))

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
        (rows, columns), values = self._stored()
        # SciPy is several times faster, where no gradient has to reach the matrix.
        constant = self.matrix is None and not values.requires_grad
        if constant and _suits_numpy(values) and _suits_numpy(vectors):
            vectors = vectors.to(torch.promote_types(vectors.dtype, values.dtype))
            return NumpyProduct.apply(vectors, self._multiply_in_scipy, self.shape, adjoint)
        if adjoint:
            return _times(vectors, values.conj(), columns, rows, self.shape[1])
        return _times(vectors, values, rows, columns, self.shape[0])

    def _multiply_in_scipy(self, rows: np.ndarray, adjoint: bool) -> np.ndarray:
        from scipy.sparse import csr_array

        parts = (self.values, self.indices[1], self.row_starts)
        matrix = csr_array(tuple(part.numpy(force=True) for part in parts), self.shape)
        return (matrix.T @ rows.T.conj()).T.conj() if adjoint else (matrix @ rows.T).T

    def _stored(self) -> tuple[Tensor, Tensor]:
        return (self.indices, self.values) if self.matrix is None else _entries(self.matrix)

    def _check(self, like: Tensor) -> None:
        values = self._stored()[1]
        if not values.is_meta:
            check_finite(values, "A")


def is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    # Whoever holds a SciPy matrix has imported SciPy; the others need not wait for it.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def _suits_numpy(tensor: Tensor) -> bool:
    plain = not torch.compiler.is_compiling() and type(tensor) is Tensor
    return plain and tensor.is_cpu and real_dtype(tensor.dtype) in (torch.float32, torch.float64)


def _entries(matrix: Any) -> tuple[Tensor, Tensor]:
    """The distinct indices `(2, entries)`, sorted by row, and their values."""
    if not isinstance(matrix, Tensor):
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        matrix = matrix.tocoo()
        return torch.from_numpy(np.stack([matrix.row, matrix.col]).astype(np.int64)), as_tensor(
            matrix.data, "A"
        )
    if matrix.dense_dim():
        matrix = matrix.to_dense()
    matrix = (matrix if matrix.is_sparse else matrix.to_sparse()).coalesce()
    return matrix.indices(), as_tensor(matrix.values(), "A")


def _times(vectors: Tensor, values: Tensor, targets: Tensor, sources: Tensor, length: int) -> Tensor:
    """`result[target] += value * vector[source]` over the stored entries."""
    batch = vectors.shape[:-1]
    rows = vectors.reshape(math.prod(batch), vectors.shape[-1])
    terms = rows.gather(1, sources.expand(len(rows), -1)) * values
    result = terms.new_zeros(len(rows), length).scatter_add_(1, targets.expand_as(terms), terms)
    return result.reshape(*batch, length)
