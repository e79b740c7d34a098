"""Stepwise least squares: grow a support from seed columns, prune it back, and check an exact fit."""

import math

from ..fit import INDEPENDENT
from ..settling import Answers, Limits
from ._columns import Columns, Shortlist, correlate_by_gram, correlate_each
from ._descent import TINY
from ._growth import IMITATED, grow, list_imitated
from ._least_squares import Fits, Given, Goal, Scratch, descend, misfit, refine, refit
from ._pruning import prune, restore
from ._runtime import Array, helper, integer, kernel
from ._support import Support
from ._vectors import assign, energy_of, squared
from ._verdict import answer, is_exact

# The factor's ridge leaves an error of 1e-12 times a column's variance in a distance. Up to this variance,
# that is far below the least distance that matters.
_WELL_POSED = 1e3


# The least and the mean squared distance of a column from the span of S: see `Fit`
@helper
def _clearance(
    columns: Columns, probes: Array, overlaps: Array, support: Support, size: int, work: Scratch
) -> tuple[float, float]:
    distance, scale, nearest = work.novelty, columns.scale, 1.0
    for j in range(len(scale)):
        distance[j] = 0.0
    for i in range(size):
        nearest, distance[support.column[i]] = min(nearest, 1 / work.variance[i]), -math.inf
    for probe in range(len(probes)):
        r, correlation = work.residuals[probe], work.correlations[probe]
        for i in range(size):
            support.value[i] = 0.0
        misfit(support, integer(0), probes[probe], r)
        for again in range(1 if nearest * _WELL_POSED > 1 else 2):
            if len(columns.gram) == 0:
                refine(support, size, probes[probe], r, work.solved)
                continue
            for i, column in enumerate(support.column[:size]):
                work.solved[i] = correlation[column] if again else -overlaps[probe, column]
            descend(support, size, work.solved)
            correlate_by_gram(correlation, columns.gram, support, size, overlaps[probe])
    if len(columns.gram) == 0:
        correlate_each(work.correlations, columns, work.residuals, support.watch)
    for probe in range(len(probes)):
        for j in range(len(scale)):
            distance[j] += squared(work.correlations[probe, j]) * (1 / len(probes))
    total, count = 0.0, 0
    for j in range(len(scale)):
        if scale[j] > 0 and distance[j] >= 0:
            nearest, total, count = min(nearest, distance[j]), total + distance[j], count + 1
    return nearest, total / count if count else 1.0


# Grow from the seeds, and prune. Returns the size, ||r||^2 and how many columns the grown fit imitated.
@helper
def _fit(
    columns: Columns,
    b: Array,
    seeds: Array,
    support: Support,
    shortlist: Shortlist,
    work: Scratch,
    goal: Goal,
    block: int,
    patience: float,
    goal_energy: float,
) -> tuple[int, float, int]:
    size, energy = grow(columns, b, seeds, support, shortlist, work, goal, block, patience)
    if energy > goal_energy:
        return size, math.inf, 0
    imitated = list_imitated(support, size, work) if block == 1 and energy < INDEPENDENT else 0
    size, best_size = prune(support, size, energy, work, goal, work.ranked)
    restore(columns, b, work.ranked, support, shortlist, size, best_size, work)
    return best_size, refit(support, best_size, b, work.residuals[0], work.solved), imitated


@helper
def _store_fit(fits: Fits, chain: int, support: Support, size: int, energy: float, work: Scratch) -> None:
    fits.energy[chain, 0] = energy
    for i in range(len(work.ranked)):
        fits.column[chain, i] = support.column[i] if i < size else work.ranked[i]
        fits.value[chain, i] = support.value[i] if i < size else 0.0
        fits.variance[chain, i] = work.variance[i] if i < size else 0.0


# unit = b over its length, which is returned. Dividing by the peak first keeps the squares in range.
@helper
def _normalise(unit: Array, b: Array) -> float:
    peak = TINY
    for i in range(len(b)):
        peak = max(peak, abs(b[i].real), abs(b[i].imag))
    assign(unit, 1 / peak, b, len(b))
    length = math.sqrt(max(energy_of(unit, len(b)), 1.0))
    assign(unit, 1 / length, unit, len(b))
    return length * peak


@kernel
def fit_batch(
    first: int,
    last: int,
    support: Support,
    shortlist: Shortlist,
    work: Scratch,
    given: Given,
    measurements: Array,
    overlaps: Array,
    goals: Array,
    rounding: float,
    nonnegative: bool,
    patiences: Array,
    seeds: Array,
    fits: Fits,
    answers: Answers,
    limits: Limits,
) -> None:
    """Fit from the seed lists `first` to `last`; each problem has the same number of consecutive ones.

    A row of `goals` holds the first three fields of a `Goal`. One of `fits` and `answers` is empty. For the
    second, b may have any length. With a Gram matrix, `overlaps` holds `b^H A`, and may be `answers.x`.
    """
    m, n, block = len(work.b), len(work.overlap), len(shortlist.column)
    settles = len(answers.x) > 0
    for chain in range(first, last):
        row = chain // len(patiences)
        A, scale = given.matrices[row % len(given.matrices)], given.scales[row % len(given.scales)]
        columns, b, own = (
            Columns(A, scale, given.gram, work.overlap),
            measurements[row],
            goals[row % len(goals)],
        )
        length, noise_energy = 1.0, own[1]
        if settles:
            length, b = _normalise(work.b, b), work.b
            noise_energy = max(noise_energy, m * squared(min(max(answers.noise[row, 0] / length, 0.0), 1.0)))
        per_length = 1 / length
        for j in range(n if len(given.gram) else 0):
            work.overlap[j] = overlaps[row, j].conjugate() * (scale[j] * per_length)
        goal = Goal(own[0], noise_energy, own[2], nonnegative)
        planted, goal_energy = seeds[chain], math.inf
        for i in range(len(work.ranked)):
            work.ranked[i] = -1
        for _ in range(2):
            size, energy, imitated = _fit(
                columns, b, planted, support, shortlist, work, goal, block, patiences[chain % len(patiences)],
                goal_energy,
            )  # fmt: skip
            if energy > goal_energy:
                break
            weakest, clearance, spare = math.inf, 0.0, 0.0
            for i in range(size):
                weakest = min(weakest, squared(support.value[i]) / work.variance[i])
            if settles:
                answer(
                    answers, row, columns, given, support, size, energy, length, work, goal, rounding, limits
                )
            else:
                _store_fit(fits, chain, support, size, energy, work)
            if energy <= rounding**2 < weakest:
                clearance, spare = _clearance(
                    columns, given.probes, given.probe_overlaps, support, size, work
                )
                if not settles:
                    fits.clearance[chain, 0], fits.spare[chain, 0] = clearance, spare
                elif is_exact(b, rounding, clearance, spare, limits, work.sizes):
                    answers.needed_spread[row, 0] = -math.inf
            if imitated == 0 or clearance > IMITATED:
                break
            planted, goal_energy = work.imitated, rounding**2
