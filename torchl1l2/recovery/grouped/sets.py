"""A batch of sets of channels, and what ranks the supports that a set could have."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammainccinv
from torch import Tensor

from ...common.partition import Partition
from ...core.batching import take
from ...core.sensing import Sensing
from ..problem import Problem
from .policy import Policy

_CHUNK_FACTOR = 16  # a set's copies of A may fill this many chunks, as matrix products need no cache
_TIE = 1e-4  # the price of filling the rank where groups are free: enough to drop those that add nothing


class Task:
    """What all sets share. It is no named tuple, so that taking some of the sets leaves it whole."""

    def __init__(
        self, problem: Problem, partition: Partition, channels: int, most: int | None, policy: Policy
    ) -> None:
        self.ungrouped, self.partition, self.policy = problem, partition, policy
        self.groups = replace(problem.groups, partition=partition, channels=channels)
        self.most, self.is_limited = most or partition.count, most is not None
        self.wants_terms = most is not None and problem.noise_variance is None
        self.size = partition.size.to(problem.system.b.real.dtype)

    def restricted(self, kept: Tensor) -> "Task":
        """For some of the groups, which keep their order."""
        task, partition = copy.copy(self), self.partition
        task.partition = Partition(partition.label[partition.spread(kept)], kept.device)
        task.size = self.size[kept]
        return task

    def prices(self, independent_channels: Sequence[float]) -> Tensor:
        """What each group must explain for each channel, in noise variances: `(sets, groups)`.

        The largest group of pure noise does so once in `exp(log_rarity)`.
        """
        half = self.groups.freedom / 2 * np.array(independent_channels)[:, None]
        counts, sizes = np.array([block.shape for block in self.partition.blocks]).T
        levels = gammainccinv(half * sizes, math.exp(-self.policy.log_rarity) / self.partition.count) / half
        return torch.from_numpy(levels.repeat(counts, 1).astype(np.float32)).to(self.size)


class Sets(NamedTuple):
    """Tensors are `(sets, channels, ...)`. Each channel's b, and each column of A, has unit length."""

    task: Task
    place: Tensor  # of each channel in the flat batch
    matrices: Tensor | None  # unless all share A; with one channel if those of a set do
    b: Tensor
    share: Tensor  # of the set's energy, in the caller's units
    rank: Tensor
    noise_variance: Tensor  # 0 unless it is known
    price: Tensor  # of each group, (sets, groups)

    @staticmethod
    def of(task: Task, length: Tensor) -> "Sets":
        problem = task.ungrouped
        system, unit = problem.system, problem.system.sensing.unit

        def by_set(rows: Tensor) -> Tensor:
            return rows.unflatten(0, (-1, task.groups.channels))

        rank, matrices = problem.task(with_rank=True).rank, None
        if unit.matrix is not None and not unit.is_shared:
            matrices = by_set(unit.matrix)
            matrices = matrices[:, :1] if (matrices == matrices[:, :1]).all() else matrices
            # A channel with fewer measurements than the others ends in rows of zeros.
            rank = rank.minimum(((unit.matrix != 0).any(-1) | (system.b != 0)).sum(-1, keepdim=True))
        share = (by_set(length) / by_set(length).amax(1, keepdim=True)).square()
        known = torch.zeros_like(rank) if problem.noise_variance is None else problem.noise_variance
        place = by_set(torch.arange(len(system), device=length.device))
        price = task.prices([task.groups.channels]).expand(len(place), -1)
        share = share / share.sum(1, keepdim=True)
        return Sets(task, place, matrices, by_set(system.b), share, by_set(rank), by_set(known), price)

    @property
    def sensing(self) -> Sensing:
        return self.task.ungrouped.system.sensing.unit

    @property
    def rounding(self) -> float:
        return self.task.ungrouped.rounding

    @property
    def matrix(self) -> Tensor | None:
        """A, unless it is too large to be projected anew for each support."""
        if self.matrices is not None:
            return self.matrices
        m, n = self.sensing.m, self.sensing.n
        return self.sensing.matrix if m * min(m, n) * n <= self.task.policy.largest_work else None

    def channels(self) -> Problem:
        """Each channel as a problem of its own."""
        return take(self.task.ungrouped, self.place.flatten())

    def is_coherent(self) -> Tensor:
        is_coherent = self.task.ungrouped.is_coherent.expand(len(self.task.ungrouped.system), 1)
        return is_coherent[self.place].any(1)

    def by_set(self, rows: Tensor) -> Tensor:
        return rows.unflatten(0, self.place.shape)

    def chunks(self) -> list[slice]:
        system, (count, channels) = self.task.ungrouped.system, self.place.shape
        copies = 0 if self.matrix is None else 1 if self.matrices is None else self.matrices.shape[1]
        size = system.chunk_size(max(channels * system.n, copies * system.m * system.n // _CHUNK_FACTOR))
        return [slice(first, first + size) for first in range(0, count, size)]

    def measure(self, x: Tensor) -> Tensor:
        return self.sensing.A(x) if self.matrices is None else times(x, self.matrices.mT)

    def correlate(self, residual: Tensor) -> Tensor:
        if self.matrices is None:
            return self.sensing.A.adjoint(residual)
        return times(residual, self.matrices.conj())

    def cost(self, energy: Tensor, size: Tensor, price: Tensor) -> Tensor:
        """What ranks k supports, `(sets, k)`: `FitTask.cost`, averaged over the channels.

        `energy` is `(sets, channels, k)`; the entries and prices of a support add up to `(sets, 1, k)`. Each
        channel has a noise level of its own, so its units do not matter. With many channels a group's price
        is little above what chance gains, so that gain is taken exactly.
        """
        half, spare = self.task.groups.freedom / 2, self.rank - size
        if self.task.wants_terms:
            misfit = (self.share * energy).sum(1).clamp(min=self.rounding**2).log()
            return misfit + _TIE * (size / self.rank).mean(1)
        floor = (spare * self.noise_variance).clamp(min=self.rounding**2)
        misfit = torch.maximum(energy, floor).log() + (energy / floor).clamp(max=1)
        by_chance = (half * self.rank).digamma() - (half * spare.clamp(min=1)).digamma()
        # A channel with no row to spare fits anything, and says as little as it does of an empty support.
        costs = torch.where(spare >= 1, misfit + price / size.clamp(min=1) * by_chance, 1.0)
        cost = (costs * self.rank).sum(1) / self.rank.sum(1)
        return cost.masked_fill((spare < 1).all(1) & (size[:, 0] > 0), torch.inf)

    def totals(self, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The entries in each channel, and the price, of the chosen groups: `(sets, 1, 1)`."""
        return (chosen * self.task.size).sum(-1).view(-1, 1, 1), (chosen * self.price).sum(-1).view(-1, 1, 1)

    def mean(self, values: Tensor, chosen: Tensor) -> Tensor:
        """Over the channels that have rows to spare."""
        counts = self.rank > self.totals(chosen)[0]
        return torch.where(counts, values, 0).sum(1) / counts.sum(1).clamp(min=1)


def times(rows: Tensor, matrices: Tensor) -> Tensor:
    """`(sets, channels, p)` times `(p, q)`, or times `(sets, 1 or channels, p, q)`."""
    if matrices.ndim == 2:
        return rows @ matrices
    if matrices.shape[1] == 1:
        return rows @ matrices[:, 0]
    return (rows.unsqueeze(-2) @ matrices)[..., 0, :]
