"""What the real and the complex kernel share: the step on a frozen support, and when to stop."""

import math

from ...solution import Status
from ._cholesky import solve_lower, solve_upper
from ._runtime import Array, helper, inlined
from ._vectors import add_scaled, assign, dot

CONVERGED, MAX_ITER = int(Status.CONVERGED), int(Status.MAX_ITER)
DIVERGED, STALLED = int(Status.DIVERGED), int(Status.STALLED)

ROUNDING = 8 * 2.0**-52  # the relative error allowed to a computed gradient, as in `Task.judge`
TINY = 1e-300  # keeps a divisor off 0, and is too small to change any other
LEAST_FRACTION = 1e-14  # steps divide by c = 1 - eps / ||r||, which has hardly two digits left here
_ROOT_TOLERANCE = 1e-15  # a few units in the last place
_ROOT_STEPS = 60  # only a guard: the iteration is monotone, and ends at the tolerance
EXTRAPOLATION_PERIOD = 3  # full steps: one to absorb the last jump, and two to measure a rate
_PARALLEL = 0.99  # the cosine above which two steps count as terms of one geometric series
_LONGEST_EXTRAPOLATION = 50.0  # 1 / (1 - rate) magnifies the error in a rate near 1


# The c = 1 - eps / ||r|| at the quadratic's minimum, where ||r||^2 = fitted + penalised / c^2.
# Newton's method rises to it monotonically from these lower bounds.
@helper
def _excess_fraction(fitted: float, penalised: float, eps: float) -> float:
    fraction = max(math.sqrt(penalised) / (math.sqrt(penalised) + eps), 1 - eps / math.sqrt(fitted))
    if fraction < LEAST_FRACTION:
        return LEAST_FRACTION
    for _ in range(_ROOT_STEPS):
        length = math.sqrt(fitted + penalised / fraction**2)
        change = ((1 - fraction) * length - eps) / (
            length + (1 - fraction) * penalised / (length * fraction**3)
        )
        fraction += change
        if change <= _ROOT_TOLERANCE * fraction:
            break
    return fraction


# d = -(A_S^T A_S)^-1 (A_S^T r + slope / c), from direction = A_S^T r. Overwrites the slope.
# Returns the curvature c ||A_S d||^2, and c.
@inlined
def newton_direction(
    factor: Array, direction: Array, slope: Array, size: int, misfit: float, eps: float
) -> tuple[float, float]:
    fraction = 1.0
    if eps > 0:
        solve_lower(factor, direction, size)
        solve_lower(factor, slope, size)
        fitted = max(misfit**2 - dot(direction, direction, size), TINY)
        fraction = _excess_fraction(fitted, dot(slope, slope, size), eps)
    add_scaled(direction, 1 / fraction, slope, size)
    if eps == 0:
        solve_lower(factor, direction, size)
    assign(direction, -1.0, direction, size)
    curvature = fraction * dot(direction, direction, size)
    solve_upper(factor, direction, size)
    return curvature, fraction


# Parallel steps that shrink by a steady rate add up to 1 / (1 - rate) times the present one.
@inlined
def extrapolation(direction: Array, previous: Array, size: int) -> float:
    overlap, before = dot(direction, previous, size), dot(previous, previous, size)
    if not overlap > _PARALLEL * math.sqrt(before * dot(direction, direction, size)):
        return 1.0
    return 1 / max(1 - overlap / before, 1 / _LONGEST_EXTRAPOLATION)
