"""The loop of `solvers/ppga.py` on the L1/L2 model, for one problem at a time."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...core.batching import RUNNING
from ...core.model import ROUNDING_UNITS
from ..published import (
    BACKTRACK,
    DECREASE,
    PASSES_PER_BLOCK,
    SAFE_STEP_ALLOWANCE,
    STEP_RANGE,
    VALUE_ROUNDING,
)
from ..task import PROGRESS, RESOLVED
from ._descent import CONVERGED, DIVERGED, MAX_ITER, ROUNDING, STALLED
from ._polling import poll
from ._runtime import Array, helper, kernel
from ._vectors import assign, correlate, energy_of, residual, squared

_EPSILON = 2.0**-52


class Posed(NamedTuple):
    """One problem. A row of the kernel's `parameters` holds the fields from `lam` on."""

    A: Array
    columns: Array  # A's transpose
    b: Array
    weights: Array
    nonnegative: bool
    lam: float  # where a schedule ends
    eps: float
    damping: float
    radius: float
    base_step: float
    length_limit: float
    column_norm: float


class Scratch(NamedTuple):
    trial: Array
    gradient: Array
    next_gradient: Array
    residual: Array
    values: Array
    support: Array
    recent: Array  # the objective at the last N + 1 iterates
    watch: Array


def workspace(m: int, n: int, memory: int, dtype: DTypeLike, watch: Array) -> tuple[Scratch]:
    trial, gradient, next_gradient, values = np.empty((4, n), dtype)
    support, recent = np.empty(n, np.int64), np.empty(memory + 1)
    return (Scratch(trial, gradient, next_gradient, np.empty(m, dtype), values, support, recent, watch),)


# The weighted L1 norm, h and ||x||. Leaves the residual beyond eps in `work`.
@helper
def _terms(posed: Posed, x: Array, work: Scratch) -> tuple[float, float, float]:
    size, magnitude, r = 0, 0.0, work.residual
    for j in range(len(x)):
        if x[j] != 0:
            work.support[size], work.values[size], size = j, x[j], size + 1
            magnitude += posed.weights[j] * abs(x[j])
    residual(r, posed.columns, work.values, size, posed.b, work.support)
    if posed.eps > 0:
        misfit = math.sqrt(energy_of(r, len(r)))
        assign(r, (misfit - posed.eps) / misfit if misfit > posed.eps else 0.0, r, len(r))
    return magnitude, energy_of(r, len(r)) / 2, math.sqrt(energy_of(work.values, size))


# `Model.value` and `Model.parameter`
@helper
def _value(terms: tuple[float, float, float], lam: float, damping: float) -> tuple[float, float]:
    numerator, length = lam * terms[0] + terms[1], terms[2]
    value = numerator / length**damping if numerator != 0 else 0.0
    return value, damping * numerator / length if length > 0 else 0.0


# `PPGAStep`, from x to `work.trial`
@helper
def _step(posed: Posed, x: Array, step_size: float, lam: float, C: float, work: Scratch) -> None:
    trial, energy = work.trial, 0.0
    for j in range(len(x)):
        y = x[j] - step_size * work.gradient[j]
        size = y.real if posed.nonnegative else math.sqrt(squared(y))
        excess = size - step_size * lam * posed.weights[j]
        trial[j] = y * (excess / size) if excess > 0 else 0.0
        energy += excess * excess if excess > 0 else 0.0
    if energy != 0:
        length = math.sqrt(energy)
        assign(trial, min(length + step_size * C, posed.radius) / length, trial, len(x))
        return
    best, level = 0, -math.inf  # no entry survives, so the one that comes closest is stretched
    for j in range(len(x)):
        y = x[j] - step_size * work.gradient[j]
        excess = (y.real if posed.nonnegative else abs(y)) - step_size * lam * posed.weights[j]
        if excess > level:
            best, level = j, excess
    y = x[best] - step_size * work.gradient[best]
    phase = 1.0 if posed.nonnegative or y == 0 else y / abs(y)
    trial[best] = phase * min(max(level + step_size * C, 0.0), posed.radius)


# `Model.violation`
@helper
def _violation(posed: Posed, x: Array, gradient: Array, C: float, length: float) -> float:
    shift, worst = C / length if length > 0 else 0.0, 0.0
    if length >= posed.radius * (1 - ROUNDING_UNITS * _EPSILON):
        outward = shift * length**2
        for j in range(len(x)):
            outward -= (gradient[j] * x[j].conjugate()).real + posed.lam * posed.weights[j] * abs(x[j])
        shift -= max(outward / length**2, 0.0)
    for j in range(len(x)):
        penalty = posed.lam * posed.weights[j]
        if x[j] == 0:
            slack = (-gradient[j].real if posed.nonnegative else abs(gradient[j])) - penalty
        else:
            slack = abs(gradient[j] + (penalty / abs(x[j]) - shift) * x[j])
        worst = max(worst, slack)
    return worst


# `Task.judge`, but for the limit on iterations
@helper
def _judge(posed: Posed, violation: float, previous: float, length: float, tol: float) -> int:
    scale = math.sqrt(energy_of(posed.b, len(posed.b))) + posed.column_norm * length
    at_floor = tol > 0 and PROGRESS * previous <= violation <= ROUNDING * posed.column_norm * scale
    if not length <= posed.length_limit:
        return DIVERGED
    if violation <= tol * posed.lam or (at_floor and violation <= RESOLVED * posed.lam):
        return CONVERGED
    return STALLED if at_floor else RUNNING


# Iterate on x. Returns the iterations and the status, which is RUNNING if the schedule was too short.
@helper
def _iterate(
    posed: Posed,
    x: Array,
    lams: Array,
    searches: bool,
    tol: float,
    max_iter: int,
    trace: Array,
    work: Scratch,
) -> tuple[int, int]:
    n, gradient, trial, recent = len(x), work.gradient, work.trial, work.recent
    terms, iterations, step_size, violation = _terms(posed, x, work), 0, posed.base_step, math.inf
    correlate(gradient, posed.A, work.residual)
    recent[:] = _value(terms, lams[0] if len(lams) else posed.lam, posed.damping)[0]
    _record(trace, iterations, x, recent[0], 0.0)
    while len(lams) == 0 or min(iterations + PASSES_PER_BLOCK, max_iter) < len(lams):
        C, previous = _value(terms, posed.lam, posed.damping)[1], violation
        violation = _violation(posed, x, gradient, C, terms[2])
        violation += abs(lams[iterations] - posed.lam) if len(lams) else 0.0
        status = _judge(posed, violation, previous, terms[2], tol)
        if status == RUNNING and iterations >= max_iter:
            status = MAX_ITER
        if status == RUNNING and step_size < posed.base_step / STEP_RANGE**2:
            status = STALLED
        if status != RUNNING:
            return iterations, status
        for _ in range(PASSES_PER_BLOCK):
            if iterations == max_iter:
                break
            poll(work.watch, 2 * posed.A.size)
            lam = lams[iterations] if len(lams) else posed.lam
            _step(posed, x, step_size, lam, _value(terms, lam, posed.damping)[1], work)
            moved = _terms(posed, trial, work)
            value, distance, reference = _value(moved, lam, posed.damping)[0], 0.0, recent[0]
            for j in range(n):
                distance += squared(trial[j] - x[j])
            for earlier in recent:
                reference = max(reference, earlier)
            rounding = VALUE_ROUNDING * _EPSILON * abs(reference)
            descends = value <= reference - DECREASE / 2 * distance + rounding
            descends |= step_size <= posed.base_step and value <= reference + SAFE_STEP_ALLOWANCE * rounding
            if searches and not (descends and math.isfinite(value)):
                step_size *= BACKTRACK
                continue
            correlate(work.next_gradient, posed.A, work.residual)
            curvature = 0.0
            for j in range(n):
                curvature += ((trial[j] - x[j]).conjugate() * (work.next_gradient[j] - gradient[j])).real
                x[j], gradient[j] = trial[j], work.next_gradient[j]
            terms, iterations = moved, iterations + 1
            recent[iterations % len(recent)] = value
            _record(trace, iterations, x, value, step_size)
            if searches:
                barzilai_borwein = distance / abs(curvature) if abs(curvature) > 0 else math.inf
                step_size = min(
                    max(barzilai_borwein, posed.base_step / STEP_RANGE), posed.base_step * STEP_RANGE
                )
    return iterations, RUNNING


@helper
def _record(trace: Array, iteration: int, x: Array, value: float, step_size: float) -> None:
    if iteration < len(trace):
        assign(trace[iteration], 1.0, x, len(x))
        trace[iteration, len(x)], trace[iteration, len(x) + 1] = value, step_size


@kernel
def iterate_batch(
    first: int,
    last: int,
    work: Scratch,
    matrices: Array,
    transposes: Array,
    measurements: Array,
    weights: Array,
    nonnegative: bool,
    parameters: Array,
    lams: Array,
    searches: bool,
    tol: float,
    max_iter: int,
    x: Array,
    traces: Array,
    outcome: Array,
) -> None:
    """Iterate on problems `first` to `last` of `x`. `lams` is the start of a schedule, or empty.

    A row of `outcome` receives the iterations and the status. As far as `traces` has room, it receives each
    iterate, followed by its objective and the step size that led to it.
    """
    for row in range(first, last):
        own, p = row % len(matrices), parameters[row]
        posed = Posed(
            matrices[own], transposes[own], measurements[row], weights[row % len(weights)], nonnegative,
            p[0], p[1], p[2], p[3], p[4], p[5], p[6],
        )  # fmt: skip
        outcome[row, 0], outcome[row, 1] = _iterate(
            posed, x[row], lams, searches, tol, max_iter, traces[row], work
        )
