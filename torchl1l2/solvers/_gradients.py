"""Implicit gradients of a solution, whichever way it was found."""

from typing import Any

import torch
from torch import Tensor

from ..common.tensors import divide, dot, norm
from ..core.batching import take
from ..core.curvature import Curvature
from ..core.entry import full_precision
from ..engines.task import Task

_BLOCK = 2  # iterations between looks from the host: for a real matrix the preconditioner is nearly exact
_TOL_POWER = 0.6  # of machine epsilon: 7e-5 in 32 bits and 4e-10 in 64, clear of the floor that rounding sets
# Without rounding, conjugate gradients end within the number of real unknowns, at most 2 per entry. Allow
# twice that, and some more for the smallest supports.
_STEPS_PER_ENTRY, _EXTRA_STEPS = 4, 8
_MAX_STEPS = 1000  # bounds the time of a backward pass


def attach_gradients(task: Task, x: Tensor, usable: Tensor) -> Tensor:
    """Return x with the graph that the implicit function theorem gives it.

    On its support a solution satisfies `F(x, p) = 0`, so `dx = -J^-1 (dF/dp) dp`. Autograd supplies `dF/dp`
    from one evaluation of F, and the backward pass solves with J. Problems that are not `usable` get zero
    gradients.
    """
    model, point = task.model, x * usable
    imbalance = _imbalance(task, point)
    solution = x
    if model.radius is not None:  # on the ball, x is the radius times a direction
        on_ball, length = model.on_ball(point), norm(point)
        stretch = torch.where(on_ball, divide(model.radius - model.radius.detach(), length), 0.0)
        shifted = point + stretch * point
        if shifted.requires_grad:
            imbalance = _imbalance(task, shifted)
            multiplier = divide(-dot(imbalance, point), length.square()).detach()
            imbalance, solution = imbalance + multiplier * on_ball * shifted, x + stretch * point
    return solution + _NewtonCorrection.apply(imbalance, point, task)


def _imbalance(task: Task, x: Tensor) -> Tensor:
    excess, gradient = task.gradient(x)
    return task.model.imbalance(x, gradient, task.model.parameter(x, excess))


class _NewtonCorrection(torch.autograd.Function):
    """`-J^-1 F`, which is 0 at a solution, but whose derivative is the solution's."""

    @staticmethod
    def forward(ctx: Any, imbalance: Tensor, x: Tensor, task: Task) -> Tensor:
        ctx.task = task
        ctx.save_for_backward(x, imbalance)
        return torch.zeros_like(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        x, imbalance = ctx.saved_tensors
        parts, tol = [], torch.finfo(x.dtype).eps ** _TOL_POWER
        with torch.no_grad(), full_precision(x.device):
            for problems in ctx.task.system.chunks():
                task, point = take(ctx.task, problems), x[problems]
                width = int((point != 0).sum(-1).max())
                curvature = Curvature(task.system, task.model, point, at_minimum=True)
                steps = min(_STEPS_PER_ENTRY * width + _EXTRA_STEPS, _MAX_STEPS)
                parts.append(-curvature.solve(grad[problems], width, steps, _BLOCK, tol))
        return _FirstOrderOnly.apply(torch.cat(parts) if parts else grad, imbalance, grad), None, None


class _FirstOrderOnly(torch.autograd.Function):
    """Ties a gradient to all that it depends on, so that differentiating it fails, not misses terms."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError("solve and L1L2Layer have no second derivatives: unroll PPGAStep instead")
