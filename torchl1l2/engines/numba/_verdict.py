"""The checks of `engines.settling`, on one fit to a b of unit length."""

import math

from ..settling import GLANCED_ROWS, Answers, Limits
from ._columns import Columns, correlate_by_gram, correlate_each
from ._least_squares import Given, Goal, Scratch
from ._runtime import Array, helper
from ._support import Support
from ._vectors import energy_of, project, squared


# `recovery.exactness`: b has no zero and no repeated size, and no column lies near the span of the others.
@helper
def is_exact(b: Array, rounding: float, clearance: float, spare: float, limits: Limits, sizes: Array) -> bool:
    tolerance, stride, ties = rounding / math.sqrt(len(b)), max(1, len(b) // GLANCED_ROWS), 0
    for i in range(len(b)):
        sizes[i] = math.sqrt(squared(b[i]))
        ties += sizes[i] <= tolerance
    for i in range(0, len(b), stride):
        for j in range(0, i, stride):
            ties += abs(sizes[i] - sizes[j]) <= tolerance
    return ties == 0 and clearance > limits.least_clearance and spare > limits.least_spare


# `recovery.evidence.is_clear` without the residual's spectrum: log odds against the fit, or infinity
@helper
def _odds_against(
    value: Array, variance: Array, size: int, energy: float, goal: Goal, limits: Limits
) -> float:
    bar = goal.threshold * max(energy / (goal.rank - size), goal.noise_energy / goal.rank)
    by_count = total = total_log = length = most_variance = 0.0
    for i in range(size):
        margin = squared(value[i]) / (variance[i] * bar)
        by_count += limits.odds_of_strong if margin > limits.weak_margin else limits.odds_of_weak
        total, total_log = total + margin, total_log + math.log(max(margin, 1.0))
        length, most_variance = length + squared(value[i]), max(most_variance, variance[i])
    can_tell = (energy < limits.largest_residual) & (size < limits.fullest * goal.rank)
    can_tell &= (most_variance <= limits.crowded) & (length <= limits.longest_answer * limits.longest_answer)
    if not (can_tell & (goal.rank >= limits.least_rows)):
        return math.inf
    by_shape = (
        size * math.log(2 * math.pi / math.e * total * size / (total_log * total_log)) / 2 - total_log / 2
    )
    doubt = math.log(max(energy / limits.small_residual, limits.tiny_residual / energy, 1.0))
    return max(by_count, by_shape) + min(doubt, limits.most_suspicion)


# The most that any `Noise.evidence` gives for r = Ax - b. `polynomials` has rows of unit length.
@helper
def evidence(r: Array, b: Array, energy: float, freedom: float, polynomials: Array, shares: Array) -> float:
    m, trend = len(r), 0.0
    project(shares, polynomials, r, len(polynomials))
    for i in range(len(polynomials)):
        trend = max(trend, squared(shares[i]))
    one, two = r[1] * r[0].conjugate(), 0 * r[0]
    for i in range(m - 2):
        one, two = one + r[i + 2] * r[i + 1].conjugate(), two + r[i + 2] * r[i].conjugate()
    one, two = one * (1 / energy), two * (1 / energy)
    left = 1 - squared(one)
    peak = total = fitted = fitted_energy = growth = 0.0
    for i in range(m):
        power, signal = squared(r[i]), squared(r[i] + b[i])
        peak, total, fitted_energy = max(peak, power), total + math.sqrt(power), fitted_energy + signal
        fitted, growth = fitted + math.sqrt(signal), growth + math.sqrt(signal) * power
    growth = max(growth * m / energy - fitted, 0.0)
    return max(
        freedom / 2 * m * trend / energy,
        peak * m * m / (total * total) * (math.pi / 4 if freedom == 2 else 1 / math.pi) - math.log(m),
        -freedom / 2 * m * math.log(left - squared(two - one * one) / left) - 1,
        freedom / 4 * growth * growth / (fitted_energy - fitted * fitted / m),
    )


# How much more of a vector's energy the columns see than they would of white noise
@helper
def _excess(columns: Columns, support: Support, size: int, energy: float, work: Scratch) -> float:
    m, n = columns.A.shape
    if len(columns.gram):
        correlate_by_gram(work.correlations[0], columns.gram, support, size, columns.overlap)
    else:
        correlate_each(work.correlations, columns, work.residuals[:1], support.watch)
    return energy_of(work.correlations[0], n) * m / (n * energy) - 1


# Write the fit as a problem's answer, and judge it as a noisy one. Its residual must be in `work`.
@helper
def answer(
    answers: Answers,
    row: int,
    columns: Columns,
    given: Given,
    support: Support,
    size: int,
    energy: float,
    length: float,
    work: Scratch,
    goal: Goal,
    rounding: float,
    limits: Limits,
) -> None:
    x, m, spare, needed = answers.x[row], len(work.b), goal.rank - size, math.inf
    for j in range(len(x)):
        x[j] = 0.0
    for i in range(size):
        x[support.column[i]] = support.value[i] * columns.scale[support.column[i]] * length
    is_noisy, freedom = energy > rounding * rounding, x.itemsize / 8
    room = limits.clear_evidence - _odds_against(support.value, work.variance, size, energy, goal, limits)
    is_clear = is_noisy and room > -limits.spectral_weight * limits.white_evidence
    if is_clear and len(given.polynomials):
        is_clear = (
            evidence(work.residuals[0], work.b, energy, freedom, given.polynomials, work.shares)
            < limits.fault_evidence
        )
    if answers.noise[row, 0] >= 0:
        is_clear &= energy <= goal.noise_energy * (1 + limits.noise_deviations * math.sqrt(2 / (freedom * m)))
        is_clear &= energy * m * limits.poor_fit * limits.poor_fit > spare * goal.noise_energy
        needed = -1.0 if is_clear else math.inf
    elif is_clear and m != len(x):  # a square system has a check of its own
        excess = _excess(columns, support, size, energy, work)
        needed = 2 * excess - 4 * room / (limits.spectral_weight * freedom * spare)
    answers.residual_norm[row, 0], answers.needed_spread[row, 0] = length * math.sqrt(energy), needed
    answers.estimated_noise[row, 0] = length * math.sqrt(energy / spare) * is_noisy
