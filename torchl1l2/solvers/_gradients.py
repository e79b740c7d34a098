"""Implicit gradients of a solution, whichever way it was found."""

from typing import Any

import torch
from torch import Tensor

from ..common.tensors import divide, dot, norm
from ..common.transforms import has_tangent, is_batched, without_tangents
from ..core.batching import take
from ..core.curvature import Curvature
from ..core.entry import full_precision
from ..engines.task import Task
from ._snapshot import Witness, versioned_tensors

_BLOCK = 2  # iterations between looks from the host: for a real matrix the preconditioner is nearly exact
_TOL_POWER = 0.6  # of machine epsilon: 7e-5 in 32 bits and 4e-10 in 64, clear of the floor that rounding sets
# Without rounding, conjugate gradients end within the number of real unknowns, at most 2 per entry. Allow
# twice that, and some more for the smallest supports.
_STEPS_PER_ENTRY, _EXTRA_STEPS = 4, 8
_MAX_STEPS = 1000  # bounds the time of a backward pass
_NO_SECOND = "solve and L1L2Layer have no second derivatives: unroll PPGAStep instead"


def attach_gradients(task: Task, x: Tensor, usable: Tensor) -> Tensor:
    """Return x with the graph that the implicit function theorem gives it.

    On its support a solution satisfies `F(x, p) = 0`, so `dx = -J^-1 (dF/dp) dp`. Autograd supplies `dF/dp`
    from one evaluation of F, and either mode then solves with J. Problems that are not `usable` get zero
    gradients. `task` must be a `snapshot`, as the backward pass reads it.
    """
    model, point = task.model, x * usable
    imbalance = _imbalance(task, point)
    solution = x
    if model.radius is not None:  # on the ball, x is the radius times a direction
        on_ball, length = model.on_ball(point), norm(point)
        stretch = torch.where(on_ball, divide(model.radius - model.radius.detach(), length), 0.0)
        shifted = point + stretch * point
        if shifted.requires_grad or has_tangent(shifted):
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
        ctx.task, ctx.witness = task, Witness.of(task.system)
        ctx.save_for_backward(x, imbalance, *versioned_tensors(task.system.A))
        ctx.save_for_forward(x, imbalance)
        return torch.zeros_like(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _newton_step(ctx, grad), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _newton_step(ctx, tangents[0])


def _newton_step(ctx: Any, right: Tensor) -> Tensor:
    """`-J^-1 right`. J is symmetric, so this serves both modes."""
    if is_batched(right):
        raise RuntimeError(
            "solve and L1L2Layer cannot take derivatives under vmap, as their loops depend on the data: "
            "take one at a time, with vectorize=False or is_grads_batched=False"
        )
    x, imbalance, *_ = ctx.saved_tensors  # raises if a tensor of A was changed in place
    parts, tol = [], torch.finfo(x.dtype).eps ** _TOL_POWER
    with torch.no_grad(), without_tangents(), full_precision(x.device):
        ctx.witness.check(ctx.task.system.A, tol)
        for problems in ctx.task.system.chunks():
            task, point = take(ctx.task, problems), x[problems]
            width = int(task.model.support(point).sum(-1).max())
            curvature = Curvature(task.system, task.model, point, at_minimum=True)
            steps = min(_STEPS_PER_ENTRY * width + _EXTRA_STEPS, _MAX_STEPS)
            parts.append(-curvature.solve(right[problems], width, steps, _BLOCK, tol))
    return _FirstOrderOnly.apply(torch.cat(parts) if parts else right, imbalance, right)


class _FirstOrderOnly(torch.autograd.Function):
    """Ties a derivative to all that it depends on, so that differentiating it fails, not misses terms."""

    @staticmethod
    def forward(ctx: Any, derivative: Tensor, *sources: Tensor) -> Tensor:
        return derivative.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(_NO_SECOND)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        raise RuntimeError(_NO_SECOND)
