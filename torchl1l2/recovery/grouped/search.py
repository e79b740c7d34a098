"""Better supports: by adding and dropping groups, and by exchanging them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.batching import RUNNING, choose, concatenate, run_blocks, take
from .fits import GroupFit, fit_on
from .sets import Sets


class _Descent(NamedTuple):
    x: Tensor
    fit: GroupFit
    stride: Tensor
    status: Tensor


def largest(sets: Sets, score: Tensor) -> Tensor:
    """The groups with the largest positive scores, as many as leave some rows to judge them by."""
    task = sets.task
    score, order = score.sort(descending=True, stable=True)
    room = task.policy.fullest * sets.rank.amin(1)
    fits = (task.size[order].cumsum(-1) <= room) & (score > 0)
    fits[:, task.most :] = False
    return torch.zeros_like(fits).scatter_(-1, order, fits)


def descend(sets: Sets, chosen: Tensor) -> GroupFit:
    fit = fit_on(sets, chosen)
    stride = (chosen.sum(-1, keepdim=True) // sets.task.policy.first_stride).clamp(min=1)
    state = _Descent(fit.cost, fit, stride, _status(sets, fit))
    return run_blocks(sets, state, _move, sets.task.policy.moves).fit


def _gains(sets: Sets, fit: GroupFit) -> Tensor:
    return ((fit.cost - fit.toggled) * sets.rank.sum(1)).nan_to_num(0.0) - sets.task.policy.least_gain


def _status(sets: Sets, fit: GroupFit) -> Tensor:
    return torch.where((_gains(sets, fit) > 0).any(-1, keepdim=True), RUNNING, 0)


def _move(sets: Sets, state: _Descent, number: int, width: int) -> _Descent:
    fit = state.fit
    gains = _gains(sets, fit)
    adds = ~fit.chosen.gather(-1, gains.argmax(-1, keepdim=True))
    gains, order = (gains * (fit.chosen != adds)).sort(descending=True, stable=True)
    stride = torch.where(adds, state.stride.minimum(sets.task.most - fit.chosen.sum(-1, keepdim=True)), state.stride)
    moves = (gains > 0) & (torch.arange(gains.shape[-1], device=gains.device) < stride)
    trial = fit_on(sets, fit.chosen ^ torch.zeros_like(moves).scatter_(-1, order, moves))
    improves, moved = trial.cost < fit.cost, moves.sum(-1, keepdim=True)
    fit = choose(improves, trial, fit)
    status = torch.where(improves | (moved > 1), _status(sets, fit), 0)
    return _Descent(fit.cost, fit, torch.where(improves, 2 * moved, (moved // 4).clamp(min=1)), status)


def better_of(fit: GroupFit, other: GroupFit) -> GroupFit:
    return choose(other.cost < fit.cost, other, fit)


def exchange(sets: Sets, fit: GroupFit) -> GroupFit:
    state = _Descent(fit.cost, fit, fit.cost, torch.where(fit.chosen.any(-1, keepdim=True), RUNNING, 0))
    return run_blocks(sets, state, _exchange, sets.task.policy.exchanges).fit


def _swapped(sets: Sets, chosen: Tensor, leaving: Tensor) -> tuple[Tensor, Tensor]:
    without = fit_on(sets, chosen.scatter(-1, leaving, False))
    entering = without.toggled.masked_fill(chosen, torch.inf).argmin(-1, keepdim=True)
    fit = descend(sets, without.chosen.scatter(-1, entering, True))
    return fit.chosen, fit.cost


def _exchange(sets: Sets, state: _Descent, number: int, width: int) -> _Descent:
    """Each chosen group in turn gives way to the best of the others."""
    fit = state.fit
    width = min(sets.task.policy.leavers, int(fit.chosen.sum(-1).max()))
    weakest = fit.toggled.nan_to_num().masked_fill(~fit.chosen, torch.inf).topk(width, largest=False).indices
    owner, place = fit.chosen.gather(-1, weakest).nonzero().unbind(-1)
    chains, chosen, leaving = take(sets, owner), fit.chosen[owner], weakest[owner, place].unsqueeze(-1)
    found = [_swapped(take(chains, chunk), chosen[chunk], leaving[chunk]) for chunk in chains.chunks()]
    supports, costs = map(concatenate, zip(*found, strict=True))
    table = fit.cost.new_full(weakest.shape, torch.inf).index_put_((owner, place), costs[:, 0])
    chain = torch.zeros_like(weakest).index_put_((owner, place), torch.arange(len(owner), device=owner.device))
    best = fit_on(sets, supports[chain.gather(-1, table.argmin(-1, keepdim=True))[:, 0]])
    improves = (fit.cost - best.cost) * sets.rank.sum(1) > sets.task.policy.least_gain
    fit = choose(improves, best, fit)
    return state._replace(x=fit.cost, fit=fit, status=torch.where(improves & fit.chosen.any(-1, keepdim=True), RUNNING, 0))
