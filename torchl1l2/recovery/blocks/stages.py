"""EM-VAMP with a prior on groups proposes a fit. Where that is in doubt, supports are sampled."""

from functools import partial

import torch
from torch import Tensor

from ...common.tensors import norm, squared
from ...core.batching import choose, concatenate, for_some, take
from ...core.box import Box
from ...engines.choice import TORCH
from ...engines.fit import work
from ..driver import Stage, run
from ..evidence import is_natural, is_smeared
from ..posterior import posterior_mean
from ..problem import Best, Estimate, Method, Problem
from ..review import review
from ..sampling import WORKING_COLUMNS, Chains, sample
from ..shrinkage import suits_message_passing
from ..stages import STAGES
from .fits import Limit, as_fit, best_groups, entries_in_use, fitted_on, margins, spare_rows, thresholded

_MOST_WORK = 2**28  # for sampling among incoherent columns, where it gains less the larger A is


def stages_for(groups: int | None) -> tuple[Stage, Stage]:
    """For at most so many groups."""
    return partial(_estimated, groups), partial(_sampled, groups)


def _estimated(most: int | None, problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    limit, groups, (estimate, strength) = _limit(problem, most), problem.groups, _estimate(problem)
    if limit.shares is None:
        score = groups.pooled(strength - 1) - problem.threshold
    else:
        score = groups.pooled(limit.shares * squared(estimate.x))
    x = thresholded(problem, limit, fitted_on(problem, best_groups(problem, limit, score)))
    best = _selected(problem, limit, x, estimate)
    is_worth_it = _in_any(problem, problem.is_coherent) | (
        problem.system.matrix is not None and work(problem.system) <= _MOST_WORK
    )
    is_worth_it &= entries_in_use(problem, x).sum(-1, keepdim=True) < WORKING_COLUMNS // 2
    if problem.system.matrix is None and most is None:  # a photograph has no sparse fit to find
        is_worth_it &= _in_any(
            problem, ~is_natural(problem.policy, estimate.x) | is_smeared(problem, estimate.x)
        )
    return best, best.clear | ~is_worth_it | (problem.effort == 0)


def _sampled(most: int | None, problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    assert best is not None
    assert best.estimate is not None
    assert problem.groups.partition is not None
    limit, groups, x = _limit(problem, most), problem.groups, best.fit.value
    box = Box(torch.zeros_like(best.fit.energy) if groups.nonnegative else None)
    settings = problem.noise_variance, (), most, limit.shares
    chains = Chains(
        problem.system.with_unit_columns(), box, problem.groups.partition, groups.channels, *settings
    )
    guide, start = torch.where(x == 0, best.estimate.x, x), entries_in_use(problem, x)
    if problem.system.n <= WORKING_COLUMNS and limit.shares is None:  # a smeared start is worse than none
        start = start & ~_in_any(problem, problem.is_coherent)
    allowed = concatenate(
        [sample(take(chains, some), guide[some], start[some]).typical for some in chains.chunks()]
    )
    found = as_fit(problem, fitted_on(problem, allowed))
    # The chain's ridge hides the faintest groups of data that is exact, or nearly so.
    is_close = ~_in_any(problem, found.energy > problem.policy.nearly_exact)
    found = for_some(
        is_close, found, lambda *some: as_fit(some[0], thresholded(*some)), problem, limit, found.value
    )
    if limit.shares is not None:
        before, after = (groups.mean_over_channels(limit.shares * fit.energy) for fit in (best.fit, found))
        found = choose(after < before, found, best.fit)
    return _selected(problem, limit, found.value, best.estimate), torch.ones_like(best.exact)


def _limit(problem: Problem, most: int | None) -> Limit:
    if most is None or problem.noise_variance is not None:
        return Limit(most)
    assert problem.lengths is not None
    lengths = problem.lengths.view(-1, problem.groups.channels)
    return Limit(most, (lengths / lengths.amax(-1, keepdim=True)).square().view(-1, 1))


def _in_any(problem: Problem, holds: Tensor) -> Tensor:
    """Of a set's channels."""
    return problem.groups.mean_over_channels(holds.expand(len(problem.system), 1).float()) > 0


def _estimate(problem: Problem) -> tuple[Estimate, Tensor]:
    """With each entry's energy over its uncertainty."""
    suits = passes_messages(problem)[:, 0]
    if suits.all():
        return posterior_mean(problem._replace(engine=TORCH), problem.system.sensing.unit)
    if suits.any():
        some, others = suits.nonzero()[:, 0], (~suits).nonzero()[:, 0]
        parts, order = (
            (_estimate(take(problem, which)) for which in (some, others)),
            torch.cat([some, others]).argsort(),
        )
        estimate, strength = (take(concatenate(part), order) for part in zip(*parts, strict=True))
        return estimate, strength
    answer = run(problem.ungrouped(), STAGES, review, lambda settled: None)
    variance = answer.noise.square().clamp(min=problem.rounding**2)
    return Estimate(answer.x, 0 * variance, 0 * variance, variance, variance), squared(answer.x) / variance


def passes_messages(problem: Problem) -> Tensor:
    """Or else the estimate is that of the stages for single entries."""
    if problem.system.matrix is not None:
        return torch.ones_like(problem.system.b[:, :1], dtype=torch.bool)
    return ~_in_any(problem, ~suits_message_passing(problem.ungrouped()))


def _selected(problem: Problem, limit: Limit, x: Tensor, estimate: Estimate) -> Best:
    """The fit, being sparse, wins a tie. It is clear if the estimate has come to the same noise level."""
    policy, system, mean = problem.policy, problem.system, problem.groups.mean_over_channels
    fit, spare, is_in = as_fit(problem, x), spare_rows(problem, x), entries_in_use(problem, x)
    size, counts = is_in.sum(-1, keepdim=True), (spare > 0) & system.b.any(-1, keepdim=True)

    def log_ratio(variance: Tensor, other: Tensor) -> Tensor:
        """The mean over the channels that count. Variances at the level of rounding are equal."""
        ratio = variance.clamp(min=problem.rounding**2) / other.clamp(min=problem.rounding**2)
        return mean(torch.where(counts, ratio.log(), 0)) / mean(counts.to(ratio.dtype))

    variance, is_close = fit.energy / spare.clamp(min=1), ~_in_any(problem, fit.energy > problem.rounding**2)
    excess = log_ratio(variance, estimate.noise_variance).exp()
    is_strong = (size > 0) & (
        margins(problem, x).masked_fill(~is_in, torch.inf).amin(-1, keepdim=True) > policy.weak_margin
    )
    is_credible = excess < policy.largest_excess
    clear = is_close | (
        is_strong
        & is_credible
        & (1 / excess < policy.largest_excess)
        & ~_in_any(problem, problem.is_coherent)
        & (limit.shares is None)
    )

    gap = estimate.x - x
    is_as_good = (mean(norm(gap).square()) < 2 * policy.sparsity_price * mean(estimate.error)) & (
        mean(norm(system.sensing.unit.A(gap)).square())
        < 2 * policy.sparsity_price * mean(estimate.measured_error)
    )
    predicts_better = log_ratio(variance * (spare + size) / spare.clamp(min=1), estimate.risk) < 0
    # Among coherent columns the estimate smears what a fit resolves. It also takes noise that the channels
    # have in common for signal, and so a strong fit that leaves little need not come down to its level.
    is_resolved = (
        _in_any(problem, problem.is_coherent)
        & (size > 0)
        & (
            (system.n > system.m and system.matrix is not None)
            | is_credible & (size < policy.largest_core * system.m)
        )
    )
    is_quiet = is_strong & (is_credible | (mean(fit.energy) < policy.residuals_at_ease[1]))
    stands = (
        is_close
        | is_as_good
        | predicts_better
        | is_resolved
        | is_quiet
        | _in_any(problem, estimate.risk.isinf())
    )
    method = torch.where(
        stands | (limit.groups is not None), Method.LEAST_SQUARES.value, Method.POSTERIOR_MEAN.value
    )
    return Best(fit, is_close, clear, estimate, method)
