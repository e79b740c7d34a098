"""A warm start that cannot do harm."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.batching import choose, put, take
from ..core.model import ROUNDING_UNITS
from ..engines.task import Outcome, Task
from ..solution import Status


def solve_from(task: Task, x0: Tensor, run: Callable[[Task, Tensor], Outcome]) -> Outcome:
    """Solve from `x0`, and end at no higher an objective than from 0.

    Nothing at a stationary point of the ratio shows that the cold start would not find a lower one, so that
    is run too. The lasso is convex, and needs no second run once it has converged.
    """
    count, is_warm, damping = len(x0), x0.any(-1, keepdim=True), task.model.damping
    is_convex = torch.zeros_like(is_warm) if damping is None else damping == 0
    if task.system.sensing.is_shared and not is_convex.any():
        # As one batch, the two runs share their launches and their looks from the host.
        problems = is_warm[:, 0].nonzero()[:, 0]
        twice = torch.cat([torch.arange(count, device=x0.device), problems])
        both = run(take(task, twice), torch.cat([x0, torch.zeros_like(x0[problems])])).without_run_off()
        outcome, cold = take(both, slice(count)), take(both, slice(count, None))
        task = take(task, problems)
    else:
        outcome = run(task, x0).without_run_off()
        problems = (is_warm & ~(is_convex & (outcome.status == Status.CONVERGED)))[:, 0].nonzero()[:, 0]
        if len(problems) == 0:
            return outcome
        task = task if len(problems) == count else take(task, problems)
        cold = run(task, task.system.zeros()).without_run_off()
    return put(outcome, problems, _better(task, take(outcome, problems), cold))


def _better(task: Task, warm: Outcome, cold: Outcome) -> Outcome:
    """A tie to rounding goes to the warm run if that has converged, so that a solution stays as it is."""
    of_warm, of_cold = (task.model.value(run.x, task.gradient(run.x)[0]) for run in (warm, cold))
    rounding = ROUNDING_UNITS * torch.finfo(of_cold.dtype).eps * of_cold
    limit = torch.where(warm.status == Status.CONVERGED, of_cold + rounding, of_cold - rounding)
    return choose(of_warm <= limit.nan_to_num(torch.inf), warm, cold)
