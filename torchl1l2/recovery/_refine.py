"""Turn seed columns into a sparse fit, with whichever engine and method suit the problem."""

from torch import Tensor

from ..core.batching import concatenate, take
from ._fit import Fit, Target, is_cheap, work
from ._stagewise import refine_stagewise
from ._stepwise import refine_stepwise

_LARGEST_STEPWISE = 2**31  # work beyond which tensor operations cannot afford a pass over A per column


def refine(target: Target, seeds: Tensor, persist: list[bool]) -> Fit:
    """Grow a support from each list of `seeds`, `(count, chains, width)` padded with -1, and prune it.

    Growth stops once no column is significant, unless its chain is to `persist`: on exact data the residual
    often collapses only when the last true column arrives. Cheap problems always persist.
    """
    system = target.system
    persist = [flag or is_cheap(system) for flag in persist]
    if target.numba:
        from ._numba_fit import refine_with_numba

        return refine_with_numba(target, seeds, persist)
    if system.matrix is None or work(system) > _LARGEST_STEPWISE:
        return refine_stagewise(target, seeds)
    chunks = system.chunks(seeds.shape[1] * max(system.n, target.capacity * system.m // 32))
    return concatenate([refine_stepwise(take(target, rows), seeds[rows], persist) for rows in chunks])
