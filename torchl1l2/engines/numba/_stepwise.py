"""Stepwise least squares: grow a support from seed columns, prune it back, and check an exact fit."""

import math

from ._growth import IMITATED, INDEPENDENT, grow, list_imitated
from ._least_squares import Goal, Scratch, refit
from ._pruning import prune, restore
from ._runtime import Array, inlined, kernel
from ._support import Support
from ._vectors import assign, correlate


# The least and the mean squared distance of a column from the span of S: see `recovery/_clearance.py`
@inlined
def _clearance(
    A: Array, scale: Array, probes: Array, support: Support, size: int, work: Scratch
) -> tuple[float, float]:
    distance, nearest = work.novelty, 1.0
    assign(distance, 0.0, scale, len(scale))
    for i in range(size):
        nearest, distance[support.column[i]] = min(nearest, 1 / work.variance[i]), -math.inf
    for probe in range(len(probes)):
        assign(support.value, 0.0, work.variance, size)
        refit(support, size, probes[probe], work)
        refit(support, size, probes[probe], work)
        correlate(work.score, A, work.residual)
        for j in range(len(scale)):
            distance[j] += (work.score[j] * scale[j]) ** 2 / len(probes)
    total, count = 0.0, 0
    for j in range(len(scale)):
        if scale[j] > 0 and distance[j] >= 0:
            nearest, total, count = min(nearest, distance[j]), total + distance[j], count + 1
    return nearest, total / count if count else 1.0


@kernel
def refine_batch(
    first: int,
    last: int,
    support: Support,
    work: Scratch,
    matrices: Array,
    scales: Array,
    measurements: Array,
    goals: Array,
    rounding: float,
    probes: Array,
    nonnegative: bool,
    block: int,
    lookaheads: Array,
    seeds: Array,
    ranked: Array,
    values: Array,
    variances: Array,
    energies: Array,
    clearances: Array,
    spares: Array,
) -> None:
    """Refine the seed lists `first` to `last`; each problem has the same number of consecutive ones.

    A row of `goals` holds the first three fields of a `Goal`. The last six arrays receive the fields of a
    `Fit`.
    """
    for chain in range(first, last):
        row = chain // (len(seeds) // len(measurements))
        A, scale, b = matrices[row % len(matrices)], scales[row % len(scales)], measurements[row]
        goal = Goal(goals[row, 0], goals[row, 1], goals[row, 2], nonnegative)
        planted = seeds[chain]
        for is_retry in range(2):
            size = grow(A, scale, b, planted, support, work, goal, block, lookaheads[chain % len(lookaheads)])
            energy = refit(support, size, b, work)
            if is_retry and energy > rounding**2:
                break
            imitated = list_imitated(support, size, work) if block == 1 and energy < INDEPENDENT else 0
            size, best_size = prune(support, size, energy, work, goal, ranked[chain])
            size = restore(A, scale, b, ranked[chain], support, size, best_size, work)
            energy = energies[chain, 0] = refit(support, size, b, work)
            for i in range(values.shape[1]):
                values[chain, i] = support.value[i] if i < size else 0.0
            for i in range(size):
                ranked[chain, i], variances[chain, i] = support.column[i], work.variance[i]
            weakest = math.inf
            for i in range(size):
                weakest = min(weakest, support.value[i] ** 2 / work.variance[i])
            if energy <= rounding**2 < weakest:
                clearances[chain, 0], spares[chain, 0] = _clearance(A, scale, probes, support, size, work)
            if imitated == 0 or clearances[chain, 0] > IMITATED:
                break
            planted = work.imitated


@kernel
def invert_column_norms(matrices: Array, scales: Array) -> bool:
    """One over each column's length, or 0. Returns whether every matrix is finite and not all zero."""
    usable = True
    for index in range(len(matrices)):
        A, total, largest = matrices[index], scales[index], 0.0
        for j in range(len(total)):
            total[j] = 0.0
        for i in range(len(A)):
            for j in range(len(total)):
                total[j] += A[i, j] ** 2
        for j in range(len(total)):
            largest = max(largest, total[j]) if math.isfinite(total[j]) else math.inf
            total[j] = 1 / math.sqrt(total[j]) if total[j] > 0 else 0.0
        usable = usable and 0 < largest < math.inf
    return usable
