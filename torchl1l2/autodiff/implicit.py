"""Implicit gradients of a solution, whichever way it was found."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..common.precision import full_precision
from ..common.tensors import divide, dot, norm
from ..common.torch_internals import through_legacy_vmap, without_tangents
from ..core.autograd import FirstOrderOnly
from ..core.batching import take
from ..core.curvature import Curvature
from ..core.joint import system_of
from ..core.model import Model
from ..core.preparation import Fingerprint
from ..core.system import System
from ..engines.task import Task
from ..operators import Dense
from .opaque import one_by_one, opaque
from .operator_state import pinned, tensors_of
from .witness import check_unchanged, tolerance

_BLOCK = 2  # iterations between looks from the host: for a real matrix the preconditioner is nearly exact
# Without rounding, conjugate gradients end within the number of real unknowns, at most 2 per entry. Allow
# twice that, and some more for the smallest supports.
_STEPS_PER_ENTRY, _EXTRA_STEPS = 4, 8
_MAX_STEPS = 1000  # bounds the time of a backward pass


def snapshot(task: Task) -> Task:
    """Copy what is no larger than x, and pin the tensors that A has now. Keeps the graph."""
    model = Model._make(field.clone() if isinstance(field, Tensor) else field for field in task.model)
    return task._replace(system=system_of(pinned(task.system.A, {}), task.system.b.clone()), model=model)


def attach_gradients(task: Task, x: Tensor, usable: Tensor, lasso: Tensor) -> Tensor:
    """Return x with the graph that the implicit function theorem gives it.

    On its support a solution satisfies `F(x, p) = 0`, so `dx = -J^-1 (dF/dp) dp`. Autograd supplies `dF/dp`
    from one evaluation of F, and either mode then solves with J. Problems that are not `usable` get zero
    gradients. `task` must be a `snapshot`, as the backward pass reads it.
    """
    if task.sizes_ball and (is_held := task.around(lasso).model.on_ball(x)).any():
        unbounded = task.lasso()._replace(sizes_ball=False)
        task = task.around(attach_gradients(unbounded, lasso, usable & is_held, lasso))
    point = x * usable
    imbalance, swell = imbalance_in_ball(partial(_imbalance, task), task.model, point)
    with torch.no_grad(), without_tangents():
        step = partial(
            _step, task.system, task.model, Fingerprint.of(task.system.A, task.system.b.dtype, x.device)
        )
    return x + swell + NewtonCorrection.apply(step, imbalance, point, *tensors_of(task.system.A))


def imbalance_in_ball(
    imbalance_at: Callable[[Tensor], Tensor], model: Model, x: Tensor
) -> tuple[Tensor, Tensor | float]:
    """F with the ball's multiplier, and a 0 whose derivative is x's along the radius.

    On the ball, x is the radius times a direction, and F settles only the direction.
    """
    if model.radius is None:
        return imbalance_at(x), 0.0
    on_ball, length = model.on_ball(x), norm(x)
    swell = torch.where(on_ball, divide(model.radius - model.radius.detach(), length), 0.0) * x
    imbalance = imbalance_at(x + swell)
    multiplier = divide(-dot(imbalance, x), length.square()).detach()
    return imbalance + multiplier * on_ball * (x + swell), swell


def _imbalance(task: Task, x: Tensor) -> Tensor:
    excess, gradient = task.gradient(x)
    return task.model.imbalance(x, gradient, task.model.parameter(x, excess))


def _step(
    system: System, model: Model, witness: Fingerprint | None, right: Tensor, x: Tensor, *_: Tensor
) -> Tensor:
    def step(right: Tensor) -> tuple[Tensor]:
        if witness is not None:
            check_unchanged(witness)
        with full_precision(x.device):
            return (newton_step(system, model, x, right),)

    return opaque(step, one_by_one, right)[0]


def least_squares(system: System, x: Tensor) -> Tensor:
    """x, which is the best fit on its support, with that fit's graph."""
    zero = torch.zeros_like(x[:, :1].real)
    return lasso_solution(system, Model(zero, damping=zero), x)


def lasso_solution(system: System, lasso: Model, x: Tensor) -> Tensor:
    """Likewise. On its support x keeps `F = A^H (Ax - b) + penalty sign(x)` at 0."""
    fixed = Model._make(field.detach() if isinstance(field, Tensor) else field for field in lasso)
    imbalance = system.A.adjoint(system.residual(x)) + lasso.penalty() * x.sgn()
    return x + NewtonCorrection.apply(partial(_step, constant(system), fixed, None), imbalance, x.detach())


def constant(system: System) -> System:
    """For work under `no_grad`, which must leave nothing without a graph in the tracked system's caches."""
    return System(system.A if system.matrix is None else Dense(system.matrix.detach()), system.b.detach())


def newton_step(system: System, model: Model, x: Tensor, right: Tensor) -> Tensor:
    """`-J^-1 right`. J is symmetric, so this serves both modes."""
    parts = []
    for problems in system.chunks():
        part, point = take(model, problems), x[problems]
        width = int(part.support(point).sum(-1).max())
        curvature = Curvature(system.take(problems), part, point, at_minimum=True)
        steps = min(_STEPS_PER_ENTRY * width + _EXTRA_STEPS, _MAX_STEPS)
        parts.append(-curvature.solve(right[problems], width, steps, _BLOCK, tolerance(x.dtype)))
    return torch.cat(parts) if parts else torch.zeros_like(right)


class NewtonCorrection(torch.autograd.Function):
    """`-J^-1 F`, which is 0 at a solution, but whose derivative is the solution's.

    `step(right, *tensors)` is `-J^-1 right`.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(step: Callable[..., Tensor], imbalance: Tensor, *tensors: Tensor | None) -> Tensor:
        return torch.zeros_like(imbalance)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.step, *saved = inputs
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        imbalance, *tensors = ctx.saved_tensors  # raises if a tensor of A was changed in place
        return None, _derivative(ctx.step, grad, imbalance, tensors), *(None for _ in tensors)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        imbalance, *tensors = ctx.saved_tensors
        return _derivative(ctx.step, tangents[1], imbalance, tensors)


def _derivative(step: Callable[..., Tensor], right: Tensor, imbalance: Tensor, tensors: list) -> Tensor:
    return through_legacy_vmap(
        lambda right: FirstOrderOnly.apply(step(right.detach(), *tensors), imbalance, right), right
    )
