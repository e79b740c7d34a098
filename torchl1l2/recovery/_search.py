"""The search for the best sparse fit: propose, refine, check, keep the best."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import norm
from ..core.batching import choose, put, take
from ..core.system import System
from . import _propose
from ._fit import CHEAP_WORK, Fit, Target, work
from ._refine import refine
from ._verdict import Verdict, judge

_FULL_ROUNDS, _FULL_RESTARTS, _FULL_LOCAL_MOVES = (
    40,
    10,
    6,
)  # for cheap problems; they thin out as the work grows
_EVERY_ROUND, _THEN_EVERY = 3, 4  # when `solve` proposes a candidate


class Budget(NamedTuple):
    rounds: int
    restarts: int  # in each round
    local_moves: int

    @staticmethod
    def of(system: System, effort: int | None) -> "Budget":
        share = min(1.0, math.sqrt(CHEAP_WORK / work(system)))
        rounds = max(3, round(_FULL_ROUNDS * share)) if effort is None else effort
        if system.matrix is None:
            return Budget(rounds, 0, 0)
        return Budget(rounds, int(_FULL_RESTARTS * share), math.ceil(_FULL_LOCAL_MOVES * math.sqrt(share)))


class Lead(NamedTuple):
    """The best fit so far, and the last solution of the L1/L2 model, from which the next is reweighted."""

    fit: Fit
    verdict: Verdict
    candidate: Tensor


def first_fit(target: Target) -> Fit:
    """Greedy growth from nothing, which is all that an easy problem needs."""
    seeds = torch.empty(len(target.system), 1, 0, dtype=torch.int64, device=target.rows.device)
    return Fit(*(field[:, 0] for field in refine(target, seeds, persist=[False])))


def explains_noise(target: Target, fit: Fit) -> Tensor:
    """Whether the residual is no larger than a known noise level allows."""
    if target.noise is None:
        return torch.ones_like(fit.energy, dtype=torch.bool)
    return fit.energy <= target.noise_energy * (1 + 5 * math.sqrt(2 / target.system.m))


def is_trusted(target: Target, fit: Fit, verdict: Verdict) -> Tensor:
    """Whether the fit can stand as the answer: its columns are clear of the noise, and only noise is left."""
    size = fit.size
    # Among few columns, one that is barely significant suggests a tail of smaller ones; among many it is
    # luck.
    tolerated = 0.02 + size * (0.02 + 0.001 * size).clamp(max=0.05)
    is_sparse = (size > 0) & (size < 0.6 * target.rows)
    return verdict.exact | (is_sparse & (verdict.doubt <= tolerated) & explains_noise(target, fit))


def patience(target: Target, fit: Fit, verdict: Verdict, rounds: int) -> Tensor:
    """How many rounds without progress settle each problem."""
    noisy = torch.zeros_like(verdict.exact) if target.noise is None else target.noise > 0
    # A trusted fit may still be off by a neighbour, or have taken small spikes for noise of unknown level.
    if_trusted = torch.where(verdict.coherent, -(-rounds // 5), torch.where(noisy, 0, rounds // 8))
    # Short of trust, a fit that leaves only noise and is mostly solid is not worth the whole budget.
    plausible = explains_noise(target, fit) & (noisy | (verdict.doubt < 0.25 * fit.size))
    otherwise = torch.where(plausible, -(-rounds // 3), rounds)
    return torch.where(is_trusted(target, fit, verdict), if_trusted, otherwise) * ~verdict.exact


def _merit(target: Target, fits: Fit) -> Tensor:
    """The cost, plus a Gaussian prior's price for coefficients that are large only to cancel each other."""
    size = fits.size[..., 0]
    cancellation = norm(fits.value)[..., 0].square().clamp(min=1).log()
    return target.cost(fits.energy[..., 0], size) + size * cancellation / target.rows


def search(target: Target, unit: System, lead: Lead, budget: Budget, turns: range) -> Lead:
    """Improve on `lead` for some turns. `unit` is the system with unit columns. Settled problems drop out.

    Turn 0 tries the L1/L2 solution alone. Later turns add restarts and local moves.
    """
    result, rows = lead, torch.arange(len(unit), device=target.rows.device)
    walkers = Fit(*(field.unsqueeze(1).expand(-1, budget.restarts, -1) for field in lead.fit))
    stale = torch.zeros_like(lead.fit.size)
    for turn in turns:
        keep = (stale < patience(target, lead.fit, lead.verdict, budget.rounds))[:, 0].nonzero()[:, 0]
        if len(keep) == 0:
            break
        if len(keep) < len(rows):
            rows, stale, target, unit = rows[keep], stale[keep], take(target, keep), take(unit, keep)
            lead, walkers = take(lead, keep), take(walkers, keep)
        best, verdict, candidate = lead
        seeds: list[Tensor] = []
        persist: list[bool] = []
        if turn and budget.restarts:
            seeds.append(_propose.restarts(walkers, turn))
            persist += [True] * budget.restarts
        if turn and budget.local_moves:
            seeds.append(_propose.local_moves(target, best, budget.local_moves, turn))
            persist += [False] * budget.local_moves
        if not budget.restarts or turn < _EVERY_ROUND or turn % _THEN_EVERY == 0:
            candidate = _propose.solve_reweighted(target, unit, best, candidate, turn)
            seeds.append(_propose.from_signal(target, candidate))
            persist += [True]
        fits = refine(target, torch.cat(seeds, 1), persist)
        if turn:
            walkers = Fit(*(field[:, : budget.restarts] for field in fits))

        merit, chain = _merit(target, fits).min(-1, keepdim=True)
        gain = _merit(target, Fit(*(field.unsqueeze(1) for field in best))) - merit
        stale = torch.where(gain * target.rows > 2, 0, stale + 1)
        if (gain > 1e-4).any():
            winner = Fit(*(field.take_along_dim(chain.unsqueeze(-1), 1)[:, 0] for field in fits))
            best = choose(gain > 1e-4, winner, best)
            verdict = judge(target, best)
        lead = Lead(best, verdict, candidate)
        result = put(result, rows, lead)
    return result
