"""Entries of x are zero or non-zero together: in groups, and across the channels of a set."""

from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from ...common.partition import Partition
from ...common.tensors import squared
from ...core.driver import Progress, run
from ...core.groups import Groups
from ...core.system import System
from ...operators import Operator
from ..blocks import stages_for, verdict
from ..options import Options
from ..problem import Answer, Problem, bare_fit
from .spikes import Spikes
from .terms import largest


@dataclass(frozen=True)
class Blocks(Spikes):
    partition: Partition
    limit: int | None
    channels: int

    @property
    def is_complete(self) -> bool:  # type: ignore[override]
        return self.limit is None

    def groups(self, system: System) -> Groups:
        return replace(super().groups(system), partition=self.partition, channels=self.channels)

    def solve(self, problem: Problem, options: Options, progress: Progress) -> Answer:
        finish = bare_fit if options.fit_only else partial(verdict, self.limit is not None)
        return run(problem, stages_for(self.limit), finish, progress)

    def allowed(self, x: Tensor) -> Tensor:
        energies = self.partition.sum(squared(x)).unflatten(0, (-1, self.channels)).sum(1)
        chosen = largest(energies, self.limit or self.partition.count)
        return self.partition.spread(chosen).repeat_interleave(self.channels, 0)

    def finds_noise(self, A: Operator) -> bool:
        return False
