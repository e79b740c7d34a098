"""What counts as one entry of a signal."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..common.partition import Partition
from ..common.tensors import squared


@dataclass(frozen=True)
class Groups:
    """`count` entries that are zero or non-zero on their own, or else group by group.

    A group is a part of the `partition`, in each of `channels` consecutive problems of a flat batch.
    """

    count: int
    is_complex: bool = False
    nonnegative: bool = False
    partition: Partition | None = None
    channels: int = 1

    @property
    def freedom(self) -> int:
        """The real numbers in one entry, which are also the real numbers in one measurement."""
        return 2 if self.is_complex else 1

    def energy(self, x: Tensor) -> Tensor:
        """Each entry's squared magnitude, of the part that the signal may have."""
        return squared(x.relu() if self.nonnegative else x)

    def chance_level(self, log_rarity: float) -> float:
        """The energy that the largest entry of unit white noise passes once in about `exp(log_rarity)`."""
        return 2 * (math.log(self.count) + log_rarity) / self.freedom

    def mean_over_channels(self, values: Tensor) -> Tensor:
        """For `(count, ...)`, in the same shape."""
        if self.channels == 1:
            return values
        return values.unflatten(0, (-1, self.channels)).mean(1).repeat_interleave(self.channels, 0)

    def pooled(self, values: Tensor) -> Tensor:
        """For `(count, ..., n)`: at each entry, the sum over its group."""
        if self.partition is None:
            return values
        return self.partition.spread(self.channels * self.mean_over_channels(self.partition.sum(values)))

    def posterior(self, logits: Tensor, log_prior: Tensor) -> Tensor:
        """From each entry's own log posterior over classes, `(count, classes, n)`, to its group's chances."""
        if self.partition is not None:
            log_prior = log_prior.unsqueeze(-1)
            logits = self.pooled(logits - log_prior) + self.mean_over_channels(log_prior)
        return logits.softmax(-2)
