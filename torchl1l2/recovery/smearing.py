"""Among coherent columns EM-VAMP spreads a spike over its neighbours, which b cannot show."""

import torch
from torch import Tensor

from ..autodiff.implicit import constant, least_squares
from ..common.tensors import norm
from ..core.autograd import is_tracked
from ..core.batching import for_some
from ..core.system import System
from ..engines.fit import Fit
from .evidence import contrast, is_crowded
from .problem import Problem
from .stages.greedy import fit_from_nothing


def unsmeared(problem: Problem, x: Tensor) -> Tensor:
    """A sparser estimate with the same measurements. For a matrix, and with a graph if x has one."""
    is_open = problem.is_coherent.expand(len(x), 1)
    if problem.noise_variance is not None:
        distinct = contrast(problem, problem.task(with_rank=True), problem.noise_variance)
        is_blurred = is_open & (distinct < problem.policy.least_contrast)
        x, is_open = for_some(is_blurred, x, _thinned, problem, x), is_open & ~is_blurred
    if not problem.groups.nonnegative:
        x = for_some(is_open & problem.may_err, x, _gathered, problem, x)
    return x


def _thinned(problem: Problem, x: Tensor) -> Tensor:
    """Where known noise hides which column is meant, any few will do that give nearly the same `Ax`."""
    sensing = problem.system.sensing
    return _fit(problem, System(sensing, sensing.unit.A(x)), problem.policy.thinning_gain)[1]


def _gathered(problem: Problem, x: Tensor) -> Tensor:
    """The point with x's measurements that is nearest to a greedy fit, if that is what sets the two apart."""
    policy, spectrum = problem.policy, problem.system.sensing.unit.spectrum
    fit, target = _fit(problem, problem.system, problem.threshold)
    seen = spectrum.A(x - target)
    is_smeared = (norm(x - target) > policy.smear * norm(seen)) & ~is_crowded(policy, fit)
    return torch.where(
        is_smeared & (fit.energy < policy.largest_residual), target + spectrum.least_norm(seen), x
    )


def _fit(problem: Problem, system: System, threshold: float) -> tuple[Fit, Tensor]:
    fixed = constant(system) if is_tracked(system.b) else system
    with torch.no_grad():
        fit = fit_from_nothing(
            problem, problem.task(with_rank=True)._replace(system=fixed, threshold=threshold)
        )
    x = fit.signal(system.n)
    return fit, least_squares(system.with_unit_columns(), x) if is_tracked(system.b) else x
