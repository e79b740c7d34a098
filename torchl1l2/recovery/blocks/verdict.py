"""Whether each answer for groups is exact, and what its residual says of the model."""

import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import take
from ..diagnosis import Fault, noise_level_fault
from ..exactness import is_exact
from ..problem import Answer, Draft, Problem
from ..stages.greedy import fit_from_largest
from .fits import spare_rows


def verdict(is_limited: bool, problem: Problem, draft: Draft) -> Answer:
    """Under a limit no residual is a fault, as it holds whatever the groups have no room for."""
    fit, residual_norm, fault = draft.fit, norm(problem.residual(draft.x)), torch.zeros_like(draft.method)
    spare, exact = spare_rows(problem, fit.value), _is_exact(problem, draft)
    if not is_limited:
        if problem.noise_variance is not None:
            fault |= noise_level_fault(problem, residual_norm, fit.energy, fit.size)
        fault = fault.masked_fill((spare <= 0) & (fit.size > 0), int(Fault.TOO_FEW_ROWS))
    noise = torch.where(
        draft.method == 0, fit.energy * ~draft.exact / spare.clamp(min=1), draft.noise_variance
    ).sqrt()
    return Answer(draft.x, exact, residual_norm, noise, draft.method, torch.zeros_like(fault), fault * ~exact)


def _is_exact(problem: Problem, draft: Draft) -> Tensor:
    """Every channel of a fit to rounding must pass the ordinary check, on the columns of its set."""
    which = draft.exact.nonzero()[:, 0]
    if len(which) == 0:
        return draft.exact
    some = take(problem, which).ungrouped()
    refit = fit_from_largest(some, some.task(with_rank=True), draft.fit.value[which].abs(), share=1)
    exact = problem.groups.mean_over_channels(is_exact(some, refit).float()) == 1
    return draft.exact.index_copy(0, which, exact)
