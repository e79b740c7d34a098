"""Arithmetic on a sparse matrix's entries. It adds in a fixed order, and never holds batch x entries."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag
from torch.utils.weak import WeakTensorKeyDictionary

from ..common.tensors import in_precision, real_dtype
from ..common.torch_internals import is_batched, is_making_fx

_CHUNK_TERMS = 2**20  # held at once: 4 MB in float32, which is still enough to keep a GPU busy


class _ByColumn(NamedTuple):
    order: Tensor
    rows: Tensor
    starts: Tensor


# From indices to their version and `_ByColumn`: a sort passes over the entries more often than a product.
_sorted = WeakTensorKeyDictionary()


def run_starts(ascending: Tensor, count: int) -> Tensor:
    """Where each of 0 to `count` begins among ascending indices."""
    return torch.searchsorted(ascending.contiguous(), torch.arange(count + 1, device=ascending.device))


def multiply(
    vectors: Tensor, values: Tensor, indices: Tensor, row_starts: Tensor, n: int, adjoint: bool
) -> Tensor:
    """`A x` or `A^H y` for each row of `vectors`, whose dtype is no lower than that of `values`."""
    m = row_starts.shape[0] - 1
    if vectors.numel() == 0 or values.numel() == 0:
        return vectors.new_zeros(vectors.shape[0], n if adjoint else m)
    if _suits_numpy(values) and _suits_numpy(vectors):
        from scipy.sparse import csr_array

        parts = tuple(part.numpy(force=True) for part in (values, indices[1], row_starts))
        matrix, rows = csr_array(parts, (m, n)), vectors.numpy(force=True)
        result = (matrix.T @ rows.T.conj()).T.conj() if adjoint else (matrix @ rows.T).T
        return torch.from_numpy(np.ascontiguousarray(result, rows.dtype))
    values = in_precision(values, vectors.dtype)
    if not adjoint:
        return _weighted_sums(vectors, values, indices[1], row_starts)
    order, sources, starts = _by_column(indices, n)
    return _weighted_sums(vectors, values[order].conj(), sources, starts)


def sample(left: Tensor, right: Tensor, indices: Tensor) -> Tensor:
    """The entries of `left^T conj(right)` at `indices`, for `(count, m)` and `(count, n)`."""
    chunks = indices.split(max(_CHUNK_TERMS // max(left.shape[0], 1), 1), -1)
    left, right = left.T.contiguous(), right.T.conj().resolve_conj().contiguous()
    return torch.cat([(left[rows] * right[columns]).sum(-1) for rows, columns in chunks])


def _is_plain(tensor: Tensor) -> bool:
    """Whether it has values of its own, and no graph is being captured."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor) in (Tensor, nn.Parameter)
        and not is_batched(tensor)
        and not is_making_fx()
    )


def _suits_numpy(tensor: Tensor) -> bool:
    return _is_plain(tensor) and tensor.is_cpu and real_dtype(tensor.dtype) in (torch.float32, torch.float64)


def _by_column(indices: Tensor, n: int) -> _ByColumn:
    has_version = _is_plain(indices) and not indices.is_inference()
    if has_version and indices in _sorted and _sorted[indices][0] == (indices._version, n):
        return _sorted[indices][1]
    columns, order = indices[1].sort(stable=True)
    found = _ByColumn(order, indices[0][order], run_starts(columns, n))
    if has_version and _is_plain(order):
        _sorted[indices] = (indices._version, n), found
    return found


def _weighted_sums(vectors: Tensor, values: Tensor, sources: Tensor, starts: Tensor) -> Tensor:
    """Sum `value * vector[source]` over each run of entries."""
    table = vectors.T.resolve_conj().contiguous()
    if not table.dtype.is_complex:
        return _bags(table, values, sources, starts).T.contiguous()
    table = torch.view_as_real(table).reshape(table.shape[0], -1)

    def times(part: Tensor) -> Tensor:
        pairs = _bags(table, part, sources, starts)
        return torch.complex(pairs[:, 0::2], pairs[:, 1::2])

    result = times(values.real) + 1j * times(values.imag) if values.dtype.is_complex else times(values)
    return result.T.contiguous()


def _bags(table: Tensor, weights: Tensor, sources: Tensor, starts: Tensor) -> Tensor:
    """One GPU thread makes each sum. `scatter_add` and `index_add` add in whatever order threads arrive."""
    weights = weights.resolve_neg().contiguous()
    try:
        return embedding_bag(sources, table, starts[:-1], mode="sum", per_sample_weights=weights)
    except NotImplementedError:  # MPS, in an older torch
        if table.is_cpu:
            raise
        return _bags(table.cpu(), weights.cpu(), sources.cpu(), starts.cpu()).to(table.device)
