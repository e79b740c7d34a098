"""Sparse fits on the CPU: hands a batch to the stepwise kernel."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..core.entry import check_matrix
from ..core.system import System
from ..engines.numba._least_squares import workspace
from ..engines.numba._runtime import Array, run_threaded, to_array
from ..engines.numba._stepwise import invert_column_norms, refine_batch
from ._clearance import probes, required_clearance, required_spare
from ._fit import LOOKAHEAD, Fit, Target, is_cheap, largest_support, significance_threshold, work

_LARGEST_STEPWISE = 2**26  # work beyond which columns enter in blocks, even in a search
_CHUNK = 2048


def refine_with_numba(target: Target, seeds: Tensor, persist: list[bool]) -> Fit:
    system = target.system
    fields = _refine(
        system,
        _matrices(system),
        to_array(target.scale[:1] if system.is_shared else target.scale),
        to_array(system.b),
        to_array(target.rows),
        to_array(target.noise_energy),
        target.rounding,
        target.nonnegative,
        seeds.flatten(0, 1).contiguous().numpy(),
        persist,
    )
    column, *rest = (torch.from_numpy(field.reshape(*seeds.shape[:2], -1)) for field in fields)
    return Fit(column, *(field.to(system.b.dtype) for field in rest))


def exact_first_fits(
    system: System, wanted: Array | None, rounding: float, nonnegative: bool, on_done: Callable[[int], object]
) -> tuple[tuple[Array, Array, Array], Array]:
    """The pipeline's first stage in NumPy, for the `wanted` problems (by default all).

    An easy problem takes a fraction of a millisecond, less than a few dozen tensor operations would add.
    Returns x, exact and the residual norm, valid where exact, and the inverse column norms.
    """
    matrices, count = _matrices(system), len(system)
    scale = np.empty((len(matrices), system.n))
    if not invert_column_norms(matrices, scale):
        check_matrix(system, torch.zeros(1))
    x, exact, residual_norm = np.zeros((count, system.n)), np.zeros((count, 1), bool), np.zeros((count, 1))
    least_spare = required_spare(rounding, significance_threshold(system))
    for first in range(0, count, _CHUNK):
        rows = slice(first, first + _CHUNK)
        if wanted is not None and not wanted[rows].any():
            continue
        b = to_array(system.b if count <= _CHUNK else system.b[rows])
        length = np.maximum(np.hypot.reduce(b, axis=-1, keepdims=True, initial=0), 1e-300)
        own = slice(None) if system.is_shared else rows
        column, value, _, energy, clearance, spare = _refine(
            system,
            matrices[own],
            scale[own],
            b / length,
            system.m,
            rounding**2,
            rounding,
            nonnegative,
            np.empty((len(b), 0), np.int64),
            [is_cheap(system)],
        )
        row, place = value.nonzero()
        x[rows][row, column[row, place]] = value[row, place] * length[row, 0]
        x[rows] *= scale[own]
        exact[rows] = (clearance > required_clearance(rounding)) & (spare > least_spare)
        residual_norm[rows] = np.sqrt(energy) * length
        if wanted is not None:
            exact[rows] &= wanted[rows, None]
        on_done(int(exact[rows].sum()))
    return (x, exact, residual_norm), scale


def _matrices(system: System) -> Array:
    assert system.matrix is not None
    return to_array(system.matrix).reshape(-1, system.m, system.n)


def _refine(
    system: System,
    matrices: Array,
    scale: Array,
    b: Array,
    rows: Array | int,
    noise_energy: Array | float,
    rounding: float,
    nonnegative: bool,
    seeds: Array,
    persist: list[bool],
) -> tuple[Array, ...]:
    m, n, capacity = system.m, system.n, largest_support(system)
    searching = seeds.shape[1] > 0
    block = 1 if is_cheap(system) or (searching and work(system) <= _LARGEST_STEPWISE) else max(2, m // 10)
    goals = np.empty((len(b), 3))
    goals[:, :1], goals[:, 1:2], goals[:, 2] = rows, noise_energy, significance_threshold(system)
    shape = (len(seeds), capacity)
    fields = (np.full(shape, -1), *np.zeros((2, *shape)), *np.zeros((3, len(seeds), 1)))
    run_threaded(
        refine_batch,
        len(seeds),
        lambda: workspace(m, n, capacity, block),
        matrices,
        scale,
        b,
        goals,
        rounding,
        probes(m, torch.float64, rounding, system.b.device).numpy(),
        nonnegative,
        block,
        LOOKAHEAD * np.array(persist),
        seeds,
        *fields,
    )
    return fields
