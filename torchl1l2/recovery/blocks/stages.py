"""EM-VAMP with a prior on groups proposes a fit. Where that is in doubt, supports are sampled."""

from functools import partial

import torch
from torch import Tensor

from ...common.tensors import squared
from ...core.batching import choose, concatenate, for_some, take
from ...core.box import Box
from ...core.driver import Stage, run, silent
from ...engines.fit import Fit, work
from ..evidence import is_natural, is_smeared, odds_by_spread
from ..modelling import best_model
from ..posterior import posterior_mean
from ..problem import Best, Estimate, Problem
from ..sampling import WORKING_COLUMNS, Chains, sample
from ..shrinkage import suits_message_passing
from ..stages import STAGES
from ..stages.greedy import fit_from_nothing
from .fits import (
    Limit,
    as_fit,
    best_groups,
    entries_in_use,
    fitted_on,
    in_any_channel,
    is_like_random,
    margins,
    spare_rows,
    thresholded,
)
from .selection import select

_MOST_WORK = 2**28  # for sampling among incoherent columns, where it gains less the larger A is


def stages_for(groups: int | None) -> tuple[Stage, ...]:
    """For at most so many groups."""
    later = partial(_estimated, groups), partial(_sampled, groups)
    return (_greedy, *later) if groups is None else later


def _greedy(problem: Problem, _: None) -> tuple[Best, Tensor]:
    """An easy problem's groups show in a fit of single entries, which needs no spectrum."""
    policy, groups, single = problem.policy, problem.groups, problem.ungrouped()
    has_rows = problem.system.m >= policy.few_rows[1] * problem.threshold  # or a lost group looks like noise
    if not (problem.engine.pivots and has_rows and is_like_random(problem)):
        no = torch.zeros_like(problem.system.b[:, :1], dtype=torch.bool)
        return Best(as_fit(problem, problem.system.zeros()), no, no), no
    limit = Limit()
    entries = fit_from_nothing(single, single.task(with_rank=False)).signal(problem.system.n)
    first = best_groups(problem, limit, groups.pooled(squared(entries)))
    fit = as_fit(problem, thresholded(problem, limit, fitted_on(problem, first)))
    is_in, mean = entries_in_use(problem, fit.value), groups.mean_over_channels
    weakest = margins(problem, fit.value).masked_fill(~is_in, torch.inf).amin(-1, keepdim=True)
    is_full = spare_rows(problem, fit.value) < (1 - policy.fullest) * problem.system.m
    is_doubtful = is_full | (fit.energy <= problem.rounding**2)
    clear = (weakest > policy.weak_margin) & (mean(fit.energy) < policy.largest_residual)
    clear &= ~in_any_channel(problem, is_doubtful) & (mean(odds_by_spread(problem, fit)) < 0)
    return Best(fit, torch.zeros_like(clear), clear), clear


def _estimated(most: int | None, problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    limit, groups, (estimate, strength) = _limit(problem, most), problem.groups, _estimate(problem)
    if limit.shares is None:
        score = groups.pooled(strength - 1) - problem.threshold
    else:
        score = groups.pooled(limit.shares * squared(estimate.x))
    x = thresholded(problem, limit, fitted_on(problem, best_groups(problem, limit, score)))
    best = select(problem, limit, as_fit(problem, x), estimate)
    is_small = problem.system.matrix is not None and work(problem.system) <= _MOST_WORK
    is_worth_it = in_any_channel(problem, problem.is_coherent) | is_small
    is_worth_it &= entries_in_use(problem, x).sum(-1, keepdim=True) < WORKING_COLUMNS // 2
    if problem.system.matrix is None and most is None:  # a photograph has no sparse fit to find
        is_photograph = is_natural(problem.policy, estimate.x) & ~is_smeared(problem, estimate.x)
        is_worth_it &= in_any_channel(problem, ~is_photograph)
    return best, best.clear | ~is_worth_it | (problem.effort == 0)


def _sampled(most: int | None, problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    assert best is not None
    assert best.estimate is not None
    limit, groups, x, unit = (
        _limit(problem, most),
        problem.groups,
        best.fit.value,
        problem.system.with_unit_columns(),
    )
    assert groups.partition is not None
    box = Box(torch.zeros_like(best.fit.energy) if groups.nonnegative else None)
    chains = Chains(unit, box, groups.partition, groups.channels, problem.noise_variance, (), *limit)
    guide, start = torch.where(x == 0, best.estimate.x, x), entries_in_use(problem, x)
    if unit.n <= WORKING_COLUMNS and limit.shares is None:  # a smeared start is worse than none
        start = start & ~in_any_channel(problem, problem.is_coherent)
    typical = [sample(take(chains, some), guide[some], start[some]).typical for some in chains.chunks()]
    found = as_fit(problem, fitted_on(problem, concatenate(typical)))
    # The chain's ridge hides the faintest groups of data that is exact, or nearly so.
    is_close = ~in_any_channel(problem, found.energy > problem.policy.nearly_exact)
    found = for_some(is_close, found, _completed, problem, limit, found.value)
    if limit.shares is not None:
        before, after = (groups.mean_over_channels(limit.shares * fit.energy) for fit in (best.fit, found))
        found = choose(after < before, found, best.fit)
    return select(problem, limit, found, best.estimate), torch.ones_like(best.exact)


def _completed(problem: Problem, limit: Limit, x: Tensor) -> Fit:
    return as_fit(problem, thresholded(problem, limit, x))


def _limit(problem: Problem, most: int | None) -> Limit:
    if most is None or problem.noise_variance is not None:
        return Limit(most)
    assert problem.lengths is not None
    lengths = problem.lengths.view(-1, problem.groups.channels)
    return Limit(most, (lengths / lengths.amax(-1, keepdim=True)).square().view(-1, 1))


def _estimate(problem: Problem) -> tuple[Estimate, Tensor]:
    """With each entry's energy over its uncertainty."""
    suits = passes_messages(problem)[:, 0]
    if suits.all():
        return posterior_mean(problem, problem.system.sensing.unit)
    if suits.any():
        some, others = suits.nonzero()[:, 0], (~suits).nonzero()[:, 0]
        parts = zip(*(_estimate(take(problem, which)) for which in (some, others)), strict=True)
        estimate, strength = (take(concatenate(part), torch.cat([some, others]).argsort()) for part in parts)
        return estimate, strength
    answer = run(problem.ungrouped(), STAGES, best_model, silent)
    variance = answer.noise.square().clamp(min=problem.rounding**2)
    return Estimate(answer.x, 0 * variance, 0 * variance, variance, variance), squared(answer.x) / variance


def passes_messages(problem: Problem) -> Tensor:
    """Or else the estimate is that of the stages for single entries."""
    if problem.system.matrix is not None:
        return torch.ones_like(problem.system.b[:, :1], dtype=torch.bool)
    return ~in_any_channel(problem, ~suits_message_passing(problem.ungrouped()))
