"""Fits of at most k terms on the CPU: hands a batch to the kernel of exchanges."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.sensing import MatrixSensing
from ..fit import Fit
from ..terms import Terms, TermsTask

_LARGEST_GRAM = 2**25  # entries: 256 MB
_GRAM_SPEEDUP = 2  # of one matrix product, over computing its rows one by one
_OVERLAPS_AT_ONCE = 2**18  # entries of A^H b: 2 MB, which the kernel then finds in a cache


def terms_with_numba(task: TermsTask, seeds: Tensor) -> Terms:
    from ._exchanges import Scratch, terms_batch
    from ._gram_rows import new_gram_rows
    from ._runtime import Array, run_threaded, to_array, to_columns, to_matrices
    from ._tableau import new_tableau

    fitting, system, count = task.fitting, task.fitting.system, len(seeds)
    assert isinstance(system.sensing, MatrixSensing)
    sensing, m, n, width = system.sensing.double, system.m, system.n, task.width(seeds.shape[-1])
    matrices, scales, b = to_matrices(sensing.contiguous), sensing.column_scale.numpy(), to_array(system.b)
    dtype, gram = matrices.dtype, None
    is_repaid = count * task.terms * _GRAM_SPEEDUP >= n
    if sensing.is_shared and is_repaid and n * n <= _LARGEST_GRAM:
        assert isinstance(sensing.unit, MatrixSensing)
        gram = to_array(sensing.unit.gram)

    def workspace(watch: Array) -> tuple[Any, ...]:
        (best, banned), (value, gradient) = np.empty((2, width), np.int64), np.empty((2, width), dtype)
        work = Scratch(best, banned, np.empty((task.terms, m), dtype), np.empty(m, dtype), value, gradient)
        return new_tableau(n, width, dtype, watch), new_gram_rows(m, n, gram, dtype, watch), work

    goals = to_columns(count, fitting.noise_energy, task.least_gain)
    shape, planted = (count, max(1, task.terms)), np.ascontiguousarray(seeds.numpy())
    fields = [np.full(shape, -1), np.zeros(shape, dtype), np.zeros(shape), np.zeros((count, 4))]
    exchanges = task.exchanges(seeds.shape[-1] == 0), task.exchanges(False)
    size = max(1, _OVERLAPS_AT_ONCE // n) * torch.get_num_threads()
    for first in range(0, count, size):
        part = slice(first, first + size)
        own = slice(None) if sensing.is_shared else part
        run_threaded(
            terms_batch, len(b[part]), workspace,
            matrices[own], scales[own], b[part], _overlaps(matrices[own], b[part]), goals[part],
            task.least_pivot, fitting.rounding, fitting.groups.nonnegative, task.terms, exchanges,
            np.array(task.moves, np.int64), planted[part], *(field[part] for field in fields),
        )  # fmt: skip
    column, value, variance, scalars = fields
    if sensing.dtype != system.b.dtype:
        value = value.astype(system.b.numpy(force=True).dtype)
        variance, scalars = variance.astype(np.float32), scalars.astype(np.float32)
    *fit, next_gain = map(torch.from_numpy, (column, value, variance, *scalars.T[..., None]))
    return Terms(Fit(*fit), next_gain)


def _overlaps(matrices: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`A^H b`, by torch, so that it keeps to torch's number of threads."""
    rows = b.conj() if len(matrices) == 1 else b.conj()[:, None]
    product = torch.from_numpy(rows) @ torch.from_numpy(matrices[0] if len(matrices) == 1 else matrices)
    return product.numpy().reshape(len(b), -1).conj()
