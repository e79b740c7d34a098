"""Fits of at most k terms from products with A alone: many columns enter and leave at each stage."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import RUNNING, choose, run_blocks, take
from ...core.linalg import Padded
from ..fit import Fit, capacity
from ..terms import Terms, TermsTask
from ._stagewise import measure, measure_clearance, refitted

_GROWTH_STAGES = 8  # each lets in twice its share of the k columns, and keeps the better half
_MOST_STAGES = 40
_SHRINKAGE = 4  # of the number of columns on offer, after a stage that has not paid
_LEAST_PROGRESS = 1e-3  # of ||r||^2, for a stage to have paid
_STAGE_STEPS, _STAGE_TOL = 12, 1e-2  # of conjugate gradients, while the support still changes
_FINAL_STEPS = 300  # reach rounding up to a condition number of about 20, and restarts go on from there
_FINAL_REFITS = 6


class _State(NamedTuple):
    x: Tensor  # for unit columns
    residual: Tensor
    offered: Tensor  # how many columns the next stage tries
    status: Tensor


def pursue_terms(task: TermsTask, seeds: Tensor) -> Terms:
    fitting, system = task.fitting, task.fitting.system
    offered = torch.full_like(task.least_gain, 2 * _stride(task), dtype=torch.int64)
    state = _State(system.zeros(), system.b, offered, torch.full_like(offered, RUNNING))
    if seeds.shape[-1]:
        state = _refit(task, state, Padded(seeds.clamp(min=0), seeds >= 0), _FINAL_STEPS)
        state = _refit(task, state, _strongest(task, state.x, task.terms), _FINAL_STEPS)
    state = run_blocks(task, state, _stage, _MOST_STAGES)
    state = run_blocks(task, state._replace(status=torch.full_like(offered, RUNNING)), _polish, _FINAL_REFITS)

    support = _strongest(task, state.x, task.terms)
    value = support.gather(state.x)
    residual = system.b - measure(fitting, support, value)
    energy, clearance, spare = norm(residual).square(), *torch.zeros_like(task.least_gain).repeat(2, 1, 1)
    is_sparse = support.used.sum(-1, keepdim=True) <= capacity(system)
    exact = ((energy <= fitting.rounding**2) & is_sparse).nonzero()[:, 0]
    if len(exact):
        narrow = Padded(*(field[exact, : capacity(system)] for field in support))
        clearance[exact], spare[exact] = measure_clearance(take(fitting, exact), narrow)
    column = torch.where(support.used, support.column, -1)
    fit = Fit(column, value, torch.ones_like(value.real), energy, clearance, spare)
    return Terms(fit, _gains(task, support.scatter(value, system.n), residual).amax(-1, keepdim=True))


def _stride(task: TermsTask) -> int:
    return math.ceil(task.terms / _GROWTH_STAGES)


def _gains(task: TermsTask, x: Tensor, residual: Tensor) -> Tensor:
    """What each unused column would take off `||r||^2`, at least."""
    system = task.fitting.system
    return task.fitting.groups.energy(system.A.adjoint(residual) * system.sensing.column_scale) * (x == 0)


def _strongest(task: TermsTask, x: Tensor, count: Tensor | int) -> Padded:
    return _first(Padded.largest(_above(task, task.fitting.groups.energy(x)), task.terms), count)


def _above(task: TermsTask, gains: Tensor) -> Tensor:
    return gains * (gains > task.least_gain)


def _first(support: Padded, count: Tensor | int) -> Padded:
    places = torch.arange(support.used.shape[-1], device=support.used.device)
    return support._replace(used=support.used & (places < count))


def _refit(task: TermsTask, state: _State, support: Padded, steps: int, tol: float = 0.0) -> _State:
    x, residual = refitted(task.fitting, state.x, support, steps, tol)
    return state._replace(x=x, residual=residual)


def _stage(task: TermsTask, state: _State, number: int, width: int) -> _State:
    """Subspace pursuit: fit the support with the most promising columns, and keep the strongest of all."""
    stride, size = _stride(task), state.x.count_nonzero(-1).unsqueeze(-1)
    offers = _first(
        Padded.largest(_above(task, _gains(task, state.x, state.residual)), 2 * stride), state.offered
    )
    kept = _strongest(task, state.x, task.terms)
    both = Padded(*(torch.cat(pair, -1) for pair in zip(kept, offers, strict=True)))
    trial = _refit(task, state, both, _STAGE_STEPS, _STAGE_TOL)
    trial = _refit(task, trial, _strongest(task, trial.x, size + stride), _STAGE_STEPS, _STAGE_TOL)
    before, after = norm(state.residual).square(), norm(trial.residual).square()
    has_grown = (trial.x.count_nonzero(-1).unsqueeze(-1) > size) & (after <= before)
    has_paid = has_grown | (after < (1 - _LEAST_PROGRESS) * before)
    offered = torch.where(has_paid, state.offered, state.offered // _SHRINKAGE)
    status = torch.where((offered > 0) & (after > task.fitting.rounding**2), RUNNING, 0)
    return choose(has_grown | (after < before), trial, state)._replace(offered=offered, status=status)


def _polish(task: TermsTask, state: _State, number: int, width: int) -> _State:
    """A full refit. It is repeated if it shows terms to be needless or of the wrong sign, or still gains."""
    support, before = _strongest(task, state.x, task.terms), norm(state.residual)
    state = _refit(task, state, support, _FINAL_STEPS)
    needed, after = _strongest(task, state.x, task.terms), norm(state.residual)
    has_shrunk = needed.used.sum(-1, keepdim=True) < support.used.sum(-1, keepdim=True)
    is_falling = (after < (1 - _LEAST_PROGRESS) * before) & (after > task.fitting.rounding)
    return state._replace(status=torch.where(has_shrunk | is_falling, RUNNING, 0))
