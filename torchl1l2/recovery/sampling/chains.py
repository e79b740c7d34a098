"""Pose a chain for each set of problems, tune it and run it.

Short runs tune its one parameter, the ridge: the noise's variance over the values'. From a poor start that is
high at first and then falls, which anneals the search.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.partition import Partition
from ...common.tensors import in_precision, is_among, norm
from ...core.box import Box
from ...core.system import System
from ...engines.numba import sample_supports
from ...engines.sampling import DRAWS, Posterior, SamplingTask
from .posing import WORKING_COLUMNS, Equations, coarse, on_host, working_set

_CHUNK_ENTRIES = 2**23  # of the Gram matrices, or of the draws, that are held at once
_LEAST_RIDGE = 2.0**-32  # leaves six digits in the tableau's pivots; at 1, values are as faint as the noise
_COOLING, _TUNING_RUNS = 8, 14  # the ridge falls by at most that factor in a run, and so can reach the least
_TUNING_STEPS, _STEPS = 4, 32  # for each group in the support, and for eight more
_SETTLED = 0.1  # a relative change of the ridge, which is about what a run's own noise makes
_WORK = 2**32  # multiply-adds in a run: a few seconds


class Chains(NamedTuple):
    """A batch in which each `channels` consecutive problems are a set, with one support of groups."""

    system: System
    box: Box
    partition: Partition
    channels: int
    noise_variance: Tensor | None = None  # where it is known
    free: tuple[int, ...] = ()  # columns that are always in
    limit: int | None = None  # of the groups in a support
    shares: Tensor | None = (
        None  # if given, the chains only descend, on the sum of `shares ||r||^2 / ||b||^2`
    )

    def chunks(self) -> Iterator[slice]:
        n, sensing = self.system.n, self.system.sensing
        sets = _CHUNK_ENTRIES // (self.channels * n * (DRAWS if sensing.is_shared else max(n, DRAWS)))
        size = self.channels * (max(1, sets) if n <= WORKING_COLUMNS else 1)
        return (slice(first, first + size) for first in range(0, len(self.system), size))


class Sampled(NamedTuple):
    """For each problem, `(count, n)`, in the system's units and on its device."""

    mean: Tensor
    power: Tensor  # the mean of `|x|^2`
    inclusion: Tensor
    ridge: Tensor  # as tuned
    draws: Tensor  # (count, DRAWS, n)
    typical: Tensor  # the draw that is most like the others


@torch.no_grad()
def sample(chains: Chains, guide: Tensor, start: Tensor) -> Sampled:
    """For one chunk. The chains start on the entries `start`, and `guide` is any estimate of x."""
    system, channels, partition = chains.system, chains.channels, chains.partition
    groups, by_group = working_set(system, partition, guide, start), partition.label.argsort(stable=True)
    column, sizes = by_group[partition.spread(groups)[by_group]], partition.size[groups].cpu()
    task, scale, unit = _posed(chains, column, sizes, start)
    if chains.shares is None:
        task = _tuned(task)
    else:  # at a noise level near rounding, and with `log(energy)` made linear by a large constant
        shares = _by_set(chains.shares, channels)[..., 0] / _LEAST_RIDGE
        ridge = torch.full_like(task.ridge, _LEAST_RIDGE)
        task = task._replace(
            ridge=ridge, energy=task.energy / _LEAST_RIDGE**0.5, rows=shares / _LEAST_RIDGE**0.5
        )
    size = task.start.sum(-1) if chains.shares is None else torch.full_like(task.width, task.most)
    found = sample_supports(task._replace(steps=_steps(task, _STEPS / math.sqrt(channels), size)))

    nearest = (found.draws * (found.inclusion - 0.5).unsqueeze(1)).sum(-1).argmax(-1)
    typical = found.draws[:, -1] if chains.shares is not None else found.draws[range(len(nearest)), nearest]
    of_sets = (
        part.repeat_interleave(sizes, -1).unsqueeze(1) for part in (found.inclusion, found.draws, typical)
    )
    inclusion, draws, typical = (part.expand(-1, channels, *part.shape[2:]) for part in of_sets)

    def spread(values: Tensor) -> Tensor:
        values = (
            values.flatten(0, 1)
            if values.dtype == torch.bool
            else in_precision(values.flatten(0, 1), guide.dtype)
        )
        whole = values.new_zeros(*values.shape[:-1], system.n).index_copy_(-1, column.cpu(), values)
        return whole.to(guide.device)

    moments = found.mean * (scale * unit), found.power * (scale * unit).square()
    return Sampled(*map(spread, (*moments, inclusion, task.ridge / scale.square(), draws, typical)))


def _by_set(values: Tensor, channels: int) -> Tensor:
    """`(sets, channels, ...)` on the host, or `(1, 1, ...)` for what all problems share."""
    return on_host(values).unflatten(0, (-1, min(channels, len(values))))


def _posed(
    chains: Chains, column: Tensor, sizes: Tensor, start: Tensor
) -> tuple[SamplingTask, Tensor, Tensor]:
    """The task for unit columns and a unit b, and the factors that undo those two."""
    system, edges = chains.system, pad(sizes.cumsum(0), (1, 0))
    by_set = partial(_by_set, channels=chains.channels)

    def in_groups(marks: Tensor) -> Tensor:
        return pad(marks.sum(1).cumsum(-1), (1, 0))[..., edges].diff()

    gram, overlaps, energy, lengths = map(by_set, Equations.of(system, column, chains.box.total))
    scale, unit = 1 / lengths.masked_fill(lengths == 0, 1), by_set(norm(system.b))
    unit = unit.masked_fill(unit == 0, 1)
    gram, overlaps = gram * scale.unsqueeze(-1) * scale.unsqueeze(-2), overlaps * scale / unit
    low, high = (by_set(end[:, column]) / (scale * unit) for end in chains.box.bounds(system.zeros().real))
    rows, energy = by_set(system.rows())[..., 0], (energy / unit.square()).clamp(min=1)[..., 0]
    width = (rows.amax(-1).long() - int(chains.shares is None)).clamp(int(sizes.max()), len(column))
    if chains.noise_variance is not None:  # it counts as much as the data's own word on the noise
        variance = (by_set(chains.noise_variance) / unit.square())[..., 0]
        rows, energy = rows * (1 + (variance > 0)), energy + rows * variance

    is_free = is_among(chains.free, system.n, column.device)[column].cpu().expand_as(low)
    # The values' prior is cut to the bounds, and so is twice as dense on a half-line.
    log_odds = math.log(2) * in_groups((low == 0) != (high == 0)).double()
    log_odds[in_groups((lengths > 0) & (low < high)) == 0] = -math.inf
    log_odds[in_groups(is_free) > 0] = math.inf
    first = torch.where(log_odds.isinf(), log_odds > 0, in_groups(by_set(start[:, column])) > 0)
    ridge = torch.ones_like(low).masked_fill(is_free, _LEAST_RIDGE)
    ridge[~overlaps.any(-1)] = 1 / _LEAST_RIDGE  # a channel of zeros says nothing, and its values are 0
    chain = log_odds, first, torch.ones_like(width), width.maximum((first * sizes).sum(-1))
    task = SamplingTask(
        gram, overlaps, energy, rows, ridge, low, high, edges, *chain, chains.limit or len(sizes)
    )
    return task, scale, unit


def _tuned(task: SamplingTask) -> SamplingTask:
    """With the ridges of 1 replaced by those that the data suggests, and with a start that suits them."""
    is_tuned, sizes = task.ridge == 1, task.edges.diff()

    def with_ridge(ridge: Tensor) -> SamplingTask:
        return task._replace(ridge=torch.where(is_tuned, ridge, task.ridge))

    def suggested(found: Posterior) -> Tensor:
        """Values are taken to be no shorter than b, or many neighbours could share what one explains."""
        entries = (found.inclusion.repeat_interleave(sizes, -1).unsqueeze(1) * is_tuned).sum(-1, keepdim=True)
        power = (found.power * is_tuned).sum(-1, keepdim=True).clamp(min=1)
        return (
            (found.noise_variance.unsqueeze(-1) * entries.clamp(min=1) / power)
            .nan_to_num(1.0)
            .clamp(_LEAST_RIDGE, 1)
        )

    # A single step measures a start that is not empty.
    ridge = suggested(sample_supports(with_ridge(torch.tensor(_LEAST_RIDGE**0.5))))
    ridge, is_running = torch.where(task.start.any(-1).view(-1, 1, 1), ridge, 1 / _COOLING), task.steps > 0
    for run in range(_TUNING_RUNS):
        steps = _steps(task, _TUNING_STEPS, task.start.sum(-1)) * is_running
        found = sample_supports(with_ridge(ridge)._replace(steps=steps, seed=1 + run))
        change = torch.where(is_running.view(-1, 1, 1), suggested(found) / ridge, 1).clamp(min=1 / _COOLING)
        task = task._replace(start=torch.where(is_running.unsqueeze(-1), found.draws[:, -1], task.start))
        ridge, is_running = ridge * change, change.log().mean((1, 2)).abs() > _SETTLED
        if not is_running.any():
            break
    return with_ridge(coarse(ridge))


def _steps(task: SamplingTask, per_group: float, groups: Tensor) -> Tensor:
    (_, channels, n), mean_size = task.overlaps.shape, task.overlaps.shape[-1] / task.start.shape[-1]
    work = channels * n * mean_size * (groups + 8) * (mean_size + 3)
    return (per_group * (groups + 8)).minimum(_WORK / work).ceil().long()
