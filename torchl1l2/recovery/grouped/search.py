"""Better supports: by adding and dropping groups, and by exchanging them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.batching import RUNNING, choose, concatenate, run_blocks, take
from .bayes import relevance
from .fits import GroupFit, fit_on
from .sets import Sets


class _State(NamedTuple):
    fit: GroupFit
    stride: Tensor  # how many groups the next move may add or drop
    status: Tensor

    @property
    def x(self) -> Tensor:
        """What `run_blocks` counts the non-zeros of."""
        return self.fit.chosen


def largest(sets: Sets, score: Tensor) -> Tensor:
    """The groups with the largest positive scores, as many as leave some rows to judge them by."""
    task = sets.task
    score, order = score.sort(descending=True, stable=True)
    entries = task.partition.size[order].cumsum(-1)
    fits = (entries <= task.policy.fullest * sets.rank.amax(1)) & (score > 0)
    fits[:, task.most :] = False
    return torch.zeros_like(fits).scatter_(-1, order, fits)


def better_of(fit: GroupFit, other: GroupFit) -> GroupFit:
    return choose(other.cost < fit.cost, other, fit)


def descend(sets: Sets, chosen: Tensor) -> GroupFit:
    """Add or drop groups for as long as that lowers the cost."""
    fit = fit_on(sets, chosen)
    status = _status(sets, fit)
    moves = sets.task.policy.moves + sets.task.most * sets.task.is_limited
    return run_blocks(sets, _State(fit, torch.ones_like(status), status), _move, moves).fit


def _gains(sets: Sets, fit: GroupFit, costs: Tensor) -> Tensor:
    """Positive where a cost is really lower than the fit's."""
    return ((fit.cost - costs) * sets.rank.sum(1)).nan_to_num(0.0) - sets.task.policy.least_gain


def _status(sets: Sets, fit: GroupFit) -> Tensor:
    return torch.where((_gains(sets, fit, fit.toggled) > 0).any(-1, keepdim=True), RUNNING, 0)


def _move(sets: Sets, state: _State, number: int, width: int) -> _State:
    """Make the best change, with the next best of its kind. Strides grow for as long as they succeed."""
    fit = state.fit
    gains = _gains(sets, fit, fit.toggled)
    adds = ~fit.chosen.gather(-1, gains.argmax(-1, keepdim=True))
    gains, order = (gains * (fit.chosen != adds)).sort(descending=True, stable=True)
    room = sets.task.most - fit.chosen.sum(-1, keepdim=True)
    stride = torch.where(adds, state.stride.minimum(room), state.stride)
    if (
        sets.task.wants_terms and sets.matrix is not None
    ):  # any group lowers the cost, so no stride would fail
        stride = stride.clamp(max=1)
    moves = (gains > 0) & (torch.arange(gains.shape[-1], device=gains.device) < stride)
    trial = fit_on(sets, fit.chosen ^ torch.zeros_like(moves).scatter_(-1, order, moves))
    improves, moved = trial.cost < fit.cost, moves.sum(-1, keepdim=True)
    fit = choose(improves, trial, fit)
    status = torch.where(improves | (moved > 1), _status(sets, fit), 0)
    return _State(fit, torch.where(improves, 2 * moved, (moved // 4).clamp(min=1)), status)


def search(sets: Sets, fit: GroupFit) -> GroupFit:
    """For a matrix: descend from the groups that Bayesian learning ranks first, and then exchange."""
    fit = better_of(fit, descend(sets, largest(sets, relevance(sets) - sets.task.policy.least_relevance)))
    if sets.task.wants_terms:  # never worse than greedy selection
        fit = better_of(fit, descend(sets, torch.zeros_like(fit.chosen)))
    return _exchanged(sets, fit)


def _exchanged(sets: Sets, fit: GroupFit) -> GroupFit:
    """Let each of the weakest groups give way to the best of the others, and keep the best outcome."""
    effort, status = sets.task.ungrouped.effort, torch.where(fit.chosen.any(-1, keepdim=True), RUNNING, 0)
    rounds = sets.task.policy.exchanges if effort is None else effort
    return run_blocks(sets, _State(fit, status, status), _exchange, rounds).fit


def _exchange(sets: Sets, state: _State, number: int, width: int) -> _State:
    fit, leavers = state.fit, min(sets.task.policy.leavers, width)
    weakest = (
        fit.toggled.nan_to_num().masked_fill(~fit.chosen, torch.inf).topk(leavers, largest=False).indices
    )
    # A set with fewer groups than that tries its weakest again.
    leaving = torch.where(fit.chosen.gather(-1, weakest), weakest, weakest[:, :1]).view(-1, 1)
    owner = torch.arange(len(weakest), device=weakest.device).repeat_interleave(leavers)
    chains, chosen = take(sets, owner), fit.chosen[owner]
    found = [_swapped(take(chains, chunk), chosen[chunk], leaving[chunk]) for chunk in chains.chunks()]
    supports, costs = (concatenate(parts).unflatten(0, (-1, leavers)) for parts in zip(*found, strict=True))
    best = fit_on(sets, supports.take_along_dim(costs.argmin(1, keepdim=True), 1)[:, 0])
    improves = _gains(sets, fit, best.cost) > 0
    goes_on = improves & best.chosen.any(-1, keepdim=True)
    return state._replace(fit=choose(improves, best, fit), status=torch.where(goes_on, RUNNING, 0))


def _swapped(sets: Sets, chosen: Tensor, leaving: Tensor) -> tuple[Tensor, Tensor]:
    without = fit_on(sets, chosen.scatter(-1, leaving, False))
    entering = without.toggled.masked_fill(chosen, torch.inf).argmin(-1, keepdim=True)
    fit = descend(sets, without.chosen.scatter(-1, entering, True))
    return fit.chosen, fit.cost
