"""x has at most k entries."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...operators import Operator
from ..options import Options
from ..problem import Answer, Problem
from ..replay import Notes
from ..terms import best_terms
from .prior import Posed
from .spikes import Spikes, count_settled


@dataclass(frozen=True)
class Terms(Spikes):
    limit: int

    is_complete = False

    def solve(self, problem: Problem, posed: Posed, options: Options, notes: Notes | None) -> Answer:
        return best_terms(problem, self.limit, options.stages, partial(count_settled, posed, options))

    def allowed(self, x: Tensor) -> Tensor:
        return largest(x.abs(), self.limit)

    def finds_noise(self, A: Operator) -> bool:
        return False


def largest(sizes: Tensor, limit: int) -> Tensor:
    """Which are among the `limit` largest, and not 0."""
    top = sizes.topk(min(limit, sizes.shape[-1]))
    return torch.zeros_like(sizes, dtype=torch.bool).scatter_(-1, top.indices, top.values > 0)
