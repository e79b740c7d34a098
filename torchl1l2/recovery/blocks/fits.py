"""Least squares on whole groups, from products with A alone, and thresholding steps towards better groups.

Each problem is a channel, and has a row in every tensor. What a set decides is the same in all its rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, norm, squared
from ...core.batching import RUNNING, choose, run_blocks
from ...core.bounded import best_inside
from ...core.box import Box
from ...core.linalg import shortest_solution
from ...engines.fit import Fit
from ...operators import Dense
from ..evidence import usable_spread
from ..problem import Problem

_STEPS = 500  # of conjugate gradients at most, in each of two runs; few columns need about twice their number
_PASSES = 20  # of thresholding at most; a residual that falls fourfold in each reaches rounding
_FULLEST = 0.8  # of the rows, so that some are left to judge a fit by


class Limit(NamedTuple):
    """At most `groups`. Given each channel's `shares` of its set's energy, all are used to fit that best."""

    groups: int | None = None
    shares: Tensor | None = None


class _Posed(NamedTuple):
    problem: Problem
    limit: Limit


class _State(NamedTuple):
    x: Tensor
    cost: Tensor
    status: Tensor


def as_fit(problem: Problem, x: Tensor) -> Fit:
    energy, column = norm(problem.residual(x)).square(), torch.arange(x.shape[-1], device=x.device)
    return Fit(column.expand(x.shape), x, torch.ones_like(x.real), energy, 0 * energy, 0 * energy)


def in_any_channel(problem: Problem, holds: Tensor) -> Tensor:
    return problem.groups.mean_over_channels(holds.expand(len(problem.system), 1).float()) > 0


def entries_in_use(problem: Problem, x: Tensor) -> Tensor:
    """With the zeros within a group that is in use."""
    return problem.groups.pooled(x.abs()) > 0


def is_like_random(problem: Problem) -> bool:
    """Such a matrix has about full rank, which spares its spectrum."""
    sensing = problem.system.sensing
    return (
        sensing.matrix is not None
        and sensing.is_shared
        and bool(usable_spread(sensing, problem.policy).isfinite())
    )


def spare_rows(problem: Problem, x: Tensor) -> Tensor:
    rank = problem.task(with_rank=not is_like_random(problem)).rank.minimum(problem.system.rows())
    return rank - entries_in_use(problem, x).sum(-1, keepdim=True)


def fitted_on(problem: Problem, allowed: Tensor) -> Tensor:
    """For unit columns. Dependent columns of a group get the shortest values, in their given units."""
    unit, partition, scale = (
        problem.system.with_unit_columns(),
        problem.groups.partition,
        problem.system.sensing.column_scale,
    )
    assert partition is not None
    x, zero = unit.zeros(), torch.zeros_like(unit.b[:, :1].real)
    if problem.groups.nonnegative:
        return best_inside(unit, Box(zero).restricted(allowed, x), x, zero)
    lengths = divide(scale.amax(-1, keepdim=True), scale).expand(-1, unit.n)
    weights = allowed * divide(lengths, partition.spread(partition.sum(lengths) / partition.size))
    A, used = unit.A, torch.arange(unit.n, device=x.device)
    if unit.matrix is not None and allowed.any():  # products need only the columns that some problem uses
        used = allowed.any(0).nonzero()[:, 0]
        A = Dense(unit.matrix[..., used])
    values, weights = x[:, used], weights[:, used]
    on_support = (lambda v: A(v * weights)), (lambda y: A.adjoint(y) * weights)
    for _ in range(2):  # the second run wins back what rounding has cost the first
        values = values + weights * shortest_solution(*on_support, unit.b - A(values), _STEPS)
    return x.index_copy(-1, used, values)


def margins(problem: Problem, x: Tensor) -> Tensor:
    """What each group explains or would explain, over its price in the code of `engines.sampling`.

    The columns are taken to meet as random ones do. Among coherent ones that makes fewer groups come or go.
    """
    groups, partition, system = problem.groups, problem.groups.partition, problem.system.with_unit_columns()
    assert partition is not None
    is_in, residual, spare = entries_in_use(problem, x), system.residual(x), spare_rows(problem, x)
    novelty = spare.clamp(min=1) / (spare + is_in.sum(-1, keepdim=True))
    energy = torch.where(is_in, squared(x) * novelty, groups.energy(-system.A.adjoint(residual)) / novelty)
    variance = _noise_variance(problem, norm(residual).square(), spare)
    counts = (spare > 0) & system.b.any(-1, keepdim=True)  # any other channel fits whatever the support
    snr = (divide(norm(x).square(), is_in.sum(-1, keepdim=True).to(variance.dtype)) / variance).clamp(min=1)
    of_values = groups.pooled((counts * snr.log1p()).expand_as(energy))
    of_place = 2 / groups.freedom * math.log(partition.count)
    return groups.pooled(counts * energy / variance * snr / (1 + snr)) / (of_values + of_place)


def _noise_variance(problem: Problem, energy: Tensor, spare: Tensor) -> Tensor:
    variance = (energy / spare.clamp(min=1)).clamp(min=problem.rounding**2)
    return variance if problem.noise_variance is None else variance.maximum(problem.noise_variance)


def best_groups(problem: Problem, limit: Limit, score: Tensor) -> Tensor:
    """The entries of the groups with the largest positive scores, as many as are allowed and have room."""
    partition, rank = problem.groups.partition, spare_rows(problem, problem.system.zeros())
    assert partition is not None
    rank = (
        rank.view(-1, problem.groups.channels)
        .amax(-1, keepdim=True)
        .repeat_interleave(problem.groups.channels, 0)
    )
    score, order = (partition.sum(score) / partition.size).sort(descending=True, stable=True)
    fits = (score > 0) & (
        partition.size[order].cumsum(-1) <= (_FULLEST if limit.shares is None else 1) * rank
    )
    fits[:, limit.groups or partition.count :] = False
    return partition.spread(torch.zeros_like(fits).scatter_(-1, order, fits))


def thresholded(problem: Problem, limit: Limit, x: Tensor) -> Tensor:
    """From a fit, let all groups in that pay their price and the others out, while that shortens the code."""
    length = cost(problem, limit, x)
    state = _State(x, length, torch.full_like(length, RUNNING, dtype=torch.int64))
    return run_blocks(_Posed(problem, limit), state, _pass, _PASSES).x


def _pass(posed: _Posed, state: _State, number: int, width: int) -> _State:
    (problem, limit), x = posed, state.x
    if limit.shares is None:
        score = margins(problem, x) - 1
    else:
        ahead = x - problem.system.sensing.unit.A.adjoint(problem.residual(x))
        score = problem.groups.pooled(limit.shares * problem.groups.energy(ahead)) - problem.rounding**2
    chosen = best_groups(problem, limit, score)
    if chosen.equal(entries_in_use(problem, x)):
        return state._replace(status=torch.zeros_like(state.status))
    trial = fitted_on(problem, chosen)
    length = cost(problem, limit, trial)
    is_better = (length < state.cost) & (chosen != entries_in_use(problem, x)).any(-1, keepdim=True)
    return choose(is_better, _State(trial, length, state.status), state._replace(status=0 * state.status))


def cost(problem: Problem, limit: Limit, x: Tensor) -> Tensor:
    """That code length for each channel, in nats; or the log of the misfit, if all groups are to be used."""
    groups, partition, energy = problem.groups, problem.groups.partition, norm(problem.residual(x)).square()
    assert partition is not None
    is_in, spare = entries_in_use(problem, x), spare_rows(problem, x)
    size = is_in.sum(-1, keepdim=True).to(energy.dtype)
    if limit.shares is not None:
        return (groups.mean_over_channels(limit.shares * energy) + (1 + size) * problem.rounding**2).log()
    variance = _noise_variance(problem, energy, spare)
    snr = (divide(norm(x).square(), size) / variance).clamp(min=1)
    of_data = (spare + size) * variance.log() + energy / variance + size * (1 + snr.log1p())
    places = (partition.sum(is_in) > 0).sum(-1, keepdim=True) * math.log(partition.count) / groups.channels
    return groups.mean_over_channels(groups.freedom / 2 * of_data * (spare > 0)) + places
