"""PPGA steps with momentum, an adaptive step size and continuation in lam."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ..task import Task

_CONTINUATION = 0.7  # lam follows this fraction of the largest gradient down to its target
_SLOWEST_FALL = 0.95  # large weights keep the gradient high, so lam cannot wait for it
_STEP_GROWTH = 1.1


class Momentum(NamedTuple):
    """What carries over between blocks of steps."""

    velocity: Tensor
    age: Tensor  # steps since the last restart
    step_size: Tensor
    lam: Tensor


def accelerated_steps(
    task: Task, x: Tensor, momentum: Momentum, steps: int, budget: Tensor, ratio: bool
) -> tuple[Tensor, Momentum]:
    """Take `steps` steps, or each problem's `budget` if fewer. `ratio=False` is the lasso's shortcut."""
    A, model = task.system.A, task.model
    velocity, age, step_size, lam = momentum
    residual, drift = task.system.residual(x), A(velocity)
    longest_step = 1e4 / task.system.column_norm.square()
    for step in range(steps):
        inertia = age / (age + 3)
        ahead, residual_ahead = torch.addcmul(x, inertia, velocity), torch.addcmul(residual, inertia, drift)
        excess = model.excess(residual_ahead)
        gradient = A.adjoint(excess)
        if ratio:
            C = model.parameter(ahead, excess)
            trial = model.step(ahead, gradient, C, step_size)
        else:
            largest = (-gradient if model.nonnegative else gradient.abs()).amax(-1, keepdim=True)
            lam = torch.maximum(model.lam, torch.minimum(_SLOWEST_FALL * lam, _CONTINUATION * largest))
            threshold = step_size * model._replace(lam=lam).penalty()
            trial = model.shrink(torch.addcmul(ahead, step_size, gradient, value=-1), threshold)

        # Sparse moves meet far less curvature than ||A||^2, so the step size follows the curvature they meet.
        move = trial - ahead
        image = A(move)
        curvature = (norm(image) / norm(move)).nan_to_num_(0.0).square_()
        if ratio and model.damping is not None:
            curvature = curvature + (1 - model.damping) * divide(C, norm(ahead))
        accepted = (step_size * curvature <= 1.3) & (budget > step)
        if ratio:
            accepted = accepted & (norm(trial) > 0)
        step_size = torch.minimum(
            torch.where(accepted, _STEP_GROWTH * step_size, step_size / 2), 1 / curvature
        )
        step_size = torch.minimum(step_size, longest_step)

        taken = accepted.to(lam.dtype)
        velocity = (trial - x).mul_(taken)
        drift = torch.addcmul(image, inertia, drift).mul_(taken)
        x, residual = x + velocity, residual + drift
        age = (age + 1) * (dot(move, velocity) > 0)
    return x, Momentum(velocity, age, step_size, lam)
