"""A square system with the noise unknown: some x fits any b exactly, so no residual shows the noise."""

import torch
from torch import Tensor

from ..evidence import likelihood_at, noise_share_likelihood
from ..problem import Draft, Method, Problem
from ..selection import score


def or_exact_solution(problem: Problem, draft: Draft) -> tuple[Draft, Tensor]:
    """Solve `Ax = b` where b could be the exact measurements of a dense signal, and say where that is."""
    policy, task, fit = problem.policy, problem.task(with_rank=True), draft.fit
    _, with_noise = noise_share_likelihood(problem, problem.system.b)
    dense = likelihood_at(problem, problem.system.b, with_noise.new_zeros(1))
    sparse = problem.groups.freedom / 2 * task.rank * (1 - score(problem, task, fit))
    alternative = torch.maximum(sparse, with_noise.amax(-1, keepdim=True))
    is_ambiguous = (alternative < dense + policy.clear_evidence) & ~problem.has_repeats()
    if not is_ambiguous.any():
        return draft, is_ambiguous
    x = problem.system.zeros()
    for _ in range(policy.refinements):
        x = problem.onto_data(problem.system.sensing.unit, x)
    if problem.groups.nonnegative:  # an entry below 0 shows that there is noise
        is_ambiguous &= x.amin(-1, keepdim=True) > -(problem.rounding**0.5)
        x = x.relu()
    solved = draft._replace(
        x=torch.where(is_ambiguous, x, draft.x),
        clear=draft.clear & ~is_ambiguous,
        noise_variance=draft.noise_variance * ~is_ambiguous,
        method=draft.method.masked_fill(is_ambiguous, Method.LEAST_SQUARES.value),
    )
    return solved, is_ambiguous
