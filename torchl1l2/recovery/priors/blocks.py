"""Entries of x are zero or non-zero together: in groups, and across the channels of a set."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...common.partition import Partition
from ...common.tensors import squared
from ...core.groups import Groups
from ...operators import Operator
from ..gradients import Notes
from ..grouped.driver import grouped_answer
from ..grouped.sets import Task
from ..options import Options
from ..problem import Answer, Problem
from .prior import Posed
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

    def groups(self, posed: Posed) -> Groups:
        return replace(super().groups(posed), partition=self.partition, channels=self.channels)

    def solve(self, problem: Problem, posed: Posed, options: Options, notes: Notes | None) -> Answer:
        problem = problem._replace(groups=super().groups(posed))
        task = Task(problem, self.partition, self.channels, self.limit, options.grouped_policy)
        return grouped_answer(task, posed.length, options.fit_only, posed.progress)

    def allowed(self, x: Tensor) -> Tensor:
        energies = self.partition.sum(squared(x)).unflatten(0, (-1, self.channels)).sum(1)
        chosen = largest(energies, self.limit or self.partition.count)
        return self.partition.spread(chosen).repeat_interleave(self.channels, 0)

    def finds_noise(self, A: Operator) -> bool:
        return False
