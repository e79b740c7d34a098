"""The search of a large operator: stepwise fits on a working set of its columns."""

import torch
from torch import Tensor

from ...core.batching import put, take
from ...core.linalg import Padded
from ...engines.fit import Fit, FitTask, capacity
from ...engines.torch import fit_by_working_set
from ..evidence import is_natural, is_smeared, room_for_gain
from ..problem import Best, Method, Problem
from ..selection import better_of, select


def working_set_search(problem: Problem, best: Best) -> tuple[Best, Tensor]:
    assert best.estimate is not None
    task = problem.task(with_rank=True)
    some = _repays_working_set(problem, best).nonzero()[:, 0]
    if len(some):
        part, its_task, before = take(problem, some), take(task, some), take(best, some)
        fit = fit_on_working_set(part, its_task, part.system.b.real.new_zeros(len(some), 1))
        fit = better_of(part, its_task, before.fit, fit)
        best = put(best, some, select(part, its_task, fit, take(best.estimate, some)))
    return best, ~_repays_ratio(problem, task, best)


def fit_on_working_set(problem: Problem, task: FitTask, score: Tensor) -> Fit:
    """A fit that starts from the columns with the largest positive scores."""
    largest = min(problem.policy.largest_working_set, capacity(problem.system))
    column, used = Padded.largest(score, round(problem.policy.seed_share * largest))
    return fit_by_working_set(task, torch.where(used, column, -1), largest)


def is_settled(problem: Problem, task: FitTask, best: Best) -> Tensor:
    """Whether an operator's problem can do without the stages that follow the estimate."""
    return ~(_repays_working_set(problem, best) | _repays_ratio(problem, task, best))


def _repays_working_set(problem: Problem, best: Best) -> Tensor:
    """Where conjugate gradients may have failed a sparse signal: among coherent columns, or nearly exact."""
    assert best.estimate is not None
    policy = problem.policy
    if problem.effort is not None:
        return ~best.exact & (problem.is_coherent | ~best.clear) & (problem.effort > 0)
    # A photograph has no sparse fit to find, and a search would take four times as long as its estimate.
    x, energy = best.estimate.x, best.fit.energy
    is_dense = (best.method != Method.LEAST_SQUARES) & (energy < policy.largest_residual)
    is_dense &= is_natural(policy, x) & ~is_smeared(problem, x)
    return (is_nearly_exact(problem, best) & ~best.clear) | (~best.exact & problem.is_coherent & ~is_dense)


def is_nearly_exact(problem: Problem, best: Best) -> Tensor:
    """But not quite, and small enough for a working set."""
    policy, fit = problem.policy, best.fit
    return ~best.exact & (fit.energy < policy.nearly_exact) & (2 * fit.size < policy.largest_working_set)


def _repays_ratio(problem: Problem, task: FitTask, best: Best) -> Tensor:
    """Where message passing has left room, as for a matrix, or no columns stood out to the working set."""
    assert best.estimate is not None
    has_failed = _repays_working_set(problem, best) & (best.fit.energy > problem.policy.largest_residual)
    is_passed = best.estimate.error > 0  # cross-validation gives no error, and too rough a noise level
    return (
        has_failed | (is_passed & (room_for_gain(problem, task, best) > 0)) if is_passed.any() else has_failed
    )
