"""The first stage: a greedy fit from nothing, which is all that an easy problem needs."""

import math

import torch
from torch import Tensor

from ...core.linalg import Padded
from ...engines.fit import Fit, FitTask, capacity, smallness
from ..evidence import is_clear
from ..exactness import is_exact
from ..problem import Best, Problem


def greedy_fit(problem: Problem, best: Best | None) -> tuple[Best | None, Tensor]:
    system = problem.system
    if system.matrix is not None and not problem.engine.pivots:
        return best, torch.zeros(len(system), 1, dtype=torch.bool, device=system.b.device)
    task = problem.task(with_rank=False)
    fit = fit_from_nothing(problem, task)
    exact = is_exact(problem, fit)
    if exact.all() or problem.is_coherent.all():
        return Best(fit, exact, exact), exact
    clear = exact | (is_clear(problem, task, fit.trimmed()) & ~problem.is_coherent)
    return Best(fit, exact, clear), clear


def fit_from_nothing(problem: Problem, task: FitTask) -> Fit:
    return _fit_from(problem, task, task.rank.new_empty(len(task.rank), 0, dtype=torch.int64))


def fit_from_largest(problem: Problem, task: FitTask, score: Tensor) -> Fit:
    """A fit that grows from the columns with the largest positive scores."""
    width = math.ceil(problem.policy.seed_share * capacity(problem.system))
    column, used = Padded.largest(score, width)
    return _fit_from(problem, task, torch.where(used, column, -1))


def _fit_from(problem: Problem, task: FitTask, seeds: Tensor) -> Fit:
    """One fit for each problem, from the columns `seeds`, `(count, width)`."""
    policy = problem.policy
    patience = policy.patience if smallness(problem.system) == 1 else policy.brief_patience
    return problem.engine.fit(task, seeds, [patience])
