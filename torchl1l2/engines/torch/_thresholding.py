"""Exact fits of easy problems, in a few matrix products: message passing with a fixed threshold.

This is EM-VAMP without its prior and its noise, at about a third of the cost of a step. It
reaches only exact data, and gives up on the rest as soon as the residual stops falling.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import RUNNING, for_some, run_fresh_blocks
from ...core.covariance import Covariance
from ...core.groups import Groups
from ...core.linalg import Padded, solve_triangular
from ...core.system import System
from ...operators import Dense
from ...vamp import MOST_SLOPE
from ..fit import Fit, FitTask, capacity
from ._clearance import with_clearance

# The squared t-statistic that an entry must pass. At 3 it takes half as many steps again, and at 8 it misses
# the densest signals.
_BAR = 5.0
_BLOCK, _MOST_BLOCKS = 5, 12  # steps between two looks from the host; at most
_STAGNATION = 0.5  # a block must bring ||r|| below this share of the last
_RESOLVED = 1e-8  # a residual at which to leave the other digits to least squares


class _Whitened(NamedTuple):
    system: System  # with orthonormal rows
    groups: Groups
    goal: float


class _State(NamedTuple):
    x: Tensor  # where the next step starts
    observed: Tensor  # the signal plus white noise
    misfit: Tensor
    status: Tensor


def fit_if_exact(task: FitTask, covariance: Covariance) -> Fit:
    """Exact fits where they are easily found, and missing ones elsewhere."""
    task = task._replace(system=task.system.with_unit_columns())
    system = task.system
    goal, misfit = max(task.rounding, _RESOLVED), torch.full_like(task.rank, torch.inf)
    state = _State(
        system.zeros(), system.zeros(), misfit, torch.full_like(misfit, RUNNING, dtype=torch.int64)
    )
    state = run_fresh_blocks(
        _Whitened(_whitened(system, covariance), task.groups, goal), state, _block, _MOST_BLOCKS
    )
    return for_some(state.misfit <= goal, Fit.missing(system), _fit_on_largest, task, state.observed, goal)


def _whitened(system: System, covariance: Covariance) -> System:
    assert system.matrix is not None
    factor = covariance.factor * math.sqrt(system.n / system.m)
    b = covariance.whiten(system.b) * math.sqrt(system.m / system.n)
    return System(Dense(solve_triangular(factor, system.matrix, upper=False).contiguous()), b)


def _block(problem: _Whitened, state: _State, block: int, width: int) -> _State:
    system, groups, x = problem.system, problem.groups, state.x
    step_size = system.n / system.m
    bar = _BAR / groups.freedom**0.5 * step_size * (step_size - 1) / system.n
    for _ in range(_BLOCK):
        residual = system.residual(x)
        misfit = norm(residual)
        observed = torch.add(x, system.A.adjoint(residual), alpha=-step_size)
        # Breiman's garrote, which leaves large entries nearly as they are
        loss = (bar * misfit.square() / groups.energy(observed)).nan_to_num_(1.0).clamp_(max=1)
        gain = 1 - loss
        slope = gain.sign().mean(-1, keepdim=True)
        if not groups.is_complex:
            slope = 2 * slope - gain.mean(-1, keepdim=True)
        slope = slope.clamp_(max=MOST_SLOPE)
        x = gain.sub_(slope).div_(1 - slope) * observed  # the Onsager extrapolation
    goes_on = (misfit < _STAGNATION * state.misfit) & (misfit > problem.goal)
    return _State(x, observed, misfit, torch.where(goes_on, RUNNING, 0))


def _fit_on_largest(task: FitTask, x: Tensor, least: float) -> Fit:
    score, width = task.groups.energy(x) - least**2, capacity(task.system)
    support = Padded.largest(score, min(width, int((score > 0).sum(-1).max())))
    value, column = support.gather(x), torch.where(support.used, support.column, -1)
    return with_clearance(task, column, value).resized(width)
