"""Three steps, each dearer and for fewer problems: a descent, a search in rounds, the stages of `recover`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.batching import choose, concatenate, put, take
from ...core.linalg import Padded
from ...engines.host import search_terms
from ...engines.terms import Terms, TermsTask, has_tableau
from ..driver import Progress, Stage, run
from ..exactness import is_exact
from ..problem import Answer, Problem
from ..review import bare_fit
from . import suspicion
from .kinds import Kind, kind_of
from .policy import TERMS_POLICY, TermsPolicy

_CHUNKS_PER_PART = 32  # a part holds only k numbers for each problem, and costs some hundred operations


def best_terms(problem: Problem, k: int, stages: Sequence[Stage], progress: Progress) -> Answer:
    """The best fit of at most k terms that can be found. No residual is a fault, as k may be its cause."""
    system, fits, verdicts = problem.system, [], []
    if len(system) == 0:
        return run(problem, stages, bare_fit, progress)
    size = _CHUNKS_PER_PART * system.chunk_size()
    for first in range(0, len(system), size):
        some = problem if len(system) <= size else take(problem, slice(first, first + size))
        fit = _fit(some, min(k, system.m, system.n), stages, TERMS_POLICY).fit
        is_unique = fit.clearance.bool()
        fits.append(fit)
        verdicts.append(is_exact(some, fit) if is_unique.any() else is_unique)
        progress(torch.ones_like(is_unique))
    fit = concatenate(fits)
    variance = torch.threshold(fit.energy, problem.rounding**2, 0.0) / (system.m - fit.size).clamp_(min=1)
    method, white, fault = (torch.zeros_like(variance, dtype=torch.int64) for _ in range(3))
    return Answer(
        fit.signal(system.n), concatenate(verdicts), fit.energy.sqrt(), variance.sqrt_(), method, white, fault
    )


def _fit(problem: Problem, terms: int, stages: Sequence[Stage], policy: TermsPolicy) -> Terms:
    system, fitting = problem.system, problem.task(with_rank=False)
    least_gain = fitting.noise_energy
    if problem.noise_variance is not None:
        least_gain = (problem.threshold * problem.noise_variance).clamp(min=problem.rounding**2)
    task = TermsTask(fitting, terms, least_gain, torch.zeros_like(least_gain, dtype=torch.int64))
    if 1 < terms == system.m < system.n and has_tableau(system, terms):
        return _completed(problem, task)
    if problem.effort == 0 or terms in (0, system.m) or system.n == 1:
        return _descend(problem, task)
    if has_tableau(system, terms):
        found, is_open = _search(problem, task, policy)
    else:  # such a fit is weaker, and costs about as much as the stages do
        found = _descend(problem, task)
        has_choice = system.sensing.coherence > problem.rounding  # orthogonal columns leave none
        is_open = suspicion.may_improve(problem, terms, None, found, policy) & has_choice
    if is_open is None or not is_open.any():
        return found
    which = is_open.nonzero()[:, 0]
    task, before = take(task, which), take(found, which)
    seeds = _staged_support(take(problem, which), policy.seed_surplus * terms, stages)
    staged = search_terms(task, seeds)
    return put(found, which, choose(task.cost(staged.fit) < task.cost(before.fit), staged, before))


def _descend(problem: Problem, task: TermsTask) -> Terms:
    return search_terms(task, task.rounds[:, :0])


def _completed(problem: Problem, task: TermsTask) -> Terms:
    """With one dimension left every column fits it, so the last is the one that needs the least value."""
    fit = _descend(problem, task._replace(terms=task.terms - 1)).fit
    residual = -problem.residual(fit.signal(problem.system.n))
    last = problem.groups.energy(problem.system.sensing.unit.A.adjoint(residual)).argmax(-1, keepdim=True)
    return search_terms(task, torch.cat([fit.column, last], -1))


def _search(problem: Problem, task: TermsTask, policy: TermsPolicy) -> tuple[Terms, Tensor | None]:
    """A descent and as many rounds as each problem is worth; and which, if any, are then worth the stages."""
    terms, kind = task.terms, kind_of(problem.system.sensing, policy)
    replacement = -math.ceil(terms / 2)
    first, wanders = task, kind.is_library if problem.effort is None else True
    if wanders is not False:
        near, far = map(min, (terms * share for share in policy.excursions), policy.longest_excursions)
        moves = (near, replacement, far, replacement)
        first = task._replace(moves=moves, rounds=task.rounds + len(moves) * wanders)
    found = _descend(problem, first)

    is_told = problem.effort is not None or problem.noise_variance is not None
    if not is_told and kind.is_grid is False and kind.is_random is False:
        return found, None
    is_open = suspicion.may_improve(problem, terms, kind, found, policy)
    if not is_open.any():
        return found, None
    most = problem.effort or policy.rounds
    rounds, is_worthy = is_open * most, is_open
    if not is_told:
        share, is_hard = _worth(problem, task, kind, found, is_open, policy)
        rounds, is_worthy = (rounds * share).long(), is_open & is_hard
    which = rounds.nonzero()[:, 0]
    if len(which):
        search = take(task._replace(rounds=rounds, moves=(replacement,) * most), which)
        found = put(found, which, search_terms(search, found.fit.column[which]))
    if not is_worthy.any():
        return found, None
    return found, is_worthy & suspicion.may_improve(problem, terms, kind, found, policy)


def _worth(
    problem: Problem, task: TermsTask, kind: Kind, found: Terms, is_open: Tensor, policy: TermsPolicy
) -> tuple[Tensor, Tensor]:
    """The share of the rounds that a fit which looks failed is worth, and whether the stages are too.

    Among random columns, the fit to a dense b looks failed as well. Only its residual is larger.
    """
    deviations = suspicion.deviations_below_dense(problem, task.terms, found)
    is_beyond = suspicion.is_beyond_rounds(problem, task.terms, policy)
    is_doubtful = (deviations > policy.doubtful_deviations) & (deviations <= policy.staged_deviations)
    which = (is_open & is_doubtful & is_beyond & kind.is_random).nonzero()[:, 0]
    if len(which):
        half = take(task._replace(terms=math.ceil(task.terms / 2)), which)
        early = suspicion.deviations_below_dense(problem, half.terms, _descend(problem, half))
        deviations[which] = torch.maximum(deviations[which], early)
    odds = (deviations.relu().square() / 2).exp()
    share = odds / (policy.odds_per_round * policy.rounds)
    is_hard = (deviations > policy.staged_deviations) & is_beyond & kind.is_random
    # A tall grid is a regression on correlated variables, whose weakest term is seldom clear of the next.
    is_hard = is_hard | (kind.is_grid & (problem.system.m <= problem.system.n))
    return (share + kind.is_grid).clamp(max=1), is_hard


def _staged_support(problem: Problem, width: int, stages: Sequence[Stage]) -> Tensor:
    """The strongest columns of the best sparse fit that `recover` finds without a limit, padded with -1."""
    x = run(problem, stages, bare_fit, lambda settled: None).x
    column, used = Padded.largest(x.abs(), min(width, problem.system.m))
    return torch.where(used, column, -1)
