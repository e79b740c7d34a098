"""The fourth stage: a fit from the support of the L1/L2 model's solution.

Many entries of about one size give greedy growth and a learned prior nothing to start from. The model does
not need any to stand out.
"""

import torch
from torch import Tensor

from ...core.batching import for_some
from ...core.model import Model
from ..evidence import odds_of_a_tail, usable_spread
from ..problem import Best, Problem
from ..selection import better_of, select
from .greedy import fit_from_largest
from .host import on_host
from .search import restart_patience
from .working_set import fit_on_working_set


@on_host
def ratio_fit(problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    assert best is not None
    policy, task, fit = problem.policy, problem.task(with_rank=True), best.fit
    # Restarts cost a pass over A for each column, which an operator cannot afford.
    if problem.system.matrix is None:
        return _or_from_ratio(problem, best), torch.ones_like(best.exact)
    # Entries that fade into a small residual are not of one size, unless a few eigenvalues make it small.
    fades = odds_of_a_tail(policy, task, fit, fit.size) > policy.fault_evidence
    fades &= (fit.energy < policy.largest_residual) & usable_spread(problem.system.sensing, policy).isfinite()
    best = for_some(~fades | (restart_patience(problem, task, best) > 0), best, _or_from_ratio, problem, best)
    return best, restart_patience(problem, task, best) == 0


def _or_from_ratio(problem: Problem, best: Best) -> Best:
    assert best.estimate is not None
    policy, task = problem.policy, problem.task(with_rank=True)
    lam = policy.lam_per_noise * task.residual_variance(best.fit.energy, best.fit.size).sqrt()
    lam = lam.clamp(min=policy.least_lam * problem.rounding**0.25)
    model = Model(lam, damping=torch.full_like(lam, policy.damping), nonnegative=problem.groups.nonnegative)
    x = problem.solve(model, problem.system.zeros(), policy.solver_steps)
    is_operator = problem.system.matrix is None
    refit = fit_on_working_set if is_operator and problem.is_coherent.all() else fit_from_largest
    return select(
        problem, task, better_of(problem, task, best.fit, refit(problem, task, x.abs())), best.estimate
    )
