"""Pose a chain for each set of problems, tune it and run it.

Short runs tune its one parameter, the ridge: the noise's variance over the values'. From a poor start that is
high at first and then falls, which anneals the search.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.partition import Partition
from ...common.tensors import in_precision
from ...core.box import Box
from ...core.system import System
from ...engines.numba import sample_supports
from ...engines.sampling import DRAWS, Posterior, SamplingTask
from .posing import WORKING_COLUMNS, Equations, coarse, on_host, working_set

_CHUNK_ENTRIES = 2**23  # of the Gram matrices, or of the draws, that are held at once
_LEAST_RIDGE = 2.0**-32  # leaves six digits in the tableau's pivots; at 1, values are as faint as the noise
_COOLING, _TUNING_RUNS = 8, 14  # the ridge falls by at most that factor in a run, and so can reach the least
_TUNING_STEPS, _STEPS = 4, 32  # for each group in the support, and for eight more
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
    system, channels, edges = chains.system, chains.channels, pad(sizes.cumsum(0), (1, 0))
    gram, overlaps, energy, lengths = (
        _by_set(part, channels) for part in Equations.of(system, column, chains.box.total)
    )
    scale, unit = (
        torch.where(lengths > 0, lengths, 1.0).reciprocal(),
        torch.where(energy > 0, energy, 1.0).sqrt(),
    )
    low, high = (
        _by_set(bound[:, column], channels) / (scale * unit)
        for bound in chains.box.bounds(system.zeros().real)
    )
    rows, energy = _by_set(system.rows(), channels)[..., 0], torch.ones_like(energy[..., 0])
    width = (rows.amax(-1).long() - (chains.shares is None)).clamp(int(sizes.max()), len(column))
    if chains.noise_variance is not None:  # it counts as much as the data's own word on the noise
        variance = (_by_set(chains.noise_variance, channels) / unit.square())[..., 0]
        rows, energy = rows * (1 + (variance > 0)), energy + rows * variance

    def in_groups(marks: Tensor) -> Tensor:
        return pad(marks.sum(1).cumsum(-1), (1, 0))[..., edges].diff()

    # The values' prior is cut to the bounds, and so is twice as dense on a half-line.
    log_odds = math.log(2) * in_groups((low == 0) != (high == 0)).double()
    is_free = torch.isin(column.cpu(), torch.tensor(chains.free, dtype=torch.int64, device="cpu")).expand_as(
        low
    )
    log_odds[in_groups((lengths > 0) & (low < high)) == 0], log_odds[in_groups(is_free) > 0] = (
        -math.inf,
        math.inf,
    )
    first = (
        (in_groups(_by_set(start[:, column], channels)) > 0) | log_odds.isposinf()
    ) & ~log_odds.isneginf()
    width = width.maximum((first * sizes).sum(-1))
    # A channel of zeros says nothing, and its values are 0.
    ridge = torch.where(
        overlaps.any(-1, keepdim=True), is_free * _LEAST_RIDGE + ~is_free, 1 / _LEAST_RIDGE
    ).double()
    system_of_units = gram * scale.unsqueeze(-1) * scale.unsqueeze(-2), overlaps * scale / unit, energy, rows
    rest = edges, log_odds, first, torch.ones_like(width), width, chains.limit or len(sizes)
    return SamplingTask(*system_of_units, ridge, low, high, *rest), scale, unit


def _tuned(task: SamplingTask) -> SamplingTask:
    """With the ridges of 1 replaced by those that the data suggests, and with a start that suits them."""
    is_tuned, sizes = task.ridge == 1, task.edges.diff()

    def with_ridge(ridge: Tensor) -> SamplingTask:
        return task._replace(ridge=torch.where(is_tuned, ridge, task.ridge))

    def suggested(found: Posterior) -> Tensor:
        entries = (found.inclusion.repeat_interleave(sizes, -1).unsqueeze(1) * is_tuned).sum(-1, keepdim=True)
        ridge = found.noise_variance.unsqueeze(-1) * entries / (found.power * is_tuned).sum(-1, keepdim=True)
        return ridge.nan_to_num(1.0).clamp(_LEAST_RIDGE, 1)

    # A single step, at nearly no ridge, measures the start.
    ridge = suggested(sample_supports(with_ridge(torch.tensor(_LEAST_RIDGE))))
    ridge, is_running = torch.where(task.start.any(-1).view(-1, 1, 1), ridge, 1.0), task.steps > 0
    for run in range(_TUNING_RUNS):
        steps = _steps(task, _TUNING_STEPS, task.start.sum(-1)) * is_running
        found = sample_supports(with_ridge(ridge)._replace(steps=steps, seed=1 + run))
        change = torch.where(is_running.view(-1, 1, 1), suggested(found) / ridge, 1).clamp(min=1 / _COOLING)
        task = task._replace(start=torch.where(is_running.unsqueeze(-1), found.draws[:, -1], task.start))
        ridge, is_running = ridge * change, change.log2().mean((1, 2)).abs() > 1 / 2
        if not is_running.any():
            break
    return with_ridge(coarse(ridge))


def _steps(task: SamplingTask, per_group: float, groups: Tensor) -> Tensor:
    (_, channels, n), mean_size = task.overlaps.shape, task.overlaps.shape[-1] / task.start.shape[-1]
    work = channels * n * mean_size * (groups + 8) * (mean_size + 3)
    return (per_group * (groups + 8)).minimum(_WORK / work).ceil().long()
