"""The best fit of at most k terms: a descent, rounds from there, and a start from the usual stages."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import squared
from ...core.batching import choose
from ...core.driver import Stage, run, silent
from ...core.linalg import Padded
from ...engines.fit import Fit
from ...engines.host import search_terms
from ...engines.terms import Terms, TermsTask, has_tableau
from ..problem import Problem, bare_fit


class _Best(NamedTuple):
    found: Terms

    def concluded(self, problem: Problem) -> Fit:
        return self.found.fit


def stages_for(limit: int, usual: Sequence[Stage]) -> tuple[Stage, ...]:
    return partial(_descent, limit), partial(_rounds, limit), partial(_restart, limit, usual)


def _task(problem: Problem, limit: int) -> TermsTask:
    system, fitting = problem.system, problem.task(with_rank=False)
    least_gain = fitting.noise_energy
    if problem.noise_variance is not None:
        least_gain = (problem.threshold * problem.noise_variance).clamp(min=problem.rounding**2)
    return TermsTask(fitting, min(limit, system.m, system.n), least_gain)


def _descent(limit: int, problem: Problem, _: None) -> tuple[_Best, Tensor]:
    system, task = problem.system, _task(problem, limit)
    seeds = task.least_gain.long()[:, :0]
    if 1 < task.terms == system.m < system.n and has_tableau(system, task.terms):
        # With one dimension left every column fits it, so the last is the one that needs the least value.
        fit = search_terms(task._replace(terms=task.terms - 1), seeds).fit
        overlaps = system.sensing.unit.A.adjoint(-problem.residual(fit.signal(system.n)))
        seeds = torch.cat([fit.column, problem.groups.energy(overlaps).argmax(-1, keepdim=True)], -1)
    found = search_terms(task, seeds)
    if problem.effort == 0 or task.terms == system.m or system.n == 1:
        return _Best(found), torch.ones_like(found.fit.size, dtype=torch.bool)
    is_final = _is_final(problem, found)
    if is_final.all() or problem.effort is not None or problem.noise_variance is not None:
        return _Best(found), is_final
    # Among incoherent columns, growth fails only on many terms of like size, and still explains most of b.
    is_weak = squared(found.fit.value) < found.fit.variance * (problem.policy.weak_gap * found.next_gain)
    may_have_failed = is_weak.sum(-1, keepdim=True) >= system.m / problem.threshold
    may_have_failed &= found.fit.energy < problem.policy.largest_residual
    return _Best(found), is_final | ~(may_have_failed | problem.is_coherent) | _is_for_coding(problem)


def _rounds(limit: int, problem: Problem, best: _Best) -> tuple[_Best, Tensor]:
    system, task, found, policy = problem.system, _task(problem, limit), best.found, problem.policy
    if not has_tableau(system, task.terms):  # such a fit costs about as much as the usual stages do
        return best, (system.sensing.coherence <= problem.rounding).expand_as(found.fit.size)  # if orthogonal
    replace_half = -math.ceil(task.terms / 2)
    most = min(policy.longest_excursion, (system.m - task.terms) // 2)  # near m terms, rounding would decide
    near, far = (min(share * task.terms, most) for share in policy.excursions)
    moves = (near, replace_half, far) + (replace_half,) * (problem.effort or policy.term_rounds)
    found = search_terms(task._replace(moves=moves), found.fit.column)
    # A tall A is a regression, whose weakest term is seldom clear of the next.
    return _Best(found), _is_final(problem, found) | (system.m > system.n and problem.effort is None)


def _restart(limit: int, usual: Sequence[Stage], problem: Problem, best: _Best) -> tuple[_Best, Tensor]:
    """From the 2 k strongest columns of the best sparse fit that is found without a limit."""
    task, unit = _task(problem, limit), problem._replace(system=problem.system.with_unit_columns())
    x = run(unit, usual, bare_fit, silent).x
    column, used = Padded.largest(x.abs(), min(2 * task.terms, problem.system.m))
    found = search_terms(task, torch.where(used, column, -1))
    is_better = task.cost(found.fit) < task.cost(best.found.fit)
    return _Best(choose(is_better, found, best.found)), torch.ones_like(is_better)


def _is_final(problem: Problem, found: Terms) -> Tensor:
    """Whether the fit leaves only the given noise, or its weakest term stands far above the next column."""
    fit, m = found.fit, problem.system.m
    if problem.noise_variance is not None:
        spare = (m - fit.size).clamp(min=1).to(fit.energy.dtype)
        allowed = m + problem.policy.noise_deviations * (2 / problem.groups.freedom * spare).sqrt()
        return fit.energy <= (problem.noise_variance * allowed).clamp(min=problem.rounding**2)
    is_clear = fit.weakest_gain > problem.policy.decisive_gap * found.next_gain
    return is_clear | (fit.energy <= problem.rounding**2)


def _is_for_coding(problem: Problem) -> Tensor | bool:
    """Whether A is a dictionary, in which no k terms are the true ones and a search gains next to nothing.

    That is an A with twice as many columns as rows, whose columns meet neither as random directions do, nor
    as the neighbours on a grid.
    """
    policy, sensing = problem.policy, problem.system.sensing
    if sensing.matrix is None or sensing.n < 2 * sensing.m:
        return False
    step = max(1, sensing.n // policy.probes) | 1  # odd, so as not to keep to one edge of a grid
    index = torch.arange(step // 2, sensing.n - 1, step, device=sensing.device)
    index = index.expand(1 if sensing.is_shared else len(problem.system), -1).unsqueeze(-1)
    likeness = (sensing.m * sensing.cosines(index[..., 0]).square()).scatter_(-1, index, 1.0)  # 1 at random
    adjacent, pairs = likeness.gather(-1, index + 1).mean((1, 2)), likeness.flatten(1)
    is_scattered = pairs.median(-1).values > policy.least_median_likeness
    is_grid = adjacent > 4 * pairs.mean(-1)
    is_random = pairs.amax(-1) < 2 * problem.threshold
    return ~(is_scattered & (is_grid | is_random)).view(-1, 1)
