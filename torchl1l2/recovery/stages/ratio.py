"""The fourth stage: a fit from the support of the L1/L2 model's solution.

Many entries of about one size give greedy growth and a learned prior nothing to start from. The model does
not need any to stand out.
"""

import torch
from torch import Tensor

from ...core.model import Model
from ..problem import Best, Problem
from ..selection import better_of, select
from .greedy import fit_from_largest
from .search import restart_patience
from .working_set import fit_on_working_set


def ratio_fit(problem: Problem, best: Best | None) -> tuple[Best, Tensor]:
    assert best is not None
    assert best.estimate is not None
    policy, task = problem.policy, problem.task(with_rank=True)
    lam = policy.lam_per_noise * task.residual_variance(best.fit.energy, best.fit.size).sqrt()
    lam = lam.clamp(min=policy.least_lam * problem.rounding**0.25)
    model = Model(lam, damping=torch.full_like(lam, policy.damping), nonnegative=problem.groups.nonnegative)
    x = problem.solve(model, problem.system.zeros(), policy.solver_steps)
    is_operator = problem.system.matrix is None
    refit = fit_on_working_set if is_operator and problem.is_coherent.all() else fit_from_largest
    best = select(
        problem, task, better_of(problem, task, best.fit, refit(problem, task, x.abs())), best.estimate
    )
    # Restarts cost a pass over A for each column, which an operator cannot afford.
    return best, torch.ones_like(best.exact) if is_operator else restart_patience(problem, task, best) == 0
