"""x has at most k entries."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...core.driver import Progress, run
from ...engines.fit import Fit
from ...operators import Operator
from ..exactness import is_exact
from ..options import Options
from ..problem import Answer, Problem
from ..stages.terms import stages_for
from .spikes import Spikes


@dataclass(frozen=True)
class Terms(Spikes):
    limit: int

    is_complete = False

    def solve(self, problem: Problem, options: Options, progress: Progress) -> Answer:
        return run(problem, stages_for(self.limit, options.stages), _as_answer, progress)

    def allowed(self, x: Tensor) -> Tensor:
        return largest(x.abs(), self.limit)

    def finds_noise(self, A: Operator) -> bool:
        return False


def _as_answer(problem: Problem, fit: Fit) -> Answer:
    """No residual is a fault, as the limit may be its cause."""
    is_unique, spare = fit.clearance.bool(), (problem.system.m - fit.size).clamp_(min=1)
    noise = (torch.threshold(fit.energy, problem.rounding**2, 0.0) / spare).sqrt_()
    exact = is_exact(problem, fit) if is_unique.any() else is_unique
    return Answer.of_fit(fit.signal(problem.system.n), fit.energy.sqrt(), noise, exact)


def largest(sizes: Tensor, limit: int) -> Tensor:
    """Which are among the `limit` largest, and not 0."""
    top = sizes.topk(min(limit, sizes.shape[-1]))
    return torch.zeros_like(sizes, dtype=torch.bool).scatter_(-1, top.indices, top.values > 0)
