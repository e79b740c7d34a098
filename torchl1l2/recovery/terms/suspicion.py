"""Whether a fit of k terms looks like a failed recovery of a sparse signal."""

import math

from torch import Tensor

from ...common.tensors import squared
from ...engines.terms import Terms
from ..problem import Problem
from .kinds import Kind
from .policy import POLICY

# Fitted to descents on Gaussian matrices from 16 x 64 to 256 x 2048, with k from m / 8 to m / 2, for real,
# complex and non-negative signals. The mean is within a standard deviation in nine cases of ten.
_GAIN_PER_CHOICE, _GAIN_PER_DEPTH, _GAIN_PER_BOTH = 2.1, 1.8, 1.2
_SPREAD, _FORMULA_ERROR = 2.3, 0.02


def greedy_reach(problem: Problem) -> float:
    """`m / (2 log n)`: how many entries of equal size greedy growth is all but sure to find."""
    return problem.groups.freedom * problem.system.m / (2 * math.log(problem.system.n + 1))


def dense_residual(problem: Problem, terms: int) -> tuple[float, float]:
    """The mean and the standard deviation of the `log ||r||^2` that a descent leaves of a random b.

    With d dimensions left, a step takes off `gain / d`. The gain is that of the best of n / k columns, and
    rises with the depth, as exchanges then find more.
    """
    m, groups = problem.system.m, problem.groups
    choice = math.log(max(1.0, groups.count / (1 + groups.nonnegative) / terms))
    depth = -math.log(1 - terms / m)
    gain = _GAIN_PER_CHOICE * choice + _GAIN_PER_DEPTH * depth + _GAIN_PER_BOTH * choice * depth
    mean = -depth * (2 + (gain - 2) / groups.freedom)
    return mean, math.hypot(_SPREAD * math.sqrt(terms / groups.freedom) / (m - terms), _FORMULA_ERROR * mean)


def may_improve(problem: Problem, terms: int, kind: Kind | None, found: Terms) -> Tensor:
    """Where a better fit may exist. A given noise or effort says more than the kind of matrix does."""
    if problem.noise_variance is not None:
        return _exceeds_noise(problem, found)
    is_inexact = found.fit.energy > problem.rounding**2
    if kind is None or problem.effort is not None:
        return is_inexact & _is_unclear(found)
    on_grid = kind.is_grid is not False and _is_unclear(found) & kind.is_grid
    at_random = kind.is_random is not False and _fails_at_random(problem, terms, found) & kind.is_random
    return is_inexact & (on_grid | at_random)


def _is_unclear(found: Terms) -> Tensor:
    """Whether the weakest term fails to stand far above the best next column."""
    return found.fit.weakest_gain <= POLICY.decisive_gap * found.next_gain


def _exceeds_noise(problem: Problem, found: Terms) -> Tensor:
    """Whether the fit leaves clearly more than the given noise."""
    assert problem.noise_variance is not None
    m = problem.system.m
    spare = (m - found.fit.size).clamp(min=1).to(found.fit.energy.dtype)
    deviation = (2 / problem.groups.freedom * spare).sqrt()
    allowed = problem.noise_variance * (m + problem.policy.noise_deviations * deviation)
    return found.fit.energy > allowed.clamp(min=problem.rounding**2)


def is_beyond_rounds(problem: Problem, terms: int) -> bool:
    """Whether k is so large that a search among random columns often fails."""
    return terms > POLICY.staged_reach * greedy_reach(problem)


def deviations_below_dense(problem: Problem, terms: int, found: Terms) -> Tensor:
    """How many standard deviations less a descent has left than it would of a random b."""
    mean, spread = dense_residual(problem, terms)
    return (mean - found.fit.energy.log()) / spread


def _fails_at_random(problem: Problem, terms: int, found: Terms) -> Tensor:
    """Among random columns, growth fails only on many entries of like size. It then leaves much, and many
    of its terms are no better than the next.
    """
    fit, is_hard = found.fit, is_beyond_rounds(problem, terms)
    leaves_much = fit.energy > math.exp(POLICY.failure_exponents[is_hard] * dense_residual(problem, terms)[0])
    if not leaves_much.any():
        return leaves_much
    is_weak = squared(fit.value) < fit.variance * (POLICY.weak_margin * found.next_gain)
    return leaves_much & (
        is_weak.sum(-1, keepdim=True) >= POLICY.weak_shares[is_hard] * greedy_reach(problem)
    )
