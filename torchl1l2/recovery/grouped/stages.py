"""The stages for groups. Each maps `(sets, best so far)` to the new best, and has a test of who needs it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import squared
from ...core.batching import choose, for_some
from ...engines.choice import TORCH
from ...engines.fit import capacity
from .. import driver
from ..evidence import is_natural, is_smeared
from ..posterior import posterior_mean
from ..problem import Estimate
from ..review import review
from ..shrinkage import suits_message_passing
from ..stages import STAGES as UNGROUPED_STAGES
from .fits import GroupFit
from .search import better_of, descend, largest, search
from .selection import Best, fits_to_rounding, has_estimate, is_confirmed, needs_no_estimate
from .sets import Sets
from .working_set import on_working_sets


class Stage(NamedTuple):
    is_needed: Callable[[Sets, Best], Tensor]
    run: Callable[[Sets, Best], Best]


def by_bayes(sets: Sets, best: Best) -> Best:
    return best._replace(fit=search(sets, best.fit))


def by_message_passing(sets: Sets, best: Best) -> Best:
    task = sets.task
    problem = sets.channels()._replace(groups=task.groups, engine=TORCH)
    estimate, strength = posterior_mean(problem, problem.system.sensing.unit)
    score = task.partition.sum(sets.by_set(strength).mean(1)) / task.size
    fit = _or_from_largest(sets, best.fit, score - task.policy.least_strength)
    return Best(fit, Estimate(*map(sets.by_set, estimate)))


def entry_by_entry(sets: Sets, best: Best) -> Best:
    """The ordinary stages, which know no groups, but search among the alike columns of any A."""
    answer = driver.run(sets.channels(), UNGROUPED_STAGES, review, lambda settled: None)
    x, variance = sets.by_set(answer.x), sets.by_set(answer.noise.square())
    energy = sets.task.partition.sum(squared(x).mean(1)) - sets.price * variance.mean(1)
    is_dense = _is_photograph(sets, x) & (sets.matrix is None and not sets.task.is_limited)
    fit = for_some(~is_dense, best.fit, _or_from_largest, sets, best.fit, energy)
    if sets.matrix is not None:
        return best._replace(fit=fit)
    unknown = torch.zeros_like(variance)
    return Best(
        fit, choose(has_estimate(best), best.estimate, Estimate(x, unknown, unknown, variance, variance))
    )


def by_working_set(sets: Sets, best: Best) -> Best:
    return best._replace(fit=on_working_sets(sets, best.fit, best.estimate.x))


def _or_from_largest(sets: Sets, fit: GroupFit, score: Tensor) -> GroupFit:
    return better_of(fit, descend(sets, largest(sets, score)))


def _may_search(sets: Sets, best: Best) -> Tensor:
    return ~fits_to_rounding(sets, best.fit) & (sets.matrix is not None and sets.task.ungrouped.effort != 0)


def _needs_bayes_first(sets: Sets, best: Best) -> Tensor:
    return sets.is_coherent() & _may_search(sets, best)


def _needs_message_passing(sets: Sets, best: Best) -> Tensor:
    problem = sets.channels()
    if problem.system.matrix is None:
        return sets.by_set(suits_message_passing(problem)).all(1)
    return ~needs_no_estimate(sets, best.fit)


def _needs_bayes(sets: Sets, best: Best) -> Tensor:
    return ~sets.is_coherent() & _may_search(sets, best) & ~is_confirmed(sets, best)


def _needs_entries(sets: Sets, best: Best) -> Tensor:
    if sets.matrix is None:
        return ~fits_to_rounding(sets, best.fit) & (sets.is_coherent() | ~has_estimate(best))
    return sets.is_coherent() & _may_search(sets, best) & (sets.b.shape[1] <= sets.task.policy.few_channels)


def _needs_working_set(sets: Sets, best: Best) -> Tensor:
    is_needed = sets.is_coherent() & (sets.matrix is None and sets.task.ungrouped.effort != 0)
    return is_needed & ~_is_photograph(sets, best.estimate.x) if is_needed.any() else is_needed


def _is_photograph(sets: Sets, x: Tensor) -> Tensor:
    """Whether x is dense, and like a photograph's wavelets. There is then no sparse fit to find."""
    problem, x = sets.channels(), x.flatten(0, 1)
    is_dense = x.count_nonzero(-1).unsqueeze(-1) > capacity(problem.system)
    return sets.by_set(is_dense & is_natural(problem.policy, x) & ~is_smeared(problem, x)).all(1)


STAGES = (
    Stage(_needs_bayes_first, by_bayes),
    Stage(_needs_message_passing, by_message_passing),
    Stage(_needs_bayes, by_bayes),
    Stage(_needs_entries, entry_by_entry),
    Stage(_needs_working_set, by_working_set),
)
