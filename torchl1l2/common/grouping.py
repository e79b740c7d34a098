"""The `joint` and `groups` arguments as one thing: sums and norms over the groups of a flat vector."""

from typing import Any

import torch
from torch import Tensor

from .checks import as_flag
from .partition import Partition, as_labels
from .tensors import divide, real_dtype, squared


class UnreadPartition:
    """A `Partition` whose labels the host never reads.

    The number of groups is then unknown, so there are n: each has the number of its first entry, and the
    other numbers are empty groups.
    """

    def __init__(self, labels: Tensor, device: torch.device) -> None:
        labels = labels.to(device).contiguous()
        ranked, self.order = labels.sort(stable=True)
        self.label = self.order[torch.searchsorted(ranked, labels)]

    def sum(self, values: Tensor) -> Tensor:
        if values.device.type == "cpu":
            return torch.zeros_like(values).scatter_add(-1, self.label.expand_as(values), values)
        return self._sum_by_doubling(values)  # on a GPU, a scatter adds in the order in which threads arrive

    def _sum_by_doubling(self, values: Tensor) -> Tensor:
        """With groups side by side, each entry collects the next 1, 2, 4, ... of its group."""
        label, total, n, reach = self.label[self.order], values[..., self.order], values.shape[-1], 1
        while reach < n:
            later = torch.where(label[reach:] == label[:-reach], total[..., reach:], 0)
            total, reach = total + torch.nn.functional.pad(later, (0, reach)), 2 * reach
        return torch.where(label == self.order, total, 0)[..., self.order.argsort()]

    def spread(self, values: Tensor) -> Tensor:
        return values[..., self.label]


class Grouping:
    """The groups of a vector that holds `channels` signals end to end. Each spans all the channels.

    Without a `partition`, a group has one entry of each signal. Values per group are `(..., groups)`.
    """

    def __init__(self, channels: int = 1, partition: Partition | UnreadPartition | None = None) -> None:
        self.channels, self.partition = channels, partition
        self.is_trivial = channels == 1 and partition is None

    def sum(self, values: Tensor) -> Tensor:
        if self.channels > 1:
            values = split_channels(values, self.channels).sum(-2)
        return values if self.partition is None else self.partition.sum(values)

    def spread(self, values: Tensor) -> Tensor:
        """Give each entry its group's value. One value for all, `(..., 1)`, is left to broadcast."""
        if self.is_trivial or values.shape[-1] == 1:
            return values
        values = values if self.partition is None else self.partition.spread(values)
        return values if self.channels == 1 else join_channels(values.unsqueeze(-2), self.channels)

    def mean(self, values: Tensor) -> Tensor:
        if self.is_trivial:
            return values
        return self.sum(values) / self.sum(values.new_ones(values.shape[-1])).clamp(min=1)

    def dot(self, x: Tensor, y: Tensor) -> Tensor:
        """The real inner product within each group."""
        return self.sum((x.conj() * y).real)

    def norms(self, x: Tensor) -> Tensor:
        """Each group's Euclidean length. Where its square underflows that is 0, with zero derivatives."""
        if self.is_trivial:
            return x.abs()
        energy = self.sum(squared(x.to(torch.promote_types(x.dtype, torch.float32))))  # 16 bits lack range
        is_zero = energy < torch.finfo(energy.dtype).tiny
        return energy.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0).to(real_dtype(x.dtype))

    def directions(self, x: Tensor) -> Tensor:
        """x with each non-zero group scaled to length 1: what the sign is to a single entry."""
        if self.is_trivial:
            return x.sgn()
        norms = self.norms(x)
        return x * self.spread(divide(torch.ones_like(norms), norms))

    def across(self, directions: Tensor, v: Tensor) -> Tensor:
        """The part of v that turns the groups, and does not lengthen them."""
        return v - directions * self.spread(self.dot(directions, v))


SINGLE_ENTRIES = Grouping()


def unread_grouping(channels: int | None, groups: Any, n: int, device: torch.device) -> Grouping:
    """The grouping that the arguments ask for, found without the host. The solvers pass a finished one."""
    if isinstance(groups, Grouping):
        return groups
    if groups is None:
        return SINGLE_ENTRIES if channels is None else Grouping(channels)
    return Grouping(channels or 1, UnreadPartition(as_labels(groups, n), device))


def count_channels(joint: Any, signals: Tensor, name: str, batch_shape: tuple[int, ...]) -> int | None:
    """The length of the batch's last axis if `joint` ties it together, and otherwise None."""
    if not as_flag(joint, "joint"):
        return None
    if signals.ndim < 2 or batch_shape[-1] == 0:
        raise ValueError(
            f"joint=True needs {name} of shape (..., channels, {signals.shape[-1]}) with at least one "
            f"channel, got {tuple(signals.shape)}"
        )
    return batch_shape[-1]


def join_channels(signals: Tensor, channels: int | None) -> Tensor:
    """From what broadcasts to `(..., channels, n)` to `(..., channels * n)`. None leaves it as it is."""
    if channels is None:
        return signals
    return signals.expand(*signals.shape[:-2], channels, signals.shape[-1]).flatten(-2)


def split_channels(joined: Tensor, channels: int | None) -> Tensor:
    """The inverse of `join_channels`."""
    if channels is None:
        return joined
    return joined.reshape(*joined.shape[:-1], channels, joined.shape[-1] // channels)
