"""The estimator for an operator whose spectrum is unknown: the damped L1/L2 model, tuned by cross-validation.

Message passing needs the spectrum. With an estimated one it ran off on blurred and Fourier-sampled images.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import dot, norm, seeded_normal
from ..core.batching import RUNNING, choose, run_blocks
from ..core.curvature import Curvature
from ..core.model import Model
from .problem import Estimate, Problem


class _Candidate(NamedTuple):
    x: Tensor
    lam: Tensor
    risk: Tensor
    noise_variance: Tensor


class _Path(NamedTuple):
    x: Tensor
    lam: Tensor
    best: _Candidate
    status: Tensor


def cross_validated(problem: Problem) -> Estimate:
    """Follow the lasso down in lam, then move towards the ratio, which shrinks less and so bears more lam."""
    policy, unit = problem.policy, problem.system.with_unit_columns()
    lam = unit.A.adjoint(unit.b).abs().amax(-1, keepdim=True)
    zero = _validated(problem, unit.zeros(), lam, torch.zeros_like(lam))
    path = _Path(zero.x, lam, zero, torch.where(lam > 0, RUNNING, 0))
    best = lasso = run_blocks(problem, path, _lower_lam, policy.longest_path).best
    for factor in policy.lam_factors:
        x, lam = lasso.x, factor * lasso.lam.clamp(min=torch.finfo(lam.dtype).tiny)
        for damping in policy.dampings:
            candidate = _solved(problem, x, lam, policy.damping * damping)
            x, best = candidate.x, choose(candidate.risk < best.risk, candidate, best)
    unknown = torch.zeros_like(best.risk)  # cross-validation says nothing of the error in x
    noise_variance = best.noise_variance if problem.noise_variance is None else problem.noise_variance
    return Estimate(
        problem.onto_exact_data(unit.sensing, best.x), unknown, unknown, noise_variance, best.risk
    )


def _lower_lam(problem: Problem, path: _Path, number: int, width: int) -> _Path:
    policy = problem.policy
    candidate = _solved(problem, path.x, path.lam / 2, 0.0)
    best = choose(candidate.risk < path.best.risk, candidate, path.best)
    has_room = candidate.x.count_nonzero(-1).unsqueeze(-1) < policy.fullest_path * problem.system.m
    goes_on = has_room & (candidate.lam > best.lam * policy.path_overshoot)
    return _Path(candidate.x, candidate.lam, best, torch.where(goes_on, RUNNING, 0))


def _solved(problem: Problem, start: Tensor, lam: Tensor, damping: float) -> _Candidate:
    """Solve, and count the degrees of freedom, `trace(d Ax / d b)`, with one random probe."""
    policy, unit = problem.policy, problem.system.with_unit_columns()
    model = Model(lam, damping=torch.full_like(lam, damping), nonnegative=problem.groups.nonnegative)
    x = problem.solve(model, start, policy.path_steps)
    freedom = size = x.count_nonzero(-1).unsqueeze(-1).to(lam.dtype)
    if damping or x.is_complex():  # else it is just the size
        signs = seeded_normal((unit.n,), 0, x.dtype, x.device).sgn() * (x != 0)
        pushed = unit.A.adjoint(unit.A(signs))
        freedom = dot(signs, Curvature(unit, model, x).solve(pushed, unit.n, policy.probe_steps))
        least, most = policy.plausible_freedom
        is_plausible = (freedom >= least * size) & (freedom - size <= most * (unit.m - size))
        freedom = torch.where(is_plausible, freedom if x.is_complex() else freedom.maximum(size), torch.inf)
    return _validated(problem, x, lam, freedom)


def _validated(problem: Problem, x: Tensor, lam: Tensor, freedom: Tensor) -> _Candidate:
    """Generalised cross-validation, from the squared residual and the degrees of freedom spent on it."""
    m, energy = problem.system.m, norm(problem.residual(x)).square()
    spare = (m - freedom).clamp(min=1)
    risk = energy * m / spare.square() * (problem.policy.caution * (2 / spare).sqrt()).exp()
    return _Candidate(x, lam, torch.where(freedom < m, risk, torch.inf), energy / spare)
