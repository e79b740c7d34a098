"""A cautious answer in place of one that has fitted the model's own error.

Let a few strong columns, the core, explain most of b. What they leave is either faint signal or an error in
the model: a kernel of the wrong width, coloured noise, a drift. Faint independent entries are as long as
their measurements. An error can only be imitated by columns that cancel, which makes x far longer than what
it explains. No measure of fit sees that, since the imitation predicts b very well.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import norm, squared
from ..core.model import Model
from .evidence import median_of_fitted
from .problem import Draft, Method, Problem
from .selection import leans_on_short_columns
from .stages.greedy import fit_from_nothing


class Cautious(NamedTuple):
    x: Tensor
    is_needed: Tensor
    residual: Tensor  # of the core, which shows the model's error most plainly
    size: Tensor  # of the core


def is_doubtful(problem: Problem, draft: Draft) -> Tensor:
    """False where the draft needs no second look, as for a clear fit whose columns lie apart."""
    policy, fit = problem.policy, draft.fit
    # Even distant columns overlap if all are alike, so that is judged beside a pair of neighbours.
    neighbours = (1 - problem.system.sensing.coherence).reciprocal()
    apart = (policy.neighbourly_overlap * neighbours).clamp(min=policy.harmless_overlap)
    is_sound = draft.exact | (draft.clear & (median_of_fitted(fit, fit.variance) < apart))
    doubtful = ~is_sound & (fit.energy < policy.largest_residual)
    # Who calls the data exact has ruled out an error in the model.
    return doubtful if problem.noise_variance is None else doubtful & (problem.noise_variance > 0)


def cautious(problem: Problem, draft: Draft) -> Cautious:
    """The lasso at a lam that tolerates such errors, and whether it should replace the draft."""
    policy, unit, task = problem.policy, problem.system.with_unit_columns(), problem.task(with_rank=True)
    peak = unit.A.adjoint(unit.b).abs().amax(-1, keepdim=True)
    floor = (policy.core_level * peak).square() * task.rank / task.threshold
    fit = fit_from_nothing(problem, task._replace(noise_energy=floor))
    core, size = fit.signal(unit.n), fit.size
    residual, rest = unit.residual(core), draft.x - core

    weakest = torch.where(fit.value != 0, squared(fit.value) / fit.variance, torch.inf).amin(-1, keepdim=True)
    next_best = problem.groups.energy(-unit.A.adjoint(residual)).amax(-1, keepdim=True)
    gap = weakest / next_best * (size / (size + 1)) ** policy.steepest_decay
    has_core = gap > torch.where(draft.clear, policy.core_gaps[1], policy.core_gaps[0])
    is_amplified = norm(rest) > policy.amplification * norm(unit.A(rest))
    is_baseline = squared(residual.sum(-1, keepdim=True)) > policy.baseline_share * unit.m * fit.energy
    is_as_sparse = (draft.method == Method.LEAST_SQUARES) & (draft.fit.size <= size)
    strays = has_core & (is_amplified | is_baseline) & ~is_as_sparse
    is_long = ~draft.clear & (norm(draft.x) > policy.longest_answer * norm(core).clamp(min=1))
    if not (strays | is_long).any():
        return Cautious(core, strays, residual, size)

    model = Model(policy.cautious_lam * peak, damping=0 * peak, nonnegative=problem.groups.nonnegative)
    lasso = problem.solve(model, core, policy.solver_steps, policy.cautious_tol)
    # Where the two disagree on the columns, either may be wrong, and their mean halves the harm.
    x = torch.where(norm(lasso - core) > policy.disagreement * norm(core), (lasso + core) / 2, lasso)
    allowed = torch.where(is_amplified & ~is_baseline, *policy.distances_from_core) * norm(x - core)
    is_needed = (strays & (norm(rest) > allowed)) | (
        is_long & (norm(draft.x) > policy.longest_answer * norm(x))
    )
    return Cautious(x, is_needed & ~leans_on_short_columns(problem, x, draft.x), residual, size)
