"""A working-set Newton method for the damped, weighted L1/L2 model on complex signals.

A phase, unlike a sign, moves continuously, so no support makes the model a quadratic. Each iteration

1. adds columns that violate optimality to the support, which gives the working set;
2. minimises Newton's model over it. The phases are eliminated, and pivots keep the magnitudes non-negative;
3. solves the ridge regression whose weights are those magnitudes. Newton's straight step leaves an entry of
   magnitude 0 off to one side of the origin; this makes it exactly 0, and refits the others.
"""

import math

from ._complex_pricing import Pricing, keep_peaks, new_pricing, price
from ._complex_steps import (
    Problem,
    Steps,
    eliminate_phases,
    evaluate,
    new_steps,
    restore_phases,
    ridge_step,
    search_line,
)
from ._descent import CONVERGED, DIVERGED, MAX_ITER, ROUNDING, STALLED, TINY
from ._magnitudes import Magnitudes, minimise_magnitudes, new_magnitudes
from ._polling import poll
from ._runtime import Array, helper, integer, kernel
from ._tiled_cholesky import padded
from ._vectors import add_scaled, select_largest
from ._working_set import WorkingSet, admit, correlate_set, energy, inner, move_to, new_working_set

# Columns that may enter at once, plus half the support's size: a support of k then takes about log k steps to
# grow. The time hardly changes between a quarter of the support and all of it.
_LEAST_ENTERING = 16
# The shares of Newton's step that are tried. Each costs a factorisation, so they are few and far apart.
_SHARES = (1.0, 1 / 4, 1 / 16)


def workspace(m: int, n: int, watch: Array) -> tuple[WorkingSet, Steps, Magnitudes, Pricing]:
    # A solution needs up to 2m columns, one for each real equation; the rest is room for those entering.
    capacity = min(2 * m + _LEAST_ENTERING + m // 2, n)
    return (
        new_working_set(capacity, m, watch),
        new_steps(capacity, m),
        new_magnitudes(capacity, watch),
        new_pricing(capacity, n),
    )


# Split each entry into magnitude and phase; one that is 0 gets the phase in which it would lower h.
# Returns the largest entry of the gradient on the support, given `steps.correlation`.
@helper
def _linearise(working: WorkingSet, steps: Steps, size: int, fraction: float, shift: float) -> float:
    largest = 0.0
    for i in range(size):
        x, correlation = working.value[i], steps.correlation[i]
        steps.magnitude[i] = magnitude = math.sqrt(energy(x))
        if magnitude > 0:
            steps.phase[i] = x * (1 / magnitude)
            largest = max(
                largest, energy(fraction * correlation + (working.penalty[i] / magnitude - shift) * x)
            )
        else:
            steps.phase[i] = correlation * (-1 / math.sqrt(energy(correlation) + TINY))
    return math.sqrt(largest)


# Iterate to a stationary point. Returns the support's size, the iterations taken and the status.
@helper
def _descend(
    A: Array,
    problem: Problem,
    working: WorkingSet,
    size: int,
    steps: Steps,
    model: Magnitudes,
    pricing: Pricing,
    lam: float,
    weights: Array,
    tolerance: float,
    resolved: float,
    b_norm: float,
    column_norm: float,
    length_limit: float,
    max_iter: int,
) -> tuple[int, int, int]:
    eps, damping, radius, r = problem.eps, problem.damping, problem.radius, steps.residual
    next_fraction, worst, previous, convex = 1.0, math.inf, math.inf, False
    for iteration in range(max_iter + 1):
        numerator, length, misfit = evaluate(working, problem, working.value, size, r)
        if not length <= length_limit:
            return size, iteration, DIVERGED
        fraction = 1.0 if eps == 0 else max(1 - eps / misfit, 0.0)
        shift = damping * numerator / (length * min(length, radius)) if length > 0 else 0.0
        correlate_set(steps.correlation, working, r, size)
        if length >= radius * (1 - ROUNDING):
            # The numerator's derivative along x
            outward = numerator - (fraction * misfit) ** 2 / 2
            outward += fraction * inner(working.value, steps.correlation, size)
            shift = min(max(outward / length**2, 0.0), shift)
        imbalance = _linearise(working, steps, size, fraction, shift)

        scale = b_norm + column_norm * length
        floor = ROUNDING * column_norm * scale
        across, goal, is_slow = size, max(tolerance, floor), imbalance >= previous / 2
        if imbalance <= goal < shift * length and length > radius * (1 + ROUNDING):
            for i in range(size):
                working.value[i] *= radius / length
            continue
        # Once no column wants to enter, there is no need to ask again while the support converges fast.
        if worst > goal or imbalance <= goal or is_slow:
            poll(working.watch, 2 * A.size)
            worst = price(pricing, A, r, fraction, lam, weights, working.column, size)
            violation = max(imbalance, worst)
            if violation <= tolerance:
                return size, iteration, CONVERGED
            if violation <= floor and is_slow and tolerance > 0:
                return size, iteration, CONVERGED if violation <= resolved else STALLED
            keep_peaks(pricing.score, goal)
            room = min(len(working.value) - size, _LEAST_ENTERING + size // 2)
            count = select_largest(pricing.chosen, pricing.score, room)
            size = admit(working, size, A, pricing.chosen, count, lam, weights, column_norm)
            correlate_set(steps.correlation, working, r, size)
            _linearise(working, steps, size, fraction, shift)
        if iteration == max_iter:
            return across, iteration, MAX_ITER
        previous = imbalance

        # The last steps gain less than the rounding in the objective, and must not be refused for that.
        highest = numerator + ROUNDING * (numerator + (fraction * misfit + ROUNDING * scale) * scale)
        if fraction == 0:  # inside the eps-ball h is flat, so the last model's c stands in
            fraction = next_fraction
        misfit = eliminate_phases(working, steps, model, across, size, misfit, fraction, shift)
        if convex:
            add_scaled(model.penalty, -shift, model.value, size)
        next_fraction, next_shift, is_held = minimise_magnitudes(
            model, steps.system, padded(across), size, misfit, eps, 0.0 if convex else damping, radius, goal
        )
        restore_phases(steps, model.value, across, size)
        if convex:
            next_shift = shift

        accepted = False
        for share in _SHARES:
            ridge_step(
                working, steps, problem, model.value, size, share,
                fraction + share * (next_fraction - fraction), shift + share * (next_shift - shift),
                radius + (1 - share) * (length - radius) if is_held else 0.0,
            )  # fmt: skip
            if eps > 0:  # c was only predicted, and with a small lam h is a wall that must be met exactly
                search_line(working, steps, problem, steps.line, size, -1.0)
            numerator, new_length, misfit = evaluate(working, problem, steps.trial, size, r)
            accepted = (
                numerator / min(new_length, radius) ** damping <= highest / min(length, radius) ** damping
            )
            if accepted:
                break
        if not accepted:
            for i in range(size):
                steps.trial[i] = working.value[i]
            search_line(working, steps, problem, steps.newton, size, 0.0)
        # Linearising the ratio's term slows Newton's method, but makes sure that its step points downhill.
        convex = not (accepted or convex or is_held)
        size = move_to(working, steps.trial, size, steps.kept)
    return size, max_iter, MAX_ITER


@kernel
def solve_batch(
    first: int,
    last: int,
    working: WorkingSet,
    steps: Steps,
    model: Magnitudes,
    pricing: Pricing,
    matrices: Array,
    measurements: Array,
    weights: Array,
    parameters: Array,
    run_off: float,
    reach: float,
    max_iter: int,
    x: Array,
    start: Array,
    outcome: Array,
) -> None:
    """As `_active_set.solve_batch`. A matrix comes as `(m, 2n)` reals, its parts interleaved."""
    m, n = measurements.shape[1], x.shape[1]
    for row in range(first, last):
        A, b, signal = matrices[row % len(matrices)], measurements[row], x[row]
        lam, eps, damping = parameters[row, 0], parameters[row, 1], parameters[row, 2]
        tolerance, resolved, column_norm = parameters[row, 3], parameters[row, 4], parameters[row, 5]
        weight, b_norm = weights[row % len(weights)], math.sqrt(inner(b, b, m))
        for j in range(n):
            pricing.score[j] = energy(signal[j])
        count = select_largest(pricing.chosen, pricing.score, min(2 * m, n))
        size = admit(working, integer(0), A, pricing.chosen, count, lam, weight, column_norm)
        for i in range(size):
            working.value[i] = signal[working.column[i]]
        iterations, status = 0, CONVERGED
        for is_start in range(1 if size == 0 and damping > 0 else 0, -1, -1):
            is_ratio = damping > 0 and not is_start and size > 0
            length = math.sqrt(inner(signal, signal, n))
            limit = run_off * max(length, b_norm / column_norm) if is_ratio else math.inf
            radius = min(parameters[row, 6], reach * length) if is_ratio else math.inf
            for j in range(n):
                start[row, j], signal[j] = signal[j], 0
            size, taken, status = _descend(
                A, Problem(b, eps, damping if is_ratio else 0.0, radius), working, size, steps,
                model, pricing, lam, weight, tolerance, resolved, b_norm, column_norm, limit,
                max_iter - iterations,
            )  # fmt: skip
            iterations += taken
            for i in range(size):
                signal[working.column[i]] = working.value[i]
        outcome[row, 0], outcome[row, 1] = iterations, status
