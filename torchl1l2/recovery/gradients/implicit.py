"""Implicit gradients of least-squares fits and of lassos, on a support that is held fixed."""

from dataclasses import replace

import torch
from torch import Tensor

from ...core.curvature import Curvature
from ...core.model import Model
from ...core.replay import checkpointed, linear_in, variation
from ...core.system import System
from ...engines.choice import TORCH, Engine
from ...engines.task import Outcome, Task
from .matrix import constant

_BLOCK = 2  # steps between looks from the host: for a real matrix the preconditioner is nearly exact
_TOL_POWER = 0.75  # of machine epsilon: 6e-6 in 32 bits and 2e-12 in 64
_MOST_STEPS = 500  # of conjugate gradients; bounds the time for an operator that is nearly singular there


def least_squares(system: System, x: Tensor) -> Tensor:
    """x, which is the best fit on its support, with that fit's graph."""
    zero = torch.zeros_like(x[:, :1].real)
    return _stationary(system, Model(zero, damping=zero), x)


def tracked(engine: Engine, few_steps: int) -> Engine:
    """For a replay: its lassos and its adaptive iteration have a graph.

    A lasso of `few_steps` ends far from its solution, so the steps themselves are differentiated.
    """

    def solve(task: Task, start: Tensor) -> Outcome:
        if task.max_iter <= few_steps:
            return checkpointed(_unrolled, task.system.b)(task, start)
        with torch.no_grad():
            fixed = task._replace(system=constant(task.system), model=_detached(task.model))
            outcome = engine.solve(fixed, start.detach())
        return outcome._replace(x=_stationary(task.system, task.model, outcome.x))

    return replace(engine, solve=solve, adapt=TORCH.adapt)


def _unrolled(task: Task, start: Tensor) -> Outcome:
    """With caches of its own, so that a second run does just what the first did."""
    return TORCH.solve(task._replace(system=System(task.system.A, task.system.b)), start)


def _stationary(system: System, lasso: Model, x: Tensor) -> Tensor:
    """On its support x keeps `F = A^H (Ax - b) + penalty sign(x)` at 0, so it moves by `-J^-1 dF`."""
    fixed, model, tol = constant(system), _detached(lasso), torch.finfo(x.dtype).eps ** _TOL_POWER

    def inverse(grad: Tensor) -> Tensor:
        width = int(x.count_nonzero(-1).max())
        return Curvature(fixed, model, x, at_minimum=True).solve(grad, width, _MOST_STEPS, _BLOCK, tol)

    imbalance = system.A.adjoint(system.residual(x)) + lasso.penalty() * x.sgn()
    return x - linear_in(variation(imbalance), inverse, x)


def _detached(model: Model) -> Model:
    return Model._make(field.detach() if isinstance(field, Tensor) else field for field in model)
