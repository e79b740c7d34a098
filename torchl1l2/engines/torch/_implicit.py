"""Implicit steps, which are to groups what pivots are to single entries: a way on where gradient steps crawl.

From z, a step of size s goes to the minimum of

    numerator(x) - C <z, x> / ||z|| + ||x - z||^2 / (2 s),

so it is stable however long it is. That minimum is a shrinkage of `z + s (C z / ||z|| - A^H u)`, where the
multiplier u minimises a smooth convex dual. Newton's method finds u, and changes many groups at a time. This
is the semismooth Newton augmented Lagrangian method of Li, Sun and Toh.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ...core.group_inverse import GroupInverse
from ...core.joint import channel_sensing
from ...core.linalg import Linear, conjugate_gradients
from ...core.model import ROUNDING_UNITS
from ..task import Task

# Step sizes are in units of 1 / column_norm^2, the exact step along one typical column.
_FIRST_STEP = 10.0
_LONGEST_STEP = 1e-2  # over machine epsilon: the Newton system's condition number is about the step size
_STEP_GROWTH = 5.0
_NEWTON_STEPS = 10  # for one multiplier; a step that needs more was too long
_ACCURACY = 0.5  # below 1, the duality gap is less than what the step gains, so the objective falls
# Conjugate gradients. The preconditioner leaves out two terms of rank one, from eps and from the ball.
_PRECONDITIONED_STEPS, _PLAIN_STEPS = 4, 100
_CG_TOL = 1e-2  # the support changes with the step, so a more exact one is no better
_HALVINGS, _BISECTIONS = 20, 4
_FLAT = 0.1


class Multiplier(NamedTuple):
    """What carries over between implicit steps."""

    value: Tensor  # the residual beyond eps, once the dual is solved
    step_size: Tensor

    @staticmethod
    def at(task: Task, x: Tensor) -> "Multiplier":
        step_size = (_FIRST_STEP / task.system.column_norm.square()).expand_as(task.model.lam)
        return Multiplier(task.model.excess(task.system.residual(x)), step_size)


def implicit_step(task: Task, z: Tensor, multiplier: Multiplier) -> tuple[Tensor, Multiplier]:
    """One step, which is kept only if the objective does not rise."""
    system, model, (u, size) = task.system, task.model, multiplier
    dual = _Dual(task, z, size)
    for turn in range(_NEWTON_STEPS + 1):
        y = dual.origin - size * system.A.adjoint(u)
        x, slack = dual.signal(y), dual.slack(u)
        residual = system.residual(x)
        gradient = u + slack - residual
        is_solved = dot(gradient, gradient) <= _ACCURACY**2 * dual.distance(x, slack)
        if turn == _NEWTON_STEPS or is_solved.all():
            break
        direction = dual.newton_direction(u, y, gradient * ~is_solved)
        u = u + dual.line_search(u, y, direction, dot(gradient, direction)) * direction

    rounding = torch.finfo(size.dtype).eps
    before, after = model.value(z, dual.excess), model.value(x, model.excess(residual))
    descends = after <= before * (1 + ROUNDING_UNITS * rounding)
    size = torch.where(
        is_solved & descends, size * _STEP_GROWTH, torch.where(descends, size, size / _STEP_GROWTH)
    )
    size = size.minimum(_LONGEST_STEP / rounding / system.column_norm.square())
    return torch.where(descends, x, z), Multiplier(u, size)


class _Dual:
    """The dual of one step. Its gradient is `u + slack(u) - (A signal(y) - b)`, with `y = origin - s A^H u`.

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

    def signal(self, y: Tensor) -> Tensor:
        return self.model.shrink(y, self.threshold)

    def slack(self, u: Tensor) -> Tensor:
        if self.model.eps is None:
            return self.first_slack
        free = self.first_slack + self.slack_size * u
        return free * _ball_scale(free, self.model.eps)

    def distance(self, x: Tensor, slack: Tensor) -> Tensor:
        """Twice the step's penalty for moving."""
        return (
            norm(x - self.z).square() / self.size + norm(slack - self.first_slack).square() / self.slack_size
        )

    def newton_direction(self, u: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
        system, model, grouping = self.system, self.model, self.model.grouping
        shrunk = model._replace(radius=None).shrink(y, self.threshold)
        support, direction, norms = model.support(shrunk), grouping.directions(shrunk), grouping.norms(shrunk)
        lost = grouping.spread(divide(self.threshold, norms + self.threshold))  # of a move across a group
        signal_gain, through_ball = _projection(shrunk, model.radius)
        slack_gain, through_eps = _projection(self.first_slack + self.slack_size * u, model.eps)
        slack_size = 0.0 if model.eps is None else self.slack_size

        def hessian(v: Tensor) -> Tensor:
            move = system.A.adjoint(v) * support
            move = move - lost * (move - direction * grouping.spread(grouping.dot(direction, move)))
            return v + slack_size * through_eps(v) + self.size * system.A(through_ball(move))

        if channel_sensing(system).matrix is None:
            return -conjugate_gradients(hessian, gradient, _PLAIN_STEPS, None, 10, _CG_TOL)
        # Woodbury's identity takes the inverse from the measurements to the support.
        ridge = (1 + slack_size * slack_gain) / (self.size * signal_gain)
        inverse = GroupInverse(system, model, shrunk, ridge, ridge * divide(self.threshold, norms))
        return -conjugate_gradients(
            hessian,
            gradient,
            _PRECONDITIONED_STEPS,
            lambda v: v - system.A(inverse(system.A.adjoint(v))),
            1,
            _CG_TOL,
        )

    def line_search(self, u: Tensor, y: Tensor, direction: Tensor, first_slope: Tensor) -> Tensor:
        """Near the dual's minimum along `direction`. Its slope shows that where rounding hides its value."""
        image = self.system.A.adjoint(direction)

        def slope(length: Tensor) -> Tensor:
            moved = u + length * direction
            x = self.signal(y - length * self.size * image)
            return dot(direction, moved + self.slack(moved) + self.system.b) - dot(image, x)

        low, high = torch.zeros_like(first_slope), torch.ones_like(first_slope)
        length = high
        for _ in range(_HALVINGS):
            found = slope(length)
            is_done = (
                (found.abs() <= -_FLAT * first_slope) | ((found <= 0) & (length == 1)) | (first_slope >= 0)
            )
            if is_done.all():
                break
            low, high = torch.where(found <= 0, length, low), torch.where(found <= 0, high, length)
            length = torch.where(is_done, length, torch.where(low > 0, (low + high) / 2, high / 4))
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
