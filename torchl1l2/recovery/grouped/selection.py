"""Whether a set's fit on a few groups is its answer, or else the estimate."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import norm
from ..problem import Estimate
from .fits import GroupFit
from .sets import Sets


class Best(NamedTuple):
    fit: GroupFit
    estimate: Estimate  # `(sets, channels, ...)`, with an infinite risk while there is none


def has_estimate(best: Best) -> Tensor:
    return best.estimate.risk.isfinite().all(1)


def fits_to_rounding(sets: Sets, fit: GroupFit) -> Tensor:
    return (fit.energy <= sets.rounding**2).all(1)


def needs_no_estimate(sets: Sets, fit: GroupFit) -> Tensor:
    """Among many alike columns, the posterior mean smears what a fit resolves, and gains little."""
    problem = sets.task.ungrouped
    is_sound = fit.chosen.any(-1, keepdim=True)
    if problem.noise_variance is not None:
        is_sound &= _typical(sets, fit, fit.variance, sets.noise_variance) < problem.policy.largest_excess
    is_wide = sets.sensing.n > sets.sensing.m and sets.matrix is not None
    return fits_to_rounding(sets, fit) | (sets.is_coherent() & is_sound & is_wide)


def is_clear(sets: Sets, best: Best) -> Tensor:
    """Whether every group stands clear of the noise, and the estimate finds nothing more in what is left."""
    fit, policy = best.fit, sets.task.ungrouped.policy
    excess = _typical(sets, fit, fit.variance, best.estimate.noise_variance)
    is_strong = fit.margin > policy.weak_margin
    is_small = sets.totals(fit.chosen)[0][:, 0] < sets.task.policy.fullest_resolved * sets.rank.amax(1)
    is_resolved = is_small & sets.is_coherent() & (sets.matrix is None)  # where the estimate smears
    return fit.chosen.any(-1, keepdim=True) & (is_strong | is_resolved) & (excess < policy.largest_excess)


def is_confirmed(sets: Sets, best: Best) -> Tensor:
    """Whether the fit is clear, and the estimate has come down to the same noise level."""
    shortfall = _typical(sets, best.fit, best.estimate.noise_variance, best.fit.variance)
    return (
        is_clear(sets, best)
        & (shortfall < sets.task.ungrouped.policy.largest_excess)
        & (not sets.task.wants_terms)
    )


def stands(sets: Sets, best: Best) -> Tensor:
    """The fit, being sparse, wins a tie."""
    (fit, estimate), task = best, sets.task
    gap = estimate.x - fit.x
    errors = (norm(gap).square(), estimate.error), (norm(sets.measure(gap)).square(), estimate.measured_error)
    apart = torch.maximum(*(moved.sum(1) / error.sum(1) for moved, error in errors))
    size, price = sets.totals(fit.chosen)
    # Leaving one row out has the exponent 1. The fit also pays for having picked its groups from many.
    exponent = (price / size.clamp(min=1) - 1).clamp(min=1)
    risk = fit.variance * (1 - size / sets.rank) ** -exponent
    is_as_good, predicts_better = (
        apart < task.policy.sparsity_price,
        _typical(sets, fit, risk, estimate.risk) < 1,
    )
    return (
        needs_no_estimate(sets, fit)
        | ~has_estimate(best)
        | is_clear(sets, best)
        | is_as_good
        | predicts_better
    )


def _typical(sets: Sets, fit: GroupFit, variance: Tensor, other: Tensor) -> Tensor:
    """The ratio's geometric mean over the channels. Variances at the level of rounding count as equal."""
    least = sets.rounding**2
    return sets.mean((variance.clamp(min=least) / other.clamp(min=least)).log(), fit.chosen).exp()
