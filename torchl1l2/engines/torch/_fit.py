"""Sparse fits in tensor operations, by whichever method suits the problem."""

from torch import Tensor

from ...core.batching import concatenate, take
from ..fit import Fit, FitTask, capacity, work
from ._stagewise import fit_stagewise
from ._stepwise import fit_stepwise

_LARGEST_STEPWISE = 2**31  # work beyond which tensor operations cannot afford a pass over A per column
_BASES_PER_CHUNK = 32  # orthonormal bases may take this many times the memory of a chunk of signals


def fit_with_torch(task: FitTask, seeds: Tensor, patience: float) -> Fit:
    system = task.system
    if system.matrix is None or work(system) > _LARGEST_STEPWISE:
        return fit_stagewise(task, seeds)
    task = task._replace(system=system.with_unit_columns())
    chunks = system.chunks(capacity(system) * system.m // _BASES_PER_CHUNK)
    return concatenate([fit_stepwise(take(task, chunk), seeds[chunk], patience) for chunk in chunks])
