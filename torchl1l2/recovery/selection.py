"""Choosing among sparse fits, and between the best of them and the posterior mean."""

import torch
from torch import Tensor

from ..common.tensors import norm
from ..core.batching import choose
from ..engines.fit import Fit, FitTask
from .evidence import is_clear, resolution
from .exactness import is_exact
from .problem import Best, Estimate, Method, Problem


def score(problem: Problem, task: FitTask, fits: Fit) -> Tensor:
    """The cost, plus a Gaussian prior's price for values that are large only to cancel each other.

    Lower is better. It is `(count, 1)`, or `(count, chains)` for several fits each.
    """
    size = fits.size.flatten(1)
    cancellation = norm(fits.value).flatten(1).square().clamp(min=1).log()
    return (
        task.cost(fits.energy.flatten(1), size) + size * cancellation / task.rank + _luck(problem, task, size)
    )


def _luck(problem: Problem, task: FitTask, size: Tensor) -> Tensor:
    """How far chance seldom lowers `log ||r||^2`. With few measurements to spare, that is very far."""
    spare = (task.rank - size).clamp(min=1)
    return 2 * problem.policy.luck_rarity / (problem.groups.freedom * spare)


def better_of(problem: Problem, task: FitTask, fit: Fit, other: Fit) -> Fit:
    return choose(score(problem, task, other) < score(problem, task, fit), other, fit)


def select(problem: Problem, task: FitTask, fit: Fit, estimate: Estimate) -> Best:
    """Choose between the fit and the posterior mean. The fit, being sparse, wins a tie."""
    policy, system, exact = problem.policy, problem.system, is_exact(problem, fit)
    signal = fit.signal(system.n)
    gap = estimate.x - signal
    is_as_good = (norm(gap).square() <= policy.sparsity_price * estimate.error) & (
        norm(system.sensing.unit.A(gap)).square() <= policy.sparsity_price * estimate.measured_error
    )
    # Message passing takes entries to be independent, and can smear a spike over its neighbours.
    is_resolved = problem.is_coherent & (resolution(problem, task, fit) > policy.decisive_margin)
    # The cost charges the fit in full for having picked its columns from many.
    predicts_better = (
        task.cost(fit.energy, fit.size) + _luck(problem, task, fit.size) < (task.rank * estimate.risk).log()
    )
    # The estimate's noise level shows up a fit that only looks clear.
    excess = task.residual_variance(fit.energy, fit.size) / estimate.noise_variance
    clear = is_clear(problem, task, fit)
    stands = (clear & (excess < policy.largest_excess)) | is_as_good | is_resolved | predicts_better
    stands = exact | (stands & ~leans_on_short_columns(problem, signal, estimate.x))
    if system.matrix is None:  # a lasso that has not converged, or has smeared, is nothing to judge a fit by
        risk = task.residual_variance(fit.energy, fit.size) / (1 - fit.size / task.rank)
        stands = stands | ((estimate.error == 0) & (policy.outdone * risk < estimate.risk))
        if problem.engine.pivots:  # this one has converged, but b cannot choose between answers far apart
            is_near = norm(gap) < policy.honest_gap * norm(estimate.x)
            stands = (stands | (is_near & (risk < estimate.risk))) & (norm(signal) < policy.longest_answer)
        # Exact data is fitted in the end, from the estimate, as a fit that failed has values that cancel.
        stands = exact | (stands & (problem.may_err | (fit.energy <= problem.rounding**2)))
    method = torch.where(stands, Method.LEAST_SQUARES.value, Method.POSTERIOR_MEAN.value)
    return Best(fit, exact, clear, estimate, method)


def leans_on_short_columns(problem: Problem, x: Tensor, other: Tensor) -> Tensor:
    """Whether x is the longer in the given units, by way of columns that A barely sees.

    Fits take all columns at unit length, so a short one that happens to suit b gets a huge value.
    """
    policy, scale = problem.policy, problem.system.sensing.column_scale
    scale = scale / scale.amax(-1, keepdim=True)
    length, given_length = norm(other), norm(other * scale)
    apart, given_apart = norm(x - other) / length, norm((x - other) * scale) / given_length
    is_far = given_apart > (policy.uneven_columns * apart).clamp(min=policy.honest_gap)
    return is_far & (norm(x * scale) > given_length)
