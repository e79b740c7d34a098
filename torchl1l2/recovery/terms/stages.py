"""Three stages, each dearer and for fewer problems: a descent, rounds, and a start from the usual stages."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.batching import choose, for_some, take
from ...core.driver import Stage, run, silent
from ...core.linalg import Padded
from ...engines.fit import Fit
from ...engines.host import search_terms
from ...engines.terms import Terms, TermsTask, has_tableau
from ..exactness import is_exact
from ..problem import Answer, Problem, bare_fit
from . import suspicion
from .kinds import Kind, kind_of
from .policy import POLICY


class _Best(NamedTuple):
    found: Terms

    def concluded(self, problem: Problem) -> Fit:
        return self.found.fit


def stages_for(terms: int, usual: Sequence[Stage]) -> tuple[Stage, ...]:
    return partial(_descent, terms), partial(_rounds, terms), partial(_restart, terms, usual)


def as_answer(problem: Problem, fit: Fit) -> Answer:
    """No residual is a fault, as the limit may be its cause."""
    is_unique, spare = fit.clearance.bool(), (problem.system.m - fit.size).clamp_(min=1)
    noise = (torch.threshold(fit.energy, problem.rounding**2, 0.0) / spare).sqrt_()
    exact = is_exact(problem, fit) if is_unique.any() else is_unique
    return Answer.of_fit(fit.signal(problem.system.n), fit.energy.sqrt(), noise, exact)


def _task(problem: Problem, terms: int) -> TermsTask:
    system, fitting = problem.system, problem.task(with_rank=False)
    least_gain = fitting.noise_energy
    if problem.noise_variance is not None:
        least_gain = (problem.threshold * problem.noise_variance).clamp(min=problem.rounding**2)
    no_rounds = torch.zeros_like(least_gain, dtype=torch.int64)
    return TermsTask(fitting, min(terms, system.m, system.n), least_gain, no_rounds)


def _descend(task: TermsTask) -> Terms:
    return search_terms(task, task.rounds[:, :0])


def _descent(limit: int, problem: Problem, _: None) -> tuple[_Best, Tensor]:
    system, task = problem.system, _task(problem, limit)
    terms, everything = task.terms, task.rounds == 0
    if 1 < terms == system.m < system.n and has_tableau(system, terms):
        return _Best(_completed(problem, task)), everything
    if problem.effort == 0 or terms == system.m or system.n == 1:
        return _Best(_descend(task)), everything
    if not has_tableau(system, terms):
        found, has_choice = _descend(task), system.sensing.coherence > problem.rounding  # if not orthogonal
        return _Best(found), ~(suspicion.may_improve(problem, terms, None, found) & has_choice)
    kind = kind_of(system.sensing)
    wanders = kind.is_library if problem.effort is None else True
    if wanders is not False:
        near, far = map(min, (terms * share for share in POLICY.excursions), POLICY.longest_excursions)
        moves = (near, _replacement(terms), far, _replacement(terms))
        task = task._replace(moves=moves, rounds=task.rounds + len(moves) * wanders)
    found = _descend(task)
    if not _is_told(problem) and kind.is_grid is False and kind.is_random is False:
        return _Best(found), everything
    return _Best(found), ~suspicion.may_improve(problem, terms, kind, found)


def _completed(problem: Problem, task: TermsTask) -> Terms:
    """With one dimension left every column fits it, so the last is the one that needs the least value."""
    fit = _descend(task._replace(terms=task.terms - 1)).fit
    residual = -problem.residual(fit.signal(problem.system.n))
    last = problem.groups.energy(problem.system.sensing.unit.A.adjoint(residual)).argmax(-1, keepdim=True)
    return search_terms(task, torch.cat([fit.column, last], -1))


def _replacement(terms: int) -> int:
    """The move that replaces half of the terms."""
    return -math.ceil(terms / 2)


def _is_told(problem: Problem) -> bool:
    return problem.effort is not None or problem.noise_variance is not None


def _rounds(limit: int, problem: Problem, best: _Best) -> tuple[_Best, Tensor]:
    """As many as each problem is worth."""
    task, found, most = _task(problem, limit), best.found, problem.effort or POLICY.rounds
    if not has_tableau(problem.system, task.terms):  # such a fit costs about as much as the usual stages do
        return best, task.rounds > 0
    kind, rounds, is_hard = kind_of(problem.system.sensing), task.rounds + most, task.rounds == 0
    if not _is_told(problem):
        share, is_hard = _worth(problem, task, kind, found)
        rounds = (rounds * share).long()
    task = task._replace(rounds=rounds, moves=(_replacement(task.terms),) * most)
    found = for_some(rounds > 0, found, search_terms, task, found.fit.column)
    return _Best(found), ~(is_hard & suspicion.may_improve(problem, task.terms, kind, found))


def _worth(problem: Problem, task: TermsTask, kind: Kind, found: Terms) -> tuple[Tensor, Tensor]:
    """The share of the rounds that a fit which looks failed is worth, and whether the stages are too.

    Among random columns, the fit to a dense b looks failed as well. Only its residual is larger.
    """
    deviations = suspicion.deviations_below_dense(problem, task.terms, found)
    is_beyond = suspicion.is_beyond_rounds(problem, task.terms)
    is_doubtful = (deviations > POLICY.doubtful_deviations) & (deviations <= POLICY.staged_deviations)
    which = (is_doubtful & is_beyond & kind.is_random).nonzero()[:, 0]
    if len(which):
        half = take(task._replace(terms=math.ceil(task.terms / 2)), which)
        early = suspicion.deviations_below_dense(problem, half.terms, _descend(half))
        deviations[which] = torch.maximum(deviations[which], early)
    odds = (deviations.relu().square() / 2).exp()
    share = odds / (POLICY.odds_per_round * POLICY.rounds)
    is_hard = (deviations > POLICY.staged_deviations) & is_beyond & kind.is_random
    # A tall grid is a regression on correlated variables, whose weakest term is seldom clear of the next.
    is_hard = is_hard | (kind.is_grid & (problem.system.m <= problem.system.n))
    return (share + kind.is_grid).clamp(max=1), is_hard


def _restart(limit: int, usual: Sequence[Stage], problem: Problem, best: _Best) -> tuple[_Best, Tensor]:
    """From the strongest columns of the best sparse fit that is found without a limit."""
    task, x = _task(problem, limit), run(problem, usual, bare_fit, silent).x
    column, used = Padded.largest(x.abs(), min(POLICY.seed_surplus * task.terms, problem.system.m))
    found = search_terms(task, torch.where(used, column, -1))
    is_better = task.cost(found.fit) < task.cost(best.found.fit)
    return _Best(choose(is_better, found, best.found)), torch.ones_like(is_better)
