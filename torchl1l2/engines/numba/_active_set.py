"""An active-set method for the damped, weighted L1/L2 model.

On a support S with fixed signs, and with the ratio's pull mu = damping Q(x) / ||x|| frozen, the model is a
quadratic. Each pivot steps towards that quadratic's minimum, up to the first sign change: that column
leaves, or after a full step the column that most violates optimality enters.
"""

import math
from typing import NamedTuple

import numpy as np

from ...solution import Status
from ._cholesky import solve_lower, solve_upper
from ._runtime import Array, helper, inlined, integer, kernel
from ._support import Support, enter, leave, new_support, store
from ._vectors import add_scaled, assign, correlate, dot, gather, project, residual, select_largest

_ROUNDING = 8 * 2.0**-52
_CONVERGED, _MAX_ITER, _DIVERGED = int(Status.CONVERGED), int(Status.MAX_ITER), int(Status.DIVERGED)


class Scratch(NamedTuple):
    residual: Array
    correlation: Array  # A^T r
    score: Array
    shortlist: Array
    shortlist_rows: Array
    slope: Array
    direction: Array
    previous: Array
    penalty: Array


def workspace(m: int, n: int) -> tuple[Support, Scratch]:
    # A start may hold copies of a column, which take room without adding rank.
    capacity, longest = min(m + min(m, 256) + 1, n), min(n, 16 + m // 4)
    shortlist = np.empty(longest, np.int64), np.empty((longest, m))
    scratch = Scratch._make(
        [np.empty(m), *np.empty((2, n)), *shortlist, *np.empty((3, capacity)), np.empty(n)]
    )
    return new_support(capacity, m), scratch


# How far grad h_j lies outside the subdifferential of penalty |x_j| at 0
@helper
def _slack(gradient: float, penalty: float, nonnegative: bool) -> float:
    return (-gradient if nonnegative else abs(gradient)) - penalty


# The c = 1 - eps / ||r|| at the quadratic's minimum, where ||r||^2 = fitted + penalised / c^2.
# Newton's method rises to it monotonically from these lower bounds.
@helper
def _excess_fraction(fitted: float, penalised: float, eps: float) -> float:
    fraction = max(math.sqrt(penalised) / (math.sqrt(penalised) + eps), 1 - eps / math.sqrt(fitted))
    if fraction < 1e-14:
        return 1e-14
    for _ in range(60):
        length = math.sqrt(fitted + penalised / fraction**2)
        change = ((1 - fraction) * length - eps) / (
            length + (1 - fraction) * penalised / (length * fraction**3)
        )
        fraction += change
        if change <= 1e-15 * fraction:
            break
    return fraction


# d = -(A_S^T A_S)^-1 (A_S^T r + slope / c), from direction = A_S^T r. Returns the curvature c ||A_S d||^2.
@inlined
def _newton_direction(
    factor: Array, direction: Array, slope: Array, size: int, misfit: float, eps: float
) -> float:
    fraction = 1.0
    if eps > 0:
        solve_lower(factor, direction, size)
        solve_lower(factor, slope, size)
        fitted = max(misfit**2 - dot(direction, direction, size), 1e-300)
        fraction = _excess_fraction(fitted, dot(slope, slope, size), eps)
    add_scaled(direction, 1 / fraction, slope, size)
    if eps == 0:
        solve_lower(factor, direction, size)
    assign(direction, -1.0, direction, size)
    curvature = fraction * dot(direction, direction, size)
    solve_upper(factor, direction, size)
    return curvature


# Parallel steps that shrink by a steady rate add up to 1 / (1 - rate) times the present one.
@inlined
def _extrapolation(direction: Array, previous: Array, size: int) -> float:
    overlap, before = dot(direction, previous, size), dot(previous, previous, size)
    if not overlap > 0.99 * math.sqrt(before * dot(direction, direction, size)):
        return 1.0
    return 1 / max(1 - overlap / before, 0.02)


# x += t d, with t cut at the first sign change. Returns that entry's place, or -1.
@inlined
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
@inlined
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
    correlate(work.correlation, A, work.residual)
    for j in range(len(penalty)):
        work.score[j] = _slack(fraction * work.correlation[j], penalty[j], nonnegative) - bar
    for i in range(size):
        work.score[support.column[i]] = 0.0
    count = select_largest(work.shortlist, work.score, min(len(work.shortlist), 16 + size // 2))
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
@inlined
def _descend(
    A: Array,
    b: Array,
    support: Support,
    size: int,
    work: Scratch,
    penalty: Array,
    eps: float,
    damping: float,
    nonnegative: bool,
    tolerance: float,
    column_norm: float,
    length_limit: float,
    max_pivots: int,
) -> tuple[int, int, int]:
    r, value, direction, slope = work.residual, support.value, work.direction, work.slope
    b_norm = math.sqrt(dot(b, b, len(b)))
    listed, full_steps, bar = integer(0), 0, 0.0
    for pivots in range(max_pivots + 1):
        residual(r, support.rows, value, size, b)
        misfit, length = math.sqrt(dot(r, r, len(r))), math.sqrt(dot(value, value, size))
        if not length <= length_limit:
            return size, pivots, _DIVERGED
        fraction = 1.0 if eps == 0 else max(1 - eps / misfit, 0.0)
        numerator = (fraction * misfit) ** 2 / 2
        for i in range(size):
            numerator += penalty[support.column[i]] * abs(value[i])
        pull = damping * numerator / length**2 if length > 0 else 0.0
        project(direction, support.rows, r, size)
        imbalance = 0.0
        for i in range(size):
            slope[i] = penalty[support.column[i]] * support.sign[i] - pull * value[i]
            imbalance = max(imbalance, abs(fraction * direction[i] + slope[i]))

        # Near the rounding floor the bar rises with each fruitless step, rather than all at once.
        floor = _ROUNDING * column_norm * (b_norm + column_norm * length)
        goal = max(tolerance, floor * min(0.02 * (full_steps + 1), 1.0))
        if full_steps > 0 or imbalance <= goal:
            place = _price_shortlist(work, listed, fraction, penalty, max(bar, goal, imbalance), nonnegative)
            if place < 0 and (imbalance <= goal or full_steps % 4 == 1):
                listed = _price_all(A, support, size, work, fraction, penalty, goal, nonnegative)
                if listed == 0 and imbalance <= goal:
                    return size, pivots, _CONVERGED
                place = _price_shortlist(work, listed, fraction, penalty, imbalance, nonnegative)
                if place >= 0:  # reprice once the shortlist has little left to offer
                    bar = 0.3 * (fraction * abs(work.score[place]) - penalty[work.shortlist[place]])
            if place >= 0 and size < len(value):
                column, sign = work.shortlist[place], -math.copysign(1.0, work.score[place])
                direction[size], slope[size] = work.score[place], penalty[column] * sign
                size = enter(support, size, column, work.shortlist_rows[place], sign, 0.0)
                work.shortlist[place], full_steps = -1, 0
        if pivots == max_pivots:
            break

        curvature = _newton_direction(support.factor, direction, slope, size, misfit, eps)
        # Damping adds curvature along x that the frozen pull leaves out.
        radial = (1 - damping) * pull * (dot(value, direction, size) / length) ** 2 if pull > 0 else 0.0
        step = curvature / (curvature + radial) if radial > 0 else 1.0
        if pull > 0 and full_steps % 3 == 2:
            step *= _extrapolation(direction, work.previous, size)
        assign(work.previous, 1.0, direction, size)
        blocker = _advance(support, direction, size, step, damping > 0)
        full_steps += 1
        if blocker >= 0:
            size, full_steps = leave(support, size, blocker), 0
    return size, max_pivots, _MAX_ITER


# S = the largest non-zeros of x that fit. Returns its size.
@inlined
def _load(A: Array, x: Array, support: Support, work: Scratch) -> int:
    for j in range(len(x)):
        work.score[j] = abs(x[j])
    count = select_largest(support.column, work.score, min(len(A), len(x)))
    gather(support.rows, integer(0), A, support.column, count)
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
    nonnegative: bool,
    run_off: float,
    max_pivots: int,
    x: Array,
    start: Array,
    outcome: Array,
) -> None:
    """Solve problems `first` to `last`, starting from `x` or, where that is 0, from the lasso's solution.

    A row of `parameters` is lam, eps, damping, tolerance and the typical column norm. A row of `outcome`
    receives the pivots and the status, and one of `start` the point from which the ratio was minimised.
    """
    m, n, penalty = matrices.shape[1], matrices.shape[2], work.penalty
    for row in range(first, last):
        A, b = matrices[row % len(matrices)], measurements[row]
        lam, eps, damping = parameters[row, 0], parameters[row, 1], parameters[row, 2]
        tolerance, column_norm = parameters[row, 3], parameters[row, 4]
        assign(penalty, lam, weights[row % len(weights)], n)
        size, pivots, status = _load(A, x[row], support, work), 0, _CONVERGED
        for is_start in range(1 if size == 0 and damping > 0 else 0, -1, -1):
            pulled = damping > 0 and not is_start and size > 0
            assign(start[row], 1.0, x[row], n)
            scale = math.sqrt(max(dot(x[row], x[row], n), dot(b, b, m) / column_norm**2))
            limit = run_off * scale if pulled else math.inf
            size, taken, status = _descend(
                A, b, support, size, work, penalty, eps, damping if pulled else 0.0,
                nonnegative, tolerance, column_norm, limit, max_pivots - pivots,
            )  # fmt: skip
            pivots += taken
            store(x[row], support, size)
        outcome[row, 0], outcome[row, 1] = pivots, status
