"""Sparse fits on the CPU: hands a batch to the stepwise kernel."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...core.sensing import MatrixSensing
from ..fit import Fit, FitTask, capacity, probes, smallness, work

_LARGEST_STEPWISE = 2**26  # work beyond which columns enter in blocks, even from seeds
_ROWS_PER_BLOCK_COLUMN = 10  # so about five passes over A fill a fit
_LARGEST_GRAM = 2**22  # entries: 32 MB
_COLUMNS_PER_FIT = 64  # a fit takes some 12 passes over A, and the Gram matrix as long as one for 5 columns


def fit_with_numba(task: FitTask, seeds: Tensor, patience: Sequence[float]) -> Fit:
    from ._least_squares import workspace
    from ._runtime import run_threaded, to_array, to_matrices
    from ._stepwise import fit_batch

    system, count, chains, planted = task.system, len(seeds), len(patience), seeds.shape[-1]
    assert isinstance(system.sensing, MatrixSensing)
    sensing, m, n, width = system.sensing.double, system.m, system.n, capacity(system)
    is_stepwise = smallness(system) == 1 or (planted > 0 and work(system) <= _LARGEST_STEPWISE)
    block = 1 if is_stepwise else max(2, m // _ROWS_PER_BLOCK_COLUMN)
    matrices = to_matrices(sensing.matrix)
    gram = matrices[0, :0]
    # A search, which has several chains, comes back many times.
    repaid = chains > 1 or count * _COLUMNS_PER_FIT >= n
    if is_stepwise and repaid and sensing.is_shared and n * n <= _LARGEST_GRAM:
        gram = sensing.gram.numpy(force=True)

    goals = np.empty((count, 3))
    goals[:, :1], goals[:, 1:2], goals[:, 2] = task.rank.numpy(), task.noise_energy.numpy(), task.threshold
    shape = (count * chains, width)
    column, value, variance = np.full(shape, -1), np.zeros(shape, matrices.dtype), np.zeros(shape)
    fields = (column, value, variance, *np.zeros((3, count * chains, 1)))
    run_threaded(
        fit_batch, count * chains, lambda watch: workspace(m, n, width, block, matrices.dtype, watch),
        matrices, gram, sensing.column_scale.numpy(),
        to_array(system.b), goals, task.rounding,
        probes(m, sensing.dtype, task.rounding, sensing.device).numpy(), task.groups.nonnegative, block,
        np.array(patience, np.float64), np.ascontiguousarray(seeds.numpy()).reshape(count * chains, planted),
        *fields,
    )  # fmt: skip
    if sensing.dtype != system.b.dtype:
        fields = (column, value.astype(system.b.numpy(force=True).dtype), *map(np.float32, fields[2:]))
    return Fit(*(torch.from_numpy(field.reshape(*seeds.shape[:-1], field.shape[-1])) for field in fields))
