"""The first stage: a greedy fit from nothing, which is all that an easy problem needs."""

import math

import torch
from torch import Tensor

from ...core.batching import take
from ...core.linalg import Padded
from ...core.system import System
from ...engines.fit import Fit, FitTask, capacity, smallness
from ...engines.torch import fit_if_exact
from ..evidence import is_clear
from ..exactness import is_exact
from ..policy import Policy
from ..problem import Best, Problem


def greedy_fit(problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    if problem.system.matrix is not None and not problem.engine.pivots:
        return _only_if_exact(problem)
    task = problem.task(with_rank=False)
    fit = fit_from_nothing(problem, task)
    exact = is_exact(problem, fit)
    settled = int(exact.count_nonzero())
    if settled == len(exact) or problem.is_coherent.all():
        return Best(fit, exact, exact), exact
    if settled:  # in 32 bits, one or two of a thousand are often left
        left = (~exact).nonzero()[:, 0]
        clear = exact.index_copy(0, left, _is_enough(take(problem, left), take(task, left), take(fit, left)))
    else:
        clear = _is_enough(problem, task, fit)
    return Best(fit, exact, clear), clear


def _is_enough(problem: Problem, task: FitTask, fit: Fit) -> Tensor:
    if (fit.energy <= problem.rounding**2).any():  # without being exact, it may have used up A's rank
        task = problem.task(with_rank=True)
    return is_clear(problem, task, fit.trimmed()) & ~problem.is_coherent


def _only_if_exact(problem: Problem) -> tuple[Best, Tensor]:
    """Growing from nothing is dear in tensor operations, and the next stage has a shorter way."""
    system, policy = problem.system, problem.policy
    is_repaid = len(system) * system.m * system.n >= policy.least_thresholded_work
    covariance = system.sensing.unit.covariance(policy.least_noise_share) if is_repaid else None
    if covariance is None:
        fit = Fit.missing(system)
        exact = fit.clearance > 0
    else:
        fit = fit_if_exact(problem.task(with_rank=False), covariance)
        exact = is_exact(problem, fit)
    return Best(fit, exact, exact), exact


def fit_from_nothing(problem: Problem, task: FitTask) -> Fit:
    return _fit_from(problem, task, task.rank.new_empty(len(task.rank), 0, dtype=torch.int64))


def fit_from_largest(problem: Problem, task: FitTask, score: Tensor, share: float | None = None) -> Fit:
    """A fit that grows from the columns with the largest positive scores, up to a share of its capacity."""
    return _fit_from(problem, task, _largest(problem, score, share or problem.policy.seed_share))


def fit_on(problem: Problem, task: FitTask, score: Tensor) -> Fit:
    """A fit on the columns with positive scores, which neither grows nor is pruned but for a sign."""
    return problem.engine.fit(task._replace(threshold=task.rounding), _largest(problem, score, 1.0), -1.0)


def _largest(problem: Problem, score: Tensor, share: float) -> Tensor:
    column, used = Padded.largest(score, math.ceil(share * capacity(problem.system)))
    return torch.where(used, column, -1)


def _fit_from(problem: Problem, task: FitTask, seeds: Tensor) -> Fit:
    """One fit for each problem, from the columns `seeds`, `(count, width)`."""
    return problem.engine.fit(task, seeds, patience_for(problem.system, problem.policy))


def patience_for(system: System, policy: Policy) -> float:
    return policy.patience if smallness(system) == 1 else policy.brief_patience
