"""The second stage: EM-VAMP, and a least-squares fit from the support that it finds."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, norm, squared
from ...core.batching import choose, concatenate, for_some, put, take
from ...core.model import Model
from ..evidence import room_for_gain
from ..posterior import posterior_mean
from ..problem import Best, Estimate, Problem
from ..selection import better_of, select
from ..shrinkage import cross_validated, suits_message_passing
from .greedy import fit_from_largest
from .host import on_host
from .search import local_patience
from .working_set import is_settled


def em_vamp(problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    task = problem.task(with_rank=True)
    estimate, strength = estimate_of(problem)
    fit = fit_from_largest(problem, task, strength * (strength > 1))
    fit = fit if best is None else better_of(problem, task, best.fit, fit)
    best = select(problem, task, fit, estimate)
    if problem.system.matrix is None:
        return best, is_settled(problem, task, best)
    if problem.groups.nonnegative and problem.noise_variance is None:
        best = for_some(room_for_gain(problem, task, best) > 0, best, _above_what_signs_leave, problem, best)
    return best, (local_patience(problem, task, best) == 0) & (room_for_gain(problem, task, best) == 0)


@on_host
def _above_what_signs_leave(problem: Problem, best: Best) -> Best:
    """No fit leaves less than non-negative least squares does, so to a search that much is noise."""
    assert best.estimate is not None
    task, lam = problem.task(with_rank=True), torch.full_like(best.fit.energy, problem.rounding)
    x = problem.solve(Model(lam, damping=0 * lam, nonnegative=True), problem.system.zeros(), 0)
    least = task.residual_variance(norm(problem.residual(x)).square(), x.count_nonzero(-1).unsqueeze(-1))
    return best._replace(
        estimate=best.estimate._replace(noise_variance=best.estimate.noise_variance.maximum(least))
    )


class _Found(NamedTuple):
    estimate: Estimate
    strength: Tensor  # each entry's energy over its uncertainty


def estimate_of(problem: Problem) -> _Found:
    if problem.system.matrix is not None:
        return _by_message_passing(problem)
    suits = suits_message_passing(problem)[:, 0]
    if suits.all() or not suits.any():
        return (_by_message_passing if suits.all() else _by_cross_validation)(problem)
    some, others = suits.nonzero()[:, 0], (~suits).nonzero()[:, 0]
    parts = [_by_message_passing(take(problem, some)), _by_cross_validation(take(problem, others))]
    return take(concatenate(parts), torch.cat([some, others]).argsort())


def _by_message_passing(problem: Problem) -> _Found:
    estimate, strength = posterior_mean(problem, problem.system.sensing.unit)
    return _Found(_or_in_given_units(problem, estimate), strength)


def _by_cross_validation(problem: Problem) -> _Found:
    estimate = cross_validated(problem)
    return _Found(
        estimate, squared(estimate.x) / (problem.threshold * estimate.risk).clamp(min=problem.rounding**2)
    )


def _or_in_given_units(problem: Problem, estimate: Estimate) -> Estimate:
    """Where column norms differ, also take x's entries as alike in their given units; then the risks decide.

    A short column may stand for an entry in large units, or for one that the measurements barely see, such as
    fine detail in an image. Scaling the latter up would blow noise up with it.
    """
    policy, scale = problem.policy, problem.system.sensing.column_scale
    least = torch.where(scale > 0, scale, torch.inf).amin(-1)
    uneven = (scale.amax(-1) > policy.uneven_columns * least).expand(len(problem.system)).nonzero()[:, 0]
    if len(uneven) == 0:
        return estimate
    problem, as_unit = take(problem, uneven), take(estimate, uneven)
    sensing = problem.system.sensing
    as_given, _ = posterior_mean(problem, sensing.uniform)
    as_given = as_given._replace(x=as_given.x * divide(sensing.uniform_scale, sensing.column_scale))
    wins = as_given.risk < policy.given_units_favour * as_unit.risk
    return put(estimate, uneven, choose(wins, as_given, as_unit))
