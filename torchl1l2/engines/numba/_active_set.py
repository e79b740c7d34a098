"""An active-set method for the damped, weighted L1/L2 model.

On a support S with fixed signs, and with the shift damping Q(x) / ||x|| frozen, the model is a
quadratic. Each pivot steps towards that quadratic's minimum, up to the first sign change: that column
leaves, or after a full step the column that most violates optimality enters.
"""

import math
from typing import NamedTuple

import numpy as np

from ._descent import CONVERGED, DIVERGED, MAX_ITER, ROUNDING, STALLED, newton_direction, step_length
from ._polling import poll
from ._runtime import Array, helper, integer, kernel
from ._support import Support, enter, leave, new_support, store
from ._vectors import add_scaled, assign, correlate, dot, gather, project, residual, select_largest

_SPARE_ROOM = 256  # at most, beyond m: a start may hold copies of a column, which take room but add no rank
_LEAST_SHORTLIST = 16  # it grows with the support, as do the pivots between two pricings of all columns
_REPRICE_SHARE = 0.3  # of the worst violation at the last pricing: below it, the shortlist is likely stale
_REPRICE_PERIOD = 4  # full steps; pricing all columns costs far more than a step
_STEPS_TO_FLOOR = 50  # the rounding floor is a pessimistic bound, so the goal rises to it only gradually


class Scratch(NamedTuple):
    residual: Array
    correlation: Array  # A^T r
    score: Array
    shortlist: Array
    shortlist_rows: Array
    slope: Array
    direction: Array
    previous: Array
    point: Array
    penalty: Array


def workspace(m: int, n: int, watch: Array) -> tuple[Support, Scratch]:
    capacity, longest = min(m + min(m, _SPARE_ROOM) + 1, n), min(n, _LEAST_SHORTLIST + m // 4)
    shortlist = np.empty(longest, np.int64), np.empty((longest, m))
    scratch = Scratch._make(
        [np.empty(m), *np.empty((2, n)), *shortlist, *np.empty((4, capacity)), np.empty(n)]
    )
    return new_support(capacity, m, watch), scratch


# How far grad h_j lies outside the subdifferential of penalty |x_j| at 0
@helper
def _slack(gradient: float, penalty: float, nonnegative: bool) -> float:
    return (-gradient if nonnegative else abs(gradient)) - penalty


# x += t d, with t cut at the first sign change. Returns that entry's place, or -1.
@helper
def _advance(support: Support, direction: Array, size: int, length: float, keep_last: bool) -> int:
    blocker = integer(-1)
    for i in range(size):
        if support.sign[i] * (support.value[i] + length * direction[i]) < 0:
            length, blocker = max(-support.value[i] / direction[i], 0.0), i
    if keep_last and size == 1 and blocker == 0:  # the ratio is infinite at x = 0
        length, blocker = length / 2, integer(-1)
    add_scaled(support.value, length, direction, size)
    return blocker


# Price every column and shortlist the worst violators outside S. Returns their number.
@helper
def _price_all(
    A: Array,
    support: Support,
    size: int,
    work: Scratch,
    fraction: float,
    penalty: Array,
    bar: float,
    nonnegative: bool,
) -> int:
    poll(support.watch, A.size)
    correlate(work.correlation, A, work.residual)
    for j in range(len(penalty)):
        work.score[j] = _slack(fraction * work.correlation[j], penalty[j], nonnegative) - bar
    for i in range(size):
        work.score[support.column[i]] = 0.0
    count = select_largest(work.shortlist, work.score, min(len(work.shortlist), _LEAST_SHORTLIST + size // 2))
    gather(work.shortlist_rows, integer(0), A, work.shortlist, count)
    return count


# The place in the shortlist of its worst violator, if that exceeds `bar`, or -1
@helper
def _price_shortlist(
    work: Scratch, count: int, fraction: float, penalty: Array, bar: float, nonnegative: bool
) -> int:
    project(work.score, work.shortlist_rows, work.residual, count)
    worst = -1
    for place in range(count):
        if work.shortlist[place] >= 0:
            slack = _slack(fraction * work.score[place], penalty[work.shortlist[place]], nonnegative)
            if slack > bar:
                worst, bar = place, slack
    return worst


# Pivot to a stationary point. Returns the support's size, the pivots taken and the status.
@helper
def _descend(
    A: Array,
    b: Array,
    support: Support,
    size: int,
    work: Scratch,
    penalty: Array,
    eps: float,
    damping: float,
    radius: float,
    nonnegative: bool,
    tolerance: float,
    resolved: float,
    column_norm: float,
    length_limit: float,
    max_pivots: int,
) -> tuple[int, int, int]:
    r, value, direction, slope = work.residual, support.value, work.direction, work.slope
    b_norm = math.sqrt(dot(b, b, len(b)))
    listed, full_steps, bar = integer(0), 0, 0.0
    for pivots in range(max_pivots + 1):
        poll(support.watch, (2 * size + listed + 1) * len(b))
        residual(r, support.rows, value, size, b, support.slot)
        misfit, length = math.sqrt(dot(r, r, len(r))), math.sqrt(dot(value, value, size))
        if not length <= length_limit:
            return size, pivots, DIVERGED
        fraction = 1.0 if eps == 0 else max(1 - eps / misfit, 0.0)
        numerator = (fraction * misfit) ** 2 / 2
        for i in range(size):
            numerator += penalty[support.column[i]] * abs(value[i])
        shift = pull = damping * numerator / (length * min(length, radius)) if length > 0 else 0.0
        project(direction, support.rows, r, size, support.slot)
        for i in range(size):
            slope[i] = penalty[support.column[i]] * support.sign[i]
        on_ball = length >= radius * (1 - ROUNDING)
        if on_ball:
            outward = fraction * dot(direction, value, size) + dot(slope, value, size)
            shift = min(max(outward / length**2, 0.0), pull)
        add_scaled(slope, -shift, value, size)
        imbalance = 0.0
        for i in range(size):
            imbalance = max(imbalance, abs(fraction * direction[i] + slope[i]))

        floor = ROUNDING * column_norm * (b_norm + column_norm * length) if tolerance > 0 else 0.0
        goal = max(tolerance, floor * min((full_steps + 1) / _STEPS_TO_FLOOR, 1.0))
        if imbalance <= goal < shift * length and length > radius * (1 + ROUNDING):
            assign(value, radius / length, value, size)  # from the tangent plane to the ball itself
            continue
        # Without a full step in between, a column that has just been turned back could enter again and again.
        if full_steps > 0 or (pivots == 0 and imbalance <= goal):
            place = _price_shortlist(work, listed, fraction, penalty, max(bar, goal, imbalance), nonnegative)
            if place < 0 and (imbalance <= goal or full_steps % _REPRICE_PERIOD == 1):
                listed = _price_all(A, support, size, work, fraction, penalty, goal, nonnegative)
                if listed == 0 and imbalance <= goal:
                    return size, pivots, CONVERGED if goal <= resolved else STALLED
                place = _price_shortlist(work, listed, fraction, penalty, imbalance, nonnegative)
                if place >= 0:
                    worst = fraction * abs(work.score[place]) - penalty[work.shortlist[place]]
                    bar = _REPRICE_SHARE * worst
            if place >= 0 and size < len(value):
                column, sign = work.shortlist[place], -math.copysign(1.0, work.score[place])
                direction[size], slope[size] = work.score[place], penalty[column] * sign
                size = enter(support, size, column, work.shortlist_rows[place], sign, 0.0)
                work.shortlist[place], full_steps = -1, 0
        if pivots == max_pivots:
            break

        assign(work.point, 1.0, value, size)
        room = (radius - length) * length if length > 0 else math.inf
        # Inside the ball it is cheaper to cut a step short than to aim it at the tangent plane.
        curvature, _, shift = newton_direction(
            support.factor, direction, slope, work.point, size, misfit, eps, shift, pull,
            room if on_ball else math.inf,
        )  # fmt: skip
        step = step_length(
            direction, work.previous, size, full_steps, curvature, dot(value, direction, size), length,
            damping, shift, pull, room,
        )  # fmt: skip
        blocker = _advance(support, direction, size, step, damping > 0)
        full_steps += 1
        if blocker >= 0:
            size, full_steps = leave(support, size, blocker), 0
    return size, max_pivots, MAX_ITER


# S = the largest non-zeros of x that fit. Returns its size.
@helper
def _load(A: Array, x: Array, support: Support, work: Scratch) -> int:
    for j in range(len(x)):
        work.score[j] = abs(x[j])
    count = select_largest(support.column, work.score, min(len(A), len(x)))
    gather(support.rows, integer(0), A, support.column, count)
    for i in range(len(support.slot)):
        support.slot[i] = i
    for i in range(count):
        column = support.column[i]
        enter(support, i, column, support.rows[i], math.copysign(1.0, x[column]), x[column])
    return count


@kernel
def solve_batch(
    first: int,
    last: int,
    support: Support,
    work: Scratch,
    matrices: Array,
    measurements: Array,
    weights: Array,
    parameters: Array,
    run_off: float,
    reach: float,
    max_pivots: int,
    x: Array,
    start: Array,
    outcome: Array,
    nonnegative: bool,
) -> None:
    """Solve problems `first` to `last`, starting from `x` or, where that is 0, from the lasso's solution.

    A row of `parameters` is lam, eps, damping, the violation to reach, the highest rounding floor that counts
    as convergence, the typical column norm, and the radius. A row of `outcome` receives the pivots and the
    status, and one of `start` the point from which the ratio was minimised. The radius is at most `reach`
    times that point's length.
    """
    m, n, penalty = matrices.shape[1], matrices.shape[2], work.penalty
    for row in range(first, last):
        A, b = matrices[row % len(matrices)], measurements[row]
        lam, eps, damping = parameters[row, 0], parameters[row, 1], parameters[row, 2]
        tolerance, resolved, column_norm = parameters[row, 3], parameters[row, 4], parameters[row, 5]
        assign(penalty, lam, weights[row % len(weights)], n)
        size, pivots, status = _load(A, x[row], support, work), 0, CONVERGED
        for is_start in range(1 if size == 0 and damping > 0 else 0, -1, -1):
            is_ratio = damping > 0 and not is_start and size > 0
            assign(start[row], 1.0, x[row], n)
            length = math.sqrt(dot(x[row], x[row], n))
            limit = run_off * max(length, math.sqrt(dot(b, b, m)) / column_norm) if is_ratio else math.inf
            radius = min(parameters[row, 6], reach * length) if is_ratio else math.inf
            size, taken, status = _descend(
                A, b, support, size, work, penalty, eps, damping if is_ratio else 0.0, radius,
                nonnegative, tolerance, resolved, column_norm, limit, max_pivots - pivots,
            )  # fmt: skip
            pivots += taken
            store(x[row], support, size)
        outcome[row, 0], outcome[row, 1] = pivots, status
