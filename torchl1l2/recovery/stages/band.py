"""The stages for a band. Its fit trades columns as it grows, and costs less than the estimate does."""

import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import for_some
from ...engines.fit import Fit, FitTask
from ...engines.numba import search_band
from ..evidence import is_clear
from ..exactness import is_exact
from ..problem import Best, Problem
from ..selection import select
from .greedy import fit_from_nothing
from .search import local_patience
from .vamp import estimate_of
from .working_set import is_nearly_exact, working_set_search


def band_fit(problem: Problem, _: None) -> tuple[Best, Tensor]:
    task = problem.task(with_rank=False)
    fit = _searched(problem, task, fit_from_nothing(problem, task))
    exact = is_exact(problem, fit)
    clear = for_some(~exact, exact, _is_clear, problem, task, fit)
    return Best(fit, exact, clear), clear


def band_estimate(problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    """Many neighbours may imitate a few spikes almost to rounding. Only a beam search finds those."""
    assert best is not None
    best = select(problem, problem.task(with_rank=False), best.fit, estimate_of(problem).estimate)
    best = for_some(
        is_nearly_exact(problem, best), best, lambda *some: working_set_search(*some)[0], problem, best
    )
    return best, torch.ones_like(best.exact)


def _searched(problem: Problem, task: FitTask, fit: Fit) -> Fit:
    exact = is_exact(problem, fit)
    return for_some(local_patience(problem, task, Best(fit, exact, exact)) > 0, fit, search_band, task, fit)


def _is_clear(problem: Problem, task: FitTask, fit: Fit) -> Tensor:
    is_sound = (fit.energy > problem.policy.nearly_exact) & (norm(fit.value) < problem.policy.longest_answer)
    return is_sound & is_clear(problem, task, fit.trimmed())
