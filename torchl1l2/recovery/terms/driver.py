"""Three steps, each for fewer problems and dearer than the last: a descent, a search, the stages of `recover`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...core.batching import choose, put, take
from ...core.linalg import Padded
from ...engines.choice import TORCH
from ...engines.terms import Terms, TermsTask, has_tableau
from ..driver import Progress, Stage, run
from ..exactness import is_exact
from ..problem import Answer, Draft, Problem
from .kinds import Kind, kind_of
from .policy import TERMS_POLICY, TermsPolicy
from .suspicion import deviations_below_dense, exceeds_noise, greedy_reach, is_unclear, may_have_failed

_CHUNKS_PER_PART = 32  # a part holds only k numbers for each problem, and each costs some hundred operations


def best_terms(problem: Problem, k: int, stages: Sequence[Stage], progress: Progress) -> Answer:
    """The best fit of at most k terms that can be found. No residual is a fault, as k may be its cause."""
    system = problem.system
    x, size = system.zeros(), _CHUNKS_PER_PART * system.chunk_size()
    energy, spare = system.b.real.new_empty(2, len(system), 1)
    exact = torch.zeros_like(energy, dtype=torch.bool)
    for first in range(0, len(system), size):
        part = slice(first, first + size)
        some = problem if len(system) <= size else take(problem, part)
        fit = _fit(some, min(k, system.m, system.n), stages, TERMS_POLICY).fit
        x[part].scatter_add_(-1, fit.column.clamp(min=0), fit.value)
        energy[part], spare[part] = fit.energy, system.m - fit.size
        if fit.clearance.any():
            exact[part] = is_exact(some, fit)
        progress(torch.ones_like(fit.energy, dtype=torch.bool))
    variance = torch.threshold(energy, problem.rounding**2, 0.0) / spare.clamp_(min=1)
    method, fault = torch.zeros(2, *energy.shape, dtype=torch.int64, device=energy.device)
    return Answer(x, exact, energy.sqrt(), variance.sqrt_(), method, fault)


def _fit(problem: Problem, terms: int, stages: Sequence[Stage], policy: TermsPolicy) -> Terms:
    system, fitting = problem.system, problem.task(with_rank=False)
    engine = problem.engine if has_tableau(system, terms) else TORCH
    least_gain = fitting.noise_energy
    if problem.noise_variance is not None:
        least_gain = (problem.threshold * problem.noise_variance).clamp(min=problem.rounding**2)
    task = TermsTask(fitting, terms, least_gain, torch.zeros_like(least_gain, dtype=torch.int64))
    no_seeds = task.rounds[:, :0]
    if problem.effort == 0 or terms in (0, system.m, system.n):  # no choice of columns can do better
        return engine.terms(task, no_seeds)

    half = -math.ceil(terms / 2)
    if has_tableau(system, terms):
        kind = kind_of(system.sensing, policy)
        wanders = kind.is_library | (problem.effort is not None)
        if wanders.any():
            near, far = map(min, (terms * share for share in policy.excursions), policy.longest_excursions)
            moves = (near, half, far, half)
            task = task._replace(moves=moves, rounds=task.rounds + len(moves) * wanders)
        found = engine.terms(task, no_seeds)
        if problem.effort is None and problem.noise_variance is None and not (kind.is_grid | kind.is_random).any():
            return found
        rounds, is_worthy = _effort(problem, terms, kind, found, policy)
        which = rounds.nonzero()[:, 0]
        if len(which) == 0:
            return found
        search = task._replace(rounds=rounds, moves=(half,) * (problem.effort or policy.rounds))
        found = put(found, which, engine.terms(take(search, which), found.fit.column[which]))
        is_open = is_worthy & _is_open(problem, found, may_have_failed(problem, terms, kind, found, policy))
    else:  # its fits are weaker, and cost about as much as the stages do
        found = engine.terms(task, no_seeds)
        is_open = _is_open(problem, found, is_unclear(found) & (system.sensing.coherence > problem.rounding))

    which = is_open.nonzero()[:, 0]
    if len(which) == 0:
        return found
    task, before = take(task._replace(moves=(), rounds=0 * task.rounds), which), take(found, which)
    staged = engine.terms(task, _staged_support(take(problem, which), policy.seed_surplus * terms, stages))
    return put(found, which, choose(task.cost(staged.fit) < task.cost(before.fit), staged, before))


def _is_open(problem: Problem, found: Terms, is_suspect: Tensor) -> Tensor:
    """Where a better fit may exist: by what the caller has said, or else where the fit `is_suspect`."""
    if problem.effort is not None:
        is_suspect = is_unclear(found)
    if problem.noise_variance is None:
        return is_suspect & (found.fit.energy > problem.rounding**2)
    return exceeds_noise(problem, found)


def _effort(problem: Problem, terms: int, kind: Kind, found: Terms, policy: TermsPolicy) -> tuple[Tensor, Tensor]:
    """How many rounds each fit is worth, and whether it is worth the stages if those fail."""
    system = problem.system
    is_open = _is_open(problem, found, may_have_failed(problem, terms, kind, found, policy))
    if problem.effort is not None or problem.noise_variance is not None:
        return is_open * (problem.effort or policy.rounds), is_open
    deviations = deviations_below_dense(problem, terms, found).relu_()
    rounds = ((deviations.square() / 2).exp_() / policy.odds_per_round).clamp_(max=policy.rounds)
    is_hard = torch.where(kind.is_grid, system.m <= system.n, terms > policy.staged_reach * greedy_reach(problem))
    return (rounds * is_open).long(), is_hard & (deviations > policy.staged_deviations)


def _staged_support(problem: Problem, width: int, stages: Sequence[Stage]) -> Tensor:
    """The strongest columns of the best sparse fit that `recover` finds without a limit, padded with -1."""
    x = run(problem, stages, _sparse_fit, lambda settled: None).x
    column, used = Padded.largest(x.abs(), min(width, problem.system.m))
    return torch.where(used, column, -1)


def _sparse_fit(problem: Problem, draft: Draft) -> Answer:
    """In place of the review, which would only replace a sparse fit by other kinds of answer."""
    fit, no_fault = draft.fit, torch.zeros_like(draft.method)
    signal, noise = fit.signal(problem.system.n), draft.noise_variance.sqrt()
    return Answer(signal, draft.exact, fit.energy.sqrt(), noise, no_fault, no_fault)
