"""PPGA steps with momentum, an adaptive step size and continuation in lam.

Choosing a step's parameters and checking its result take more operations than the step. So steps come in
rounds, which share a step size and are accepted or rejected together.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ..task import Task

# "Measured" below means by the steps to convergence on Gaussian, oversampled DCT and 0/1 matrices and a
# partial DCT.
_ROUND = 5  # steps; measured, 4 needs about as many and launches 7% more kernels

# Sparse moves meet far less curvature than ||A||^2, so the step size follows the curvature that they meet.
# The first two are in units of 1 / column_norm^2, the exact step along one typical column.
_FIRST_STEP = 0.5  # exact along the sum of two equal columns
_LONGEST_STEP = 1e4  # keeps the step finite along A's null space, which has no curvature
_STEP_GROWTH = 1.1  # per round; measured, 1.2 and 1.3 need more steps except on the 0/1 matrix
# Where step size times curvature is this small, the step doubles instead. Measured, that saves an eighth of
# the steps on the 0/1 matrix, and 0.45 costs steps on the Gaussian ones.
_LIGHT_LOAD = 0.1
_STEP_FRACTION = 0.7  # of 1 / curvature, as the next round may meet more; measured, 0.55 to 1 differ little
_STABLE = 1.3  # with full momentum, a mode decays just where step size times curvature is below 4/3
_RISE = 1e-3  # of the objective in a stable round: far above rounding, far below a jump to another minimum

# From 0, lam follows the largest gradient down to its target, which keeps the support small on the way.
_CONTINUATION = 0.7  # the fraction of that gradient; measured, 0.5 needs more steps
_FALL = 0.75  # per step at least, as large weights keep the gradient high; measured, 0.8 needs more steps


class Momentum(NamedTuple):
    """What carries over between rounds."""

    previous: Tensor  # the iterate before x
    age: Tensor  # steps since the last restart
    step_size: Tensor
    lam: Tensor  # where the continuation has got to

    @staticmethod
    def at_rest(task: Task, x: Tensor, ratio: bool) -> "Momentum":
        """Only the lasso from 0 needs continuation."""
        lam = task.model.lam
        step_size = (_FIRST_STEP / task.system.column_norm.square()).expand_as(lam)
        first_lam = lam if ratio else torch.where(norm(x) > 0, lam, torch.inf)
        return Momentum(x, torch.zeros_like(lam), step_size, first_lam)


class _Trial(NamedTuple):
    """Where a round ends."""

    x: Tensor
    previous: Tensor
    residual: Tensor
    lam: Tensor
    move: Tensor  # of the last step, without its momentum
    curvature: Tensor  # of h along that move; NaN if there was none


def accelerated_steps(
    task: Task, x: Tensor, momentum: Momentum, steps: int, budget: Tensor, ratio: bool
) -> tuple[Tensor, Momentum]:
    """Take `steps` steps, a whole number of rounds. Those beyond a problem's `budget` leave it where it is.

    `ratio=False` is the lasso's shortcut.
    """
    step, residual = task.bound_step(), task.system.residual(x)
    places = torch.arange(steps, dtype=momentum.lam.dtype, device=x.device)
    longest_step = _LONGEST_STEP / task.system.column_norm.square()
    half, growth, double = (places.new_full((), factor) for factor in (0.5, _STEP_GROWTH, 2.0))
    for in_budget in (places < budget).to(places.dtype).split(_ROUND, -1):
        excess = task.model.excess(residual)
        C = task.model.parameter(x, excess) if ratio else None
        trial = _round(task, step, x, momentum, C, places[:_ROUND], in_budget)
        curvature = trial.curvature
        if C is not None and task.model.damping is not None:  # damping adds curvature along x
            curvature = curvature.nan_to_num(0.0) + (1 - task.model.damping) * divide(C, norm(x))
        load = momentum.step_size * curvature

        # Momentum may raise the objective a little, and near the end rounding hides its fall. That is let
        # pass in a whole round whose last step was stable: there a growing mode would show most.
        model = task.model._replace(lam=trial.lam)
        bound = model.numerator(x, excess)
        bound = bound * model.denominator_growth(x, trial.x) if ratio else bound
        stable = load < _STABLE * in_budget[:, -1:]
        bound = torch.addcmul(bound, bound, stable, value=_RISE)
        accepted = model.numerator(trial.x, model.excess(trial.residual)) <= bound

        factor = torch.where(accepted, torch.where(load >= _LIGHT_LOAD, growth, double), half)
        # The momentum restarts where the last step turned against it (O'Donoghue and Candes's rule).
        keeps_going = accepted & (dot(trial.move, trial.x - trial.previous) > 0)
        momentum = Momentum(
            previous=torch.where(accepted, trial.previous, x),
            age=(momentum.age + _ROUND) * keeps_going,
            step_size=(factor * momentum.step_size).fmin(_STEP_FRACTION / curvature).minimum(longest_step),
            lam=trial.lam,
        )
        x, residual = torch.where(accepted, trial.x, x), torch.where(accepted, trial.residual, residual)
    return x, momentum


def _round(
    task: Task,
    step: Callable[..., Tensor],
    x: Tensor,
    momentum: Momentum,
    C: Tensor | None,
    places: Tensor,
    in_budget: Tensor,
) -> _Trial:
    """One step for each of the `places` 0, 1, ... Without a `C`, they are the lasso's."""
    system, model, previous, lam = task.system, task.model, momentum.previous, momentum.lam
    ages = momentum.age + places
    reaches = (in_budget * ages / (ages + 3) + 1).to(x.dtype)  # Nesterov's momentum is k / (k + 3)
    sizes = momentum.step_size * in_budget
    is_damped = None if C is None or model.damping is None else (model.damping > 0) & (model.damping < 1)
    for place, (reach, size) in enumerate(zip(reaches.split(1, -1), sizes.unbind(-1), strict=True)):
        ahead, previous = torch.lerp(previous, x, reach), x
        if is_damped is not None:  # x can come close to 0, and momentum through 0 would lose its support
            ahead = torch.where(is_damped & (dot(ahead, x) <= 0), x, ahead)
        residual, gradient = system.residual(ahead), None
        if C is not None:
            # Undamped, C is the objective, which is flat at a solution, so one value serves the round.
            # A damped C changes to first order, and would overshoot if it were held.
            if model.damping is not None:
                C = torch.where(model.damping == 1, C, model.parameter(ahead, model.excess(residual)))
            x = step(ahead, step_size=size, residual=residual, C=C[:, 0])
            continue
        if place == 0:
            gradient = system.A.adjoint(model.excess(residual))
            largest = model.downhill(gradient).amax(-1, keepdim=True)
            lams = (torch.minimum(_FALL * lam, _CONTINUATION * largest) * _FALL**places).maximum(model.lam)
            lam = lams[:, -1:]
        x = step(ahead, step_size=size, lam=lams[:, place], damping=0.0, residual=residual, gradient=gradient)
    move = x - ahead
    image = system.A(move)  # a difference of residuals would be mostly rounding near the end
    return _Trial(x, previous, residual + image, lam, move, (norm(image) / norm(move)).square())
