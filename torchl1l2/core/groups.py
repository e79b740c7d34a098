"""What counts as one entry of a signal."""

import math
from dataclasses import dataclass

from torch import Tensor

from ..common.tensors import squared


@dataclass(frozen=True)
class Groups:
    """`count` entries that are each zero or non-zero on their own."""

    count: int
    is_complex: bool = False
    nonnegative: bool = False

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
