"""x has at most k entries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.driver import Progress, run
from ...operators import Operator
from ..options import Options
from ..problem import Answer, Problem
from ..terms import as_answer, stages_for
from .spikes import Spikes


@dataclass(frozen=True)
class Terms(Spikes):
    limit: int

    is_complete = False

    def solve(self, problem: Problem, options: Options, progress: Progress) -> Answer:
        return run(problem, stages_for(self.limit, options.stages), as_answer, progress)

    def allowed(self, x: Tensor) -> Tensor:
        return largest(x.abs(), self.limit)

    def finds_noise(self, A: Operator) -> bool:
        return False


def largest(sizes: Tensor, limit: int) -> Tensor:
    """Which are among the `limit` largest, and not 0."""
    top = sizes.topk(min(limit, sizes.shape[-1]))
    return torch.zeros_like(sizes, dtype=torch.bool).scatter_(-1, top.indices, top.values > 0)
