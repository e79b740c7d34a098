"""x has another prior, and also lies between bounds or has a given sum.

That prior answers first, unaware of the limits but for a sign. Its answer is then fitted anew inside them.
Where the limits alone say more of x than sparsity does, as for many entries of 0 or 1, the best fit on all
columns takes its place. Among coherent columns the limits change the support, which is then sampled anew.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.partition import Partition
from ...common.precision import full_precision
from ...common.tensors import divide, norm, squared
from ...core.batching import choose, concatenate, for_some, take
from ...core.bounded import best_inside
from ...core.box import Box
from ...core.entry import prepare_measurements, prepare_operator
from ...core.system import System
from ...operators import Operator
from ..diagnosis import Fault, is_too_low
from ..gradients import watch
from ..policy import Policy
from ..problem import Answer, Method
from ..sampling import WORKING_COLUMNS, Chains, mean_of_fits, sample
from ..structure import flat_box
from ..units import length_of, noise_unit, variance_of
from .prior import Call, Prior, needs_gradients
from .spikes import Spikes

_CONDITION = 100  # roundings by which an exact fit's values may err


class _Problem(NamedTuple):
    """Flat, and with a b of about unit length."""

    system: System
    box: Box
    noise_variance: Tensor | None
    rounding: float
    policy: Policy


@dataclass(frozen=True)
class Bounded(Prior):
    unbounded: Prior

    def finds_noise(self, A: Operator) -> bool:
        return self.unbounded.finds_noise(A)

    def answer(self, call: Call) -> Answer:
        b, layout, form = prepare_measurements(call.A, call.b, real=True)
        is_tracked = needs_gradients(call.A, b, form.dtype, call.options)
        with full_precision(b.device), torch.set_grad_enabled(is_tracked):
            system = System(prepare_operator(call.A, form), b).explicit_if_small()
            box, base = flat_box(call.box, system, layout), system.zeros()
            if isinstance(self.unbounded, Spikes):  # sparse: most entries are as near to 0 as they may be
                base = box.clamp(base)
            if base.any():
                shift = base.view(*layout.batch_shape, -1)
                call = call._replace(
                    b=call.b - call.A(shift), start=None if call.start is None else call.start - shift
                )
                system = System(system.sensing, b - system.A(base))
            first = self.unbounded.answer(call._replace(box=Box())).flat(b.dtype)

            own_box = box.about(base)
            unit = length_of(system.b).maximum(length_of(system.A(own_box.project(system.zeros())))).detach()
            level = noise_unit(unit, form.splits)
            known = None if call.noise is None else variance_of(first.noise, level)
            posed = System(system.sensing, system.b / unit), own_box.divided(unit), known
            problem = _Problem(*posed, call.rounding, call.options.policy)
            found = first._replace(
                x=first.x / unit, residual_norm=first.residual_norm / unit, noise=first.noise / level
            )
            # A problem whose noise is not white comes back whitened, and so can wait.
            found = for_some(first.noise_model == 0, found, self._inside, problem, found)
            x = torch.where(first.noise_model == 0, box.clamp(found.x * unit + base), first.x + base)
            noise = found.noise * level if known is None else first.noise
            found = found._replace(x=x, residual_norm=found.residual_norm * unit, noise=noise)
        if is_tracked:
            watch(call.A, form, x, found.residual_norm)
        return found.laid_out(layout)

    def _inside(self, problem: _Problem, first: Answer) -> Answer:
        system, box, known, rounding, policy = problem
        is_outside = (box.clamp(first.x) != first.x).any(-1, keepdim=True) | (box.total is not None)
        found = for_some(self._by_set(is_outside) > 0, first, self._refitted, problem, first)
        if type(self.unbounded) is Spikes and system.matrix is not None and system.n <= WORKING_COLUMNS:
            is_open = (system.sensing.coherence > policy.coherent) & (found.residual_norm > rounding)
            found = for_some(is_open & ~found.exact, found, _resampled, problem, found)
        if known is None:
            return found
        is_low = is_too_low(policy, system.m * known, found.residual_norm) & (
            first.residual_norm < found.residual_norm
        )
        return found._replace(fault=found.fault | is_low * int(Fault.NOISE_TOO_LOW))

    def _refitted(self, problem: _Problem, first: Answer) -> Answer:
        """The nearest point by the metric of the posterior, which for a fit is least squares on its support."""
        system, box, x = problem.system, problem.box, first.x
        is_fit = (first.method == Method.LEAST_SQUARES) & isinstance(self.unbounded, Spikes)
        # An estimate's entries err by about as much as they overshoot.
        overshoot = (box.project(x) - x).detach()
        ridge = divide(
            first.noise.square() * overshoot.count_nonzero(-1).unsqueeze(-1), norm(overshoot).square()
        )
        allowed = self.unbounded.allowed(x.detach()) | ~is_fit
        target = System(system.sensing, torch.where(is_fit, system.b, system.A(x)))
        refit = _as_fit(problem, first, best_inside(target, box.restricted(allowed, x), x, ridge * ~is_fit))

        # What a new measurement would err by, from the share of the noise that the residual has kept
        left = first.residual_norm.detach().square() / system.m
        of_estimate = divide(first.noise.square().maximum(left).square(), left)
        is_short = ~_has_total(box, refit.x)
        risk = torch.where(is_fit, _risk(problem, refit), of_estimate).masked_fill(is_short, torch.inf)
        exact = first.exact & (norm(refit.x - x) <= _CONDITION * problem.rounding * norm(x))
        has_lost = ~is_fit | (refit.noise.square() > problem.policy.largest_excess * first.noise.square())
        noise = torch.where(is_fit & ~exact, refit.noise, first.noise)
        refit = refit._replace(exact=exact, noise=noise, method=first.method, fault=first.fault)
        may_gain = (
            has_lost & ~exact & (system.matrix is not None or isinstance(self.unbounded, Spikes) and is_fit)
        )
        return for_some(
            self._by_set(is_short | may_gain) > 0, refit, self._or_on_all_columns, problem, refit, risk
        )

    def _or_on_all_columns(self, problem: _Problem, refit: Answer, risk: Tensor) -> Answer:
        system, box, no_ridge = problem.system, problem.box, torch.zeros_like(risk)
        with torch.no_grad():
            x = best_inside(system, box, refit.x.detach(), no_ridge)
        x = best_inside(system, box.restricted(self.unbounded.allowed(x), x), x, no_ridge)
        if (~_has_total(box, x) & risk.isinf()).any():
            raise ValueError("max_nonzeros allows too few entries to reach the total within the bounds")
        other = _as_fit(problem, refit, x)
        own_risk = _risk(problem, other).masked_fill(~_has_total(box, x), torch.inf)
        return choose(self._by_set(own_risk) < self._by_set(risk), other, refit)

    def _by_set(self, values: Tensor) -> Tensor:
        """For each problem, the sum over those that share its support."""
        channels = self.unbounded.channels
        return values.view(-1, channels).sum(-1, keepdim=True).repeat_interleave(channels, 0)


def _resampled(problem: _Problem, found: Answer) -> Answer:
    """The posterior mean, or the fit on a typical support if that is nearly as good."""
    system, answers = problem.system, []
    singles = Partition(torch.arange(system.n, device="cpu"), system.b.device)
    for chunk in (chains := Chains(system, problem.box, singles, 1, problem.noise_variance)).chunks():
        some, before = take(problem, chunk), take(found, chunk)
        x = before.x.detach()
        is_significant = squared(divide(x, some.system.sensing.column_scale)) > before.noise.square()
        sampled = sample(take(chains, chunk), x, is_significant)
        mean, box = mean_of_fits(some.system, some.box, sampled), some.box.restricted(sampled.typical, x)
        fit = _as_fit(
            some, before, best_inside(some.system, box, mean.detach(), torch.zeros_like(before.noise))
        )
        error = (sampled.power - sampled.mean.square()).sum(-1, keepdim=True)
        is_as_good = (norm(fit.x - mean).square() <= problem.policy.sparsity_price * error) & _has_total(
            box, fit.x
        )
        method = torch.full_like(fit.method, Method.POSTERIOR_MEAN.value)
        average = fit._replace(x=mean, residual_norm=norm(some.system.residual(mean)), method=method)
        answers.append(choose(is_as_good, fit, choose(_has_total(box, mean), average, before)))
    return concatenate(answers)


def _as_fit(problem: _Problem, before: Answer, x: Tensor) -> Answer:
    misfit, zero = norm(problem.system.residual(x)), torch.zeros_like(before.method)
    noise = misfit.detach() * (misfit > problem.rounding) / _spare_rows(problem, x).sqrt()
    return Answer(x, zero.bool(), misfit, noise, zero, zero, before.fault & ~int(Fault.WRONG_MODEL))


def _risk(problem: _Problem, fit: Answer) -> Tensor:
    """By generalised cross-validation."""
    return fit.noise.square() * problem.system.m / _spare_rows(problem, fit.x)


def _spare_rows(problem: _Problem, x: Tensor) -> Tensor:
    """Beyond one for each entry that is free to move."""
    low, high = problem.box.bounds(x)
    moving = ((low < x) & (x < high) & (x != 0)).sum(-1, keepdim=True) - int(problem.box.total is not None)
    return (problem.system.m - moving.relu()).clamp(min=1).to(x.dtype)


def _has_total(box: Box, x: Tensor) -> Tensor:
    total = x.sum(-1, keepdim=True)
    miss = total - (total if box.total is None else box.total)
    return miss.abs() <= torch.finfo(x.dtype).eps ** 0.5 * x.abs().sum(-1, keepdim=True)
