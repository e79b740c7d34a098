"""Whether a set's fit on a few groups is its answer, or else the estimate."""

import torch
from torch import Tensor

from ...common.tensors import norm
from ...engines.fit import Fit
from ..problem import Best, Estimate, Method, Problem
from .fits import Limit, entries_in_use, in_any_channel, margins, spare_rows


def select(problem: Problem, limit: Limit, fit: Fit, estimate: Estimate) -> Best:
    """The fit, being sparse, wins a tie. It is clear if the estimate has come to the same noise level."""
    policy, system, mean = problem.policy, problem.system, problem.groups.mean_over_channels
    spare, is_in = spare_rows(problem, fit.value), entries_in_use(problem, fit.value)
    size, counts = is_in.sum(-1, keepdim=True), (spare > 0) & system.b.any(-1, keepdim=True)
    variance, is_coherent = fit.energy / spare.clamp(min=1), in_any_channel(problem, problem.is_coherent)

    def ratio_of(level: Tensor, other: Tensor) -> Tensor:
        """The geometric mean over the channels that count. Variances at the level of rounding are equal."""
        ratio = level.clamp(min=problem.rounding**2) / other.clamp(min=problem.rounding**2)
        return (mean(torch.where(counts, ratio.log(), 0)) / mean(counts.to(ratio.dtype))).exp()

    is_close = ~in_any_channel(problem, fit.energy > problem.rounding**2)
    weakest = margins(problem, fit.value).masked_fill(~is_in, torch.inf).amin(-1, keepdim=True)
    is_strong = (size > 0) & (weakest > policy.weak_margin)
    excess = ratio_of(variance, estimate.noise_variance)
    is_credible = excess < policy.largest_excess
    is_confirmed = is_strong & is_credible & (1 / excess < policy.largest_excess) & ~is_coherent

    predicts_better = ratio_of(variance * (spare + size) / spare.clamp(min=1), estimate.risk) < 1
    # Among coherent columns the estimate smears what a fit resolves.
    is_wide = system.n > system.m and system.matrix is not None
    is_resolved = is_coherent & (size > 0) & (is_wide | is_credible & (size < policy.largest_core * system.m))
    # It also takes noise that the channels have in common for signal, which a fit need not do.
    is_quiet = is_strong & (is_credible | (mean(fit.energy) < policy.residuals_at_ease[1]))
    stands = is_close | predicts_better | is_resolved | is_quiet | _is_as_good(problem, fit, estimate)
    stands |= in_any_channel(problem, estimate.risk.isinf()) | (limit.groups is not None)
    method = torch.where(stands, Method.LEAST_SQUARES.value, Method.POSTERIOR_MEAN.value)
    return Best(fit, is_close, is_close | (is_confirmed & (limit.shares is None)), estimate, method)


def _is_as_good(problem: Problem, fit: Fit, estimate: Estimate) -> Tensor:
    """Sparsity is worth twice what it is for single entries, as a whole group comes or goes at once."""
    gap, mean = estimate.x - fit.value, problem.groups.mean_over_channels
    in_x, in_b = (mean(norm(each).square()) for each in (gap, problem.system.sensing.unit.A(gap)))
    price = 2 * problem.policy.sparsity_price
    return (in_x < price * mean(estimate.error)) & (in_b < price * mean(estimate.measured_error))
