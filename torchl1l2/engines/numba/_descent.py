"""What the real and the complex kernel share: the step on a frozen support, and when to stop.

The `shift` is the weight of `-||x||^2 / 2` in a step, and `pull` is the ratio's own, `C / ||x||`. On the ball
the shift is lower, by the ball's multiplier. There the kernels minimise `numerator / min(||x||, radius)`,
which has the same minima, by steps that end on the ball's tangent plane. A shift is never negative, so they
cannot hold x in a ball that is too small for the lasso's solution.
"""

import math

from ...solution import Status
from ._cholesky import solve_lower, solve_upper
from ._runtime import Array, helper
from ._vectors import add_scaled, assign, dot

CONVERGED, MAX_ITER = int(Status.CONVERGED), int(Status.MAX_ITER)
DIVERGED, STALLED = int(Status.DIVERGED), int(Status.STALLED)

ROUNDING = 8 * 2.0**-52  # the relative error allowed to a computed gradient, as in `Task.judge`
TINY = 1e-300  # keeps a divisor off 0, and is too small to change any other
LEAST_FRACTION = 1e-14  # steps divide by c = 1 - eps / ||r||, which has hardly two digits left here
_ROOT_TOLERANCE = 1e-15  # a few units in the last place
_ROOT_STEPS = 60  # only a guard: the iteration is monotone, and ends at the tolerance
_EXTRAPOLATION_PERIOD = 3  # full steps: one to absorb the last jump, and two to measure a rate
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


# The change of the shift with which the step has <x, d> = room. Each vector has been multiplied by L^-1.
@helper
def _change_of_shift(
    correlation: Array, slope: Array, x: Array, size: int, fitted: float, eps: float, room: float
) -> float:
    energy = dot(x, x, size)
    forced, along = (dot(correlation, x, size) + room) / energy, dot(slope, x, size) / energy
    if eps == 0:
        return along + forced
    across = max(dot(slope, slope, size) - along * along * energy, 0.0)
    return along + forced * _excess_fraction(fitted + forced * forced * energy, across, eps)


# d = -(A_S^T A_S)^-1 (A_S^T r + slope / c), from direction = A_S^T r. The slope holds -shift x. That shift
# moves within [0, pull] so that <x, d> comes nearest to `room`. Overwrites the slope and x.
# Returns the curvature c ||A_S d||^2, c, and the shift.
@helper
def newton_direction(
    factor: Array,
    direction: Array,
    slope: Array,
    x: Array,
    size: int,
    misfit: float,
    eps: float,
    shift: float,
    pull: float,
    room: float,
) -> tuple[float, float, float]:
    fraction, has_ball = 1.0, pull > 0 and room < math.inf
    if eps > 0 or has_ball:
        solve_lower(factor, direction, size)
        solve_lower(factor, slope, size)
        fitted = max(misfit**2 - dot(direction, direction, size), TINY)
        if has_ball:
            solve_lower(factor, x, size)
            # Dependent columns magnify the change, so it must not be rounded to the shift's last digit.
            change = max(_change_of_shift(direction, slope, x, size, fitted, eps, room), -shift)
            add_scaled(slope, -min(change, pull - shift), x, size)
            shift = min(shift + change, pull)
        if eps > 0:
            fraction = _excess_fraction(fitted, dot(slope, slope, size), eps)
    add_scaled(direction, 1 / fraction, slope, size)
    if eps == 0 and not has_ball:
        solve_lower(factor, direction, size)
    assign(direction, -1.0, direction, size)
    curvature = fraction * dot(direction, direction, size)
    solve_upper(factor, direction, size)
    return curvature, fraction, shift


# Parallel steps that shrink by a steady rate add up to 1 / (1 - rate) times the present one.
@helper
def _extrapolation(direction: Array, previous: Array, size: int) -> float:
    overlap, before = dot(direction, previous, size), dot(previous, previous, size)
    if not overlap > _PARALLEL * math.sqrt(before * dot(direction, direction, size)):
        return 1.0
    return 1 / max(1 - overlap / before, 1 / _LONGEST_EXTRAPOLATION)


# How far to go along the direction, whose product with x is `outward`. It becomes the `previous` one.
@helper
def step_length(
    direction: Array,
    previous: Array,
    size: int,
    full_steps: int,
    curvature: float,
    outward: float,
    length: float,
    damping: float,
    shift: float,
    pull: float,
    room: float,
) -> float:
    step, is_free = 1.0, shift == pull
    # Damping adds curvature along x that the frozen shift leaves out.
    radial = (1 - damping) * shift * (outward / length) ** 2 if shift > 0 else 0.0
    if is_free and radial > 0:
        step = curvature / (curvature + radial)
    if shift > 0 and full_steps % _EXTRAPOLATION_PERIOD == _EXTRAPOLATION_PERIOD - 1:
        step *= _extrapolation(direction, previous, size)
    assign(previous, 1.0, direction, size)
    return room / outward if is_free and step * outward > room > 0 and shift > 0 else step
