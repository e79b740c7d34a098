"""The third and fifth stages: propose supports, refit them and keep the best, for as long as that can pay."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.batching import RUNNING, choose, run_blocks
from ...engines.fit import FitTask, smallness
from ...engines.numba import fit_with_numba
from ..evidence import resolution, room_for_gain
from ..exactness import is_exact
from ..problem import Best, Problem
from ..selection import score, select
from . import proposals
from .host import on_host
from .working_set import working_set_search

Patience = Callable[[Problem, FitTask, Best], Tensor]  # how many rounds without a gain each problem is worth


@on_host
def local_search(problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    """Shift, merge and split spikes among coherent columns. An operator does that on a working set."""
    assert best is not None
    if problem.system.matrix is None:
        return working_set_search(problem, best)
    task = problem.task(with_rank=True)
    best = _search(_Search(problem, task, local_patience, 0, problem.policy.local_moves), best)
    return best, room_for_gain(problem, task, best) == 0


@on_host
def restart_search(problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    """Grow fits afresh, from a few of the columns that earlier fits agree on."""
    assert best is not None
    policy, task = problem.policy, problem.task(with_rank=True)
    best = _search(_Search(problem, task, _any_patience, policy.restarts, policy.restart_moves), best)
    return best, torch.ones_like(best.exact)


def local_patience(problem: Problem, task: FitTask, best: Best) -> Tensor:
    """Moves pay where a column may be off by a neighbour, and the data could tell which is right."""
    policy, fit, rounds = problem.policy, best.fit, _rounds(problem)
    uncrowded = fit._replace(variance=torch.ones_like(fit.variance))  # as the moves may leave it
    may_shift = (
        problem.is_coherent & (fit.size > 1) & (resolution(problem, task, uncrowded) > 1) & ~best.exact
    )
    return may_shift * (rounds if problem.effort is not None else min(rounds, policy.local_rounds))


def restart_patience(problem: Problem, task: FitTask, best: Best) -> Tensor:
    """Among incoherent columns, restarts beat the earlier stages only by luck, which runs out as m grows."""
    rounds = _rounds(problem) * room_for_gain(problem, task, best)
    if problem.effort is None:
        luck = min(1.0, problem.policy.lucky_rows / problem.system.m) ** 3
        rounds = torch.where(problem.is_coherent, rounds, luck * rounds)
    return rounds.long()


def _any_patience(problem: Problem, task: FitTask, best: Best) -> Tensor:
    return torch.maximum(local_patience(problem, task, best), restart_patience(problem, task, best))


def _rounds(problem: Problem) -> int:
    """Rounds and chains both fall with the root of the work, so a whole search costs about the same."""
    policy = problem.policy
    if problem.effort is not None:
        return problem.effort
    share = (
        math.sqrt(smallness(problem.system)) / problem.groups.freedom
    )  # complex arithmetic is 4 times the work
    return max(policy.least_rounds, round(policy.rounds * share))


class _Search(NamedTuple):
    problem: Problem
    task: FitTask
    patience: Patience
    restarts: int  # in each round, for a small matrix
    local_moves: int


class _State(NamedTuple):
    x: Tensor  # the consensus of the fits so far
    best: Best
    patience: Tensor
    idle: Tensor  # rounds since the last real gain
    status: Tensor


def _search(search: _Search, best: Best) -> Best:
    problem, task, estimate = search.problem, search.task, best.estimate
    assert estimate is not None
    patience = search.patience(problem, task, best)
    status = torch.where(patience > 0, RUNNING, 0)
    state = _State(
        estimate.x + best.fit.signal(problem.system.n), best, patience, torch.zeros_like(status), status
    )
    found = run_blocks(search, state, _round, _rounds(problem))
    return best if found is state else select(problem, task, found.best.fit, estimate)


def _round(search: _Search, state: _State, number: int, width: int) -> _State:
    problem, task, policy, best = search.problem, search.task, search.problem.policy, state.best
    share = math.sqrt(smallness(problem.system))
    restarts, moves = math.ceil(share * search.restarts), math.ceil(share * search.local_moves)
    # The second search counts its rounds downwards, so as not to repeat the first one's moves.
    seeds = proposals.local_moves(problem, best.fit, moves, -1 - number if restarts else number)
    if restarts:
        seeds = torch.cat([seeds, proposals.restarts(problem, state.x, restarts, number)], 1)
    fits = fit_with_numba(task, seeds, [policy.move_patience] * moves + [policy.restart_patience] * restarts)

    least, chain = score(problem, task, fits).min(-1, keepdim=True)
    gain = (score(problem, task, best.fit) - least) * task.rank
    patience, improves = state.patience, gain > policy.least_gain
    if improves.any():
        fit = choose(improves, fits.of_chain(chain), best.fit)
        best = best._replace(fit=fit, exact=is_exact(problem, fit))
        patience = search.patience(problem, task, best)
    idle = torch.where(gain > policy.real_gain, 0, state.idle + 1)
    consensus = proposals.vote(problem, state.x, fits) if restarts else state.x
    return _State(consensus, best, patience, idle, torch.where(idle < patience, RUNNING, 0))
