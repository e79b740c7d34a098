"""From an answer that knows no bounds or total to the best one inside them.

It is fitted anew inside them. Where the limits alone say more of x than sparsity does, as for many entries of
0 or 1, the best fit on all columns takes its place. Among coherent columns the limits change the support,
which is then sampled anew.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.partition import Partition
from ..common.tensors import divide, norm
from ..core.batching import choose, concatenate, for_some, take
from ..core.bounded import best_inside
from ..core.box import Box
from ..core.system import System
from .diagnosis import Fault, is_too_low
from .policy import Policy
from .problem import Answer, Method
from .sampling import WORKING_COLUMNS, Chains, mean_of_fits, sample

_CONDITION = 100  # roundings by which an exact fit's values may err


class Limited(NamedTuple):
    """A real batch, in which b has about unit length."""

    system: System
    box: Box
    noise_variance: Tensor | None
    rounding: float
    policy: Policy
    allowed: Callable[[Tensor], Tensor]  # this and the next are the prior's
    channels: int
    has_support: bool  # whether the zeros of a fit are those of x itself
    has_single_entries: bool  # in any number

    def by_set(self, values: Tensor) -> Tensor:
        """For each problem, the sum over those that share its support."""
        return values.view(-1, self.channels).sum(-1, keepdim=True).repeat_interleave(self.channels, 0)


def answer_inside(problem: Limited, first: Answer) -> Answer:
    system, box = problem.system, problem.box
    is_outside = (box.clamp(first.x) != first.x).any(-1, keepdim=True) | (box.total is not None)
    found = for_some(problem.by_set(is_outside) > 0, first, _refitted, problem, first)
    is_off = found.residual_norm > norm(system.b)  # limits may cost much of a fit, but not more than all
    if problem.has_single_entries and system.matrix is not None and system.n <= WORKING_COLUMNS:
        is_open = ~found.exact & (found.residual_norm > problem.rounding)
        found = for_some(is_open & _is_coherent(problem), found, _resampled, problem, found)
        if box.total is not None:  # it may show an entry that b barely sees
            is_open &= ~_is_coherent(problem) & (first.method == Method.LEAST_SQUARES)
            has_lost = _risk(problem, found) > problem.policy.largest_excess * _risk(problem, first)
            found = for_some(is_open & has_lost, found, _resampled, problem, found)
    if problem.noise_variance is None:
        is_off &= is_too_low(problem.policy, system.m * first.noise.square(), found.residual_norm)
        return found._replace(fault=found.fault | is_off * int(Fault.OUT_OF_BOUNDS))
    is_low = is_too_low(problem.policy, system.m * problem.noise_variance, found.residual_norm)
    fault = found.fault & ~int(Fault.NOISE_TOO_LOW) | is_low * int(Fault.NOISE_TOO_LOW)
    return found._replace(fault=torch.where(found.residual_norm == first.residual_norm, first.fault, fault))


def _is_coherent(problem: Limited) -> Tensor:
    return problem.system.sensing.coherence > problem.policy.coherent


def _refitted(problem: Limited, first: Answer) -> Answer:
    """The nearest point by the posterior's metric, which for a fit is least squares on its support."""
    system, box, x, variance = problem.system, problem.box, first.x, first.noise.square()
    is_fit = (first.method == Method.LEAST_SQUARES) & problem.has_support
    overshoot = (box.project(x) - x).detach()  # an estimate's entries err by about that much
    ridge = divide(variance * overshoot.count_nonzero(-1).unsqueeze(-1), norm(overshoot).square()) * ~is_fit
    target = System(system.sensing, torch.where(is_fit, system.b, system.A(x)))
    own_box = box.restricted(problem.allowed(x.detach()) | ~is_fit, x)
    refit = _as_fit(problem, first, best_inside(target, own_box, x, ridge))

    # An estimate's risk follows from the share of the noise that its residual has kept.
    left, is_short = first.residual_norm.detach().square() / system.m, ~_has_total(box, refit.x)
    risk = torch.where(is_fit, _risk(problem, refit), divide(variance.maximum(left).square(), left))
    exact = first.exact & (norm(refit.x - x) <= _CONDITION * problem.rounding * norm(x))
    has_lost = is_fit & (refit.noise.square() > problem.policy.largest_excess * variance)
    may_gain = ~exact & (has_lost | (~is_fit & (system.matrix is not None)))
    if problem.has_single_entries and system.matrix is not None and system.n <= WORKING_COLUMNS:
        may_gain &= ~_is_coherent(problem)  # sampling does better, and sooner
    noise = torch.where(is_fit & ~exact, refit.noise, first.noise)
    refit = refit._replace(exact=exact, noise=noise, method=first.method, fault=first.fault)
    where, risk = problem.by_set(is_short | may_gain) > 0, risk.masked_fill(is_short, torch.inf)
    return for_some(where, refit, _or_on_all_columns, problem, refit, risk)


def _or_on_all_columns(problem: Limited, refit: Answer, risk: Tensor) -> Answer:
    system, box, no_ridge = problem.system, problem.box, torch.zeros_like(risk)
    with torch.no_grad():
        x = best_inside(system, box, refit.x.detach(), no_ridge)
        x = x * (x.abs() > _CONDITION * problem.rounding * x.abs().amax(-1, keepdim=True))
    x = best_inside(system, box.restricted(problem.allowed(x), x), x, no_ridge)
    is_short, was_short = ~_has_total(box, x), ~_has_total(box, refit.x)
    if (is_short & was_short).any():
        raise ValueError("max_nonzeros allows too few entries to reach the total within the bounds")
    other = _as_fit(problem, refit, x)
    own_risk = _risk(problem, other).masked_fill(is_short, torch.inf)
    wins = (problem.by_set(own_risk) < problem.by_set(risk)) | (problem.by_set(was_short) > 0)
    return choose(wins, other, refit)


def _resampled(problem: Limited, found: Answer) -> Answer:
    singles = Partition(torch.arange(problem.system.n, device="cpu"), found.x.device)
    chains = Chains(problem.system, problem.box, singles, 1, problem.noise_variance)
    parts = ((take(problem, some), take(chains, some), take(found, some)) for some in chains.chunks())
    return concatenate([_fit_or_mean(*part) for part in parts])


def _fit_or_mean(problem: Limited, chains: Chains, before: Answer) -> Answer:
    """The posterior mean, or the fit on a typical support if that is nearly as good."""
    system, box, x = problem.system, problem.box, before.x.detach()
    sampled = sample(chains, x, (x != 0) & (before.method != Method.POSTERIOR_MEAN))  # which is smeared
    mean, no_ridge = mean_of_fits(system, box, sampled), torch.zeros_like(before.noise)
    typical = best_inside(system, box.restricted(sampled.typical, x), mean.detach(), no_ridge)
    fit = _as_fit(problem, before, typical)
    error = (sampled.power - sampled.mean.square()).sum(-1, keepdim=True)
    is_as_good = norm(typical - mean).square() <= problem.policy.sparsity_price * error
    method = torch.full_like(fit.method, Method.POSTERIOR_MEAN.value)
    average = fit._replace(x=mean, residual_norm=norm(system.residual(mean)), method=method)
    return choose(is_as_good & _has_total(box, typical), fit, choose(_has_total(box, mean), average, before))


def _as_fit(problem: Limited, before: Answer, x: Tensor) -> Answer:
    misfit = norm(problem.system.residual(x))
    noise = misfit.detach() * (misfit > problem.rounding) / _spare_rows(problem, x).clamp(min=1).sqrt()
    return Answer.of_fit(x, misfit, noise)._replace(fault=before.fault & ~int(Fault.WRONG_MODEL))


def _risk(problem: Limited, fit: Answer) -> Tensor:
    """The squared error in predicting a new measurement, by generalised cross-validation."""
    spare = _spare_rows(problem, fit.x)
    return torch.where(spare > 0, fit.noise.square() * problem.system.m / spare, torch.inf)


def _spare_rows(problem: Limited, x: Tensor) -> Tensor:
    """Beyond one for each entry that is neither 0 nor at a bound, to rounding."""
    (low, high), x = problem.box.bounds(x), x.detach()
    room = torch.stack([x - low, high - x, x.abs()]).amin(0)
    moving = (room > _CONDITION * problem.rounding * x.abs().amax(-1, keepdim=True)).sum(-1, keepdim=True)
    return (problem.system.m - (moving - int(problem.box.total is not None)).relu()).to(x.dtype)


def _has_total(box: Box, x: Tensor) -> Tensor:
    total = x.sum(-1, keepdim=True)
    miss = total - (total if box.total is None else box.total)
    return miss.abs() <= torch.finfo(x.dtype).eps ** 0.5 * x.abs().sum(-1, keepdim=True)
