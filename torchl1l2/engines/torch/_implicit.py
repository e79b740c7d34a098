"""Implicit steps, which are to groups what pivots are to single entries: a way on where gradient steps crawl.

From z, a step of size s goes to the minimum of

    numerator(x) - C <z, x> / ||z|| + ||x - z||^2 / (2 s),

so it is stable however long it is. That minimum is a shrinkage of `z + s (C z / ||z|| - A^H u)`, where the
multiplier u minimises a smooth convex dual. Newton's method finds u, and changes many groups at a time: this
is a semismooth Newton augmented Lagrangian method.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ...core.group_inverse import group_inverse
from ...core.linalg import Linear, conjugate_gradients
from ...core.model import ROUNDING_UNITS
from ..task import Task

# Step sizes are in units of 1 / column_norm^2, the exact step along one typical column. A step's size is
# also about the condition number of its Newton systems.
_FIRST_STEP = 10.0  # short enough for a multiplier that is far off
_LONGEST_STEP = 1e-2  # over machine epsilon, which leaves those systems two digits
_STEP_GROWTH = 5.0  # after a step that was easy; one that fails is shortened as much
# Newton steps that make an implicit step easy, and the most that it gets. Giving up at the first number
# throws away every other step where the columns' lengths vary widely.
_FEW_TURNS, _MOST_TURNS = 10, 30
_ACCURACY = 0.5  # below 1, the duality gap is less than the penalty for moving, so the objective falls
# Conjugate gradients. The support changes along a Newton step, so an exact one would be no better.
_CG_TOL, _CG_STEPS, _CG_BLOCK = 1e-2, 100, 2
_FLAT = 0.1  # of the first slope: where a line search ends
_CUT = 4  # divides its trial length until the minimum is bracketed, as a full step may be far too long
_DOUBLINGS = 8  # of an extrapolation; the next one starts from the longer move
_SEARCH_STEPS = 20  # reach a length of 1e-12


class Memory(NamedTuple):
    """What carries over between implicit steps."""

    multiplier: Tensor  # at a solution, the residual beyond eps
    step_size: Tensor
    last_end: Tensor  # of the step before

    @staticmethod
    def at(task: Task, x: Tensor) -> "Memory":
        step_size = (_FIRST_STEP / task.system.column_norm.square()).expand_as(task.model.lam)
        return Memory(task.model.excess(task.system.residual(x)), step_size, x)


def implicit_step(task: Task, z: Tensor, memory: Memory) -> tuple[Tensor, Memory]:
    """One step, which is kept only if the objective does not rise."""
    system, model, size = task.system, task.model, memory.step_size
    dual, rounding = _Dual(task, z, size), torch.finfo(size.dtype).eps
    x, u, turns = dual.minimise(memory.multiplier)
    before = model.numerator(z, dual.excess)
    # The residual is a difference, and so has the rounding error of b.
    before = before + ROUNDING_UNITS * rounding * (before + norm(system.b) * norm(dual.excess))
    after = model.numerator(x, model.excess(system.residual(x)))
    descends = after <= before * model.denominator_growth(z, x)
    size = torch.where(turns <= _FEW_TURNS, size * _STEP_GROWTH, size)
    size = torch.where(descends & (turns < _MOST_TURNS), size, memory.step_size / _STEP_GROWTH)
    size = size.minimum(_LONGEST_STEP / rounding / system.column_norm.square())
    x = torch.where(descends, x, z)
    return _extrapolated(task, x, x - memory.last_end), Memory(u, size, x)


def _extrapolated(task: Task, x: Tensor, move: Tensor) -> Tensor:
    """Go on along `move`, twice as far each time, while the objective falls.

    A step sees `||x||` only through its tangent, so in a curved valley of the ratio it is short at any size.
    """
    model, best = task.model, x
    lowest = model.value(x, model.excess(task.system.residual(x)))
    rounding, falls = ROUNDING_UNITS * torch.finfo(lowest.dtype).eps, lowest > 0
    for doubling in range(_DOUBLINGS):
        trial = x + 2**doubling * move
        trial = trial * model.grouping.spread(model.grouping.dot(trial, x) > 0)
        trial = model.within_ball(trial.relu() if model.nonnegative else trial)
        value = model.value(trial, model.excess(task.system.residual(trial)))
        falls = falls & (value < lowest * (1 - rounding))
        if not falls.any():
            break
        best, lowest = torch.where(falls, trial, best), torch.where(falls, value, lowest)
    return best


class _Dual:
    """The dual of one step. Its gradient is `u + slack(u) - (A shrink(y) - b)`, with `y = origin - s A^H u`.

    The slack is the part of the residual that eps forgives. It takes an implicit step of its own within the
    eps-ball, without which the dual would have a kink at u = 0.
    """

    def __init__(self, task: Task, z: Tensor, size: Tensor) -> None:
        self.system, self.model, self.z, self.size = task.system, task.model, z, size
        residual = self.system.residual(z)
        self.excess = self.model.excess(residual)
        self.origin = z * (1 + size * divide(self.model.parameter(z, self.excess), norm(z)))
        self.threshold = size * self.model.penalty()
        self.first_slack, self.slack_size = residual - self.excess, size * self.system.column_norm.square()

    def minimise(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From the multiplier u: where the step ends, its multiplier, and the Newton steps that this took."""
        system, turns = self.system, torch.zeros_like(self.size)
        for turn in range(_MOST_TURNS + 1):
            y = self.origin - self.size * system.A.adjoint(u)
            x, slack = self.model.shrink(y, self.threshold), self._slack(u)
            gradient = u + slack - system.residual(x)
            is_open = norm(gradient) > self._tolerance(u, y, x, slack)
            if turn == _MOST_TURNS or not is_open.any():
                break
            direction = self._newton_direction(u, y, gradient * is_open)
            u = u + self._line_search(u, y, direction, dot(gradient, direction)) * direction
            turns = turns + is_open
        return x, u, turns

    def _tolerance(self, u: Tensor, y: Tensor, x: Tensor, slack: Tensor) -> Tensor:
        """The gradient that is small beside the step, or is only rounding."""
        moves = norm(x - self.z).square() / self.size
        moves = moves + norm(slack - self.first_slack).square() / self.slack_size
        scale = norm(self.system.b) + self.system.column_norm * norm(y * (x != 0)) + self.slack_size * norm(u)
        return torch.maximum(_ACCURACY * moves.sqrt(), torch.finfo(scale.dtype).eps * scale)

    def _slack(self, u: Tensor) -> Tensor:
        if self.model.eps is None:
            return self.first_slack
        free = self.first_slack + self.slack_size * u
        return free * _ball_scale(free, self.model.eps)

    def _newton_direction(self, u: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        system, model, grouping = self.system, self.model, self.model.grouping
        shrunk = model._replace(radius=None).shrink(y, self.threshold)
        support, direction, norms = model.support(shrunk), grouping.directions(shrunk), grouping.norms(shrunk)
        lost = grouping.spread(divide(self.threshold, norms + self.threshold))  # of a move across a group
        signal_scale, through_ball = _projection(shrunk, model.radius)
        slack_scale, through_eps = _projection(self.first_slack + self.slack_size * u, model.eps)
        slack_size = 0.0 if model.eps is None else self.slack_size

        def hessian(v: Tensor) -> Tensor:
            move = system.A.adjoint(v) * support
            move = move - lost * grouping.across(direction, move)
            return v + slack_size * through_eps(v) + self.size * system.A(through_ball(move))

        # Woodbury's identity takes the inverse from the measurements to the support. That leaves out two
        # terms of rank one, from eps and from the ball.
        ridge = (1 + slack_size * slack_scale) / (self.size * signal_scale)
        factored = group_inverse(system, model, shrunk, ridge, ridge * divide(self.threshold, norms))

        def precondition(v: Tensor) -> Tensor:
            return v if factored is None else v - system.A(factored[0](system.A.adjoint(v)))

        return -conjugate_gradients(hessian, gradient, _CG_STEPS, precondition, _CG_BLOCK, _CG_TOL)

    def _line_search(self, u: Tensor, y: Tensor, direction: Tensor, first_slope: Tensor) -> Tensor:
        """A length up to 1 near the dual's minimum. Its slope shows that where rounding hides its value."""
        image = self.system.A.adjoint(direction)
        low, high = torch.zeros_like(first_slope), torch.ones_like(first_slope)
        length = high
        for _ in range(_SEARCH_STEPS):
            moved, x = (
                u + length * direction,
                self.model.shrink(y - length * self.size * image, self.threshold),
            )
            slope = dot(direction, moved + self._slack(moved) + self.system.b) - dot(image, x)
            low, high = torch.where(slope <= 0, length, low), torch.where(slope <= 0, high, length)
            is_done = (slope.abs() <= -_FLAT * first_slope) | (low == 1) | (first_slope >= 0)
            if is_done.all():
                break
            length = torch.where(is_done, length, torch.where(low > 0, (low + high) / 2, high / _CUT))
        return length


def _ball_scale(v: Tensor, radius: Tensor) -> Tensor:
    """The factor that projects v on a ball."""
    length = norm(v)
    return torch.where(length > radius, radius / length, 1.0)


def _projection(v: Tensor, radius: Tensor | None) -> tuple[Tensor | float, Linear]:
    """That factor, and the projection's Jacobian."""
    if radius is None:
        return 1.0, lambda move: move
    scale = _ball_scale(v, radius)
    normal = divide(v, norm(v)) * (scale < 1)
    return scale, lambda move: scale * (move - normal * dot(normal, move))
