"""Stepwise least squares: grow a support from seed columns, prune it back, and check an exact fit."""

import math

from ..fit import INDEPENDENT
from ._growth import IMITATED, grow, list_imitated
from ._least_squares import Goal, Scratch, refit
from ._pruning import prune, restore
from ._runtime import Array, inlined, kernel
from ._support import Support
from ._vectors import assign, correlate, squared


# The least and the mean squared distance of a column from the span of S: see `Fit`
@inlined
def _clearance(
    A: Array, scale: Array, probes: Array, support: Support, size: int, work: Scratch
) -> tuple[float, float]:
    distance, nearest = work.novelty, 1.0
    assign(distance, 0.0, scale, len(scale))
    for i in range(size):
        nearest, distance[support.column[i]] = min(nearest, 1 / work.variance[i]), -math.inf
    for probe in range(len(probes)):
        for i in range(size):
            support.value[i] = 0.0
        refit(support, size, probes[probe], work)
        refit(support, size, probes[probe], work)
        correlate(work.correlation, A, work.residual)
        for j in range(len(scale)):
            distance[j] += squared(work.correlation[j]) * scale[j] ** 2 / len(probes)
    total, count = 0.0, 0
    for j in range(len(scale)):
        if scale[j] > 0 and distance[j] >= 0:
            nearest, total, count = min(nearest, distance[j]), total + distance[j], count + 1
    return nearest, total / count if count else 1.0


@kernel
def fit_batch(
    first: int,
    last: int,
    support: Support,
    work: Scratch,
    matrices: Array,
    gram: Array,
    scales: Array,
    measurements: Array,
    goals: Array,
    rounding: float,
    probes: Array,
    nonnegative: bool,
    block: int,
    patiences: Array,
    seeds: Array,
    ranked: Array,
    values: Array,
    variances: Array,
    energies: Array,
    clearances: Array,
    spares: Array,
) -> None:
    """Fit from the seed lists `first` to `last`; each problem has the same number of consecutive ones.

    A row of `goals` holds the first three fields of a `Goal`. The last six arrays receive the fields of a
    `Fit`. `gram` may be empty.
    """
    for chain in range(first, last):
        row = chain // (len(seeds) // len(measurements))
        A, scale, b = matrices[row % len(matrices)], scales[row % len(scales)], measurements[row]
        goal = Goal(goals[row, 0], goals[row, 1], goals[row, 2], nonnegative)
        planted, patience = seeds[chain], patiences[chain % len(patiences)]
        for is_retry in range(2):
            size = grow(A, gram, scale, b, planted, support, work, goal, block, patience)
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
                weakest = min(weakest, squared(support.value[i]) / work.variance[i])
            if energy <= rounding**2 < weakest:
                clearances[chain, 0], spares[chain, 0] = _clearance(A, scale, probes, support, size, work)
            if imitated == 0 or clearances[chain, 0] > IMITATED:
                break
            planted = work.imitated
