"""Data that the caller calls exact is fitted by a large operator's answer, sparse or not."""

import torch
from torch import Tensor

from ..common.tensors import norm
from ..core.autograd import is_tracked, pseudo_inverse, variation
from ..core.batching import for_some
from ..core.model import Model
from .problem import Problem


def with_exact_data_fitted(problem: Problem, x: Tensor) -> Tensor:
    """Move x to the nearest point that fits b. This comes last, as an ill-conditioned A makes it slow."""
    if problem.noise_variance is None or problem.noise_variance.all():
        return x
    misfit = norm(problem.system.with_unit_columns().residual(x))
    return for_some((problem.noise_variance == 0) & (misfit > problem.rounding), x, _fitted, problem, x)


def _fitted(problem: Problem, x: Tensor) -> Tensor:
    policy, unit = problem.policy, problem.system.with_unit_columns()
    least, per_row = policy.fitting_steps
    steps = max(least, min(policy.fitting_work // (unit.m + unit.n), per_row * min(unit.m, unit.n)))
    if not problem.groups.nonnegative:
        return x + pseudo_inverse(unit.A, unit.A.adjoint, -unit.residual(x), steps, problem.rounding)
    fitted = _fitted_above_zero(problem, x, steps).detach()
    if not is_tracked(x):
        return fitted
    # Many points fit b. The one that was reached moves nearly as the nearest one on its support does.
    free = fitted > 0
    on_support = (lambda v: unit.A(v * free)), (lambda y: unit.A.adjoint(y) * free)
    move = pseudo_inverse(*on_support, -unit.residual(x * free), steps, problem.rounding)
    return fitted + variation(x * free + move)


def _fitted_above_zero(problem: Problem, x: Tensor, steps: int) -> Tensor:
    """The lasso at a lam on the level of rounding is non-negative least squares."""
    lam = torch.full_like(x[:, :1], problem.rounding)
    model = Model(lam, damping=torch.zeros_like(lam), nonnegative=True)
    return problem.solve(model, x, min(steps, problem.policy.solver_steps))
