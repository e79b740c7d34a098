"""The signal's units, and a smooth first estimate."""

from functools import partial

import torch
from torch import Tensor

from ..common.tensors import divide, norm
from ..core.linalg import conjugate_gradients
from ..core.system import System
from ..operators.filterbank import mirrored
from .frames import long_axes
from .problem import Problem, tiny

_FINEST_BLUR = 2  # samples to each side; the frames take over from there
_STEPS_PER_WIDTH = 2  # of conjugate gradients; stopping so early keeps noise from being amplified


def in_units(problem: Problem) -> tuple[Problem, Tensor]:
    """The problem for a signal with a standard deviation near 1, and that unit."""
    system = problem.system
    ones = torch.ones_like(system.zeros())
    flat = system.A(ones)
    # A that is blind to constants, but for rounding, says nothing of the mean.
    is_seen = norm(flat) > problem.rounding * system.column_norm * norm(ones)
    level = divide((flat.conj() * system.b).sum(-1, keepdim=True), norm(flat).square() * is_seen)
    varying = system.b - level * flat
    like = blurred(problem, system.A.adjoint(varying), _FINEST_BLUR)
    gain = divide(norm(system.A(like)), norm(like)).square()
    gain = torch.where(gain > 0, gain, system.column_norm.square())
    unit = torch.maximum(norm(varying), problem.rounding * norm(system.b)) / (gain * system.n).sqrt()
    unit = torch.where(unit > tiny(unit), unit, 1.0)
    variance = None if problem.noise_variance is None else problem.noise_variance / unit.square()
    problem = problem._replace(
        system=System(system.sensing, system.b / unit),
        gain=gain,
        level=level / unit,
        box=problem.box.divided(unit),
        noise_variance=variance,
        unit=problem.unit * unit,
    )
    return problem, unit


def smooth_start(problem: Problem, x: Tensor, finest: int = _FINEST_BLUR) -> Tensor:
    """From coarse to fine, which fills gaps that the frames' short filters would take long to cross."""
    system, width = problem.system, max(_FINEST_BLUR, max(problem.grid) // 8)
    while width >= max(1, finest):
        x = x - conjugate_gradients(
            lambda move: system.A.adjoint(system.A(move)),
            system.A.adjoint(system.residual(x)),
            _STEPS_PER_WIDTH,
            partial(twice_blurred, problem, width=width),
        )
        width //= 2
    return problem.box.project(x)


def twice_blurred(problem: Problem, x: Tensor, width: int) -> Tensor:
    """Unlike a single blur, this is positive semidefinite."""
    return blurred(problem, blurred(problem, x, width), width)


def blurred(problem: Problem, x: Tensor, width: int) -> Tensor:
    """The mean over `width` samples to each side, along each axis."""
    x = x.unflatten(1, problem.grid)
    for axis in long_axes(problem):
        size, sums = x.shape[axis], mirrored(x, (axis,), width + 1).cumsum(axis)
        x = (sums.narrow(axis, 2 * width + 1, size) - sums.narrow(axis, 0, size)) / (2 * width + 1)
    return x.flatten(1)
