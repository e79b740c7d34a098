"""The estimator for a large operator where message passing does not hold: a cross-validated lasso, smoothed.

Message passing takes the error to be alike in all entries. For wavelets under a blur or a mask it is far from
that, and the iteration ends up to 2 dB below the lasso, while it may report almost no risk.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from ..common.tensors import divide, norm
from ..core.batching import RUNNING, choose, run_blocks
from ..core.linalg import conjugate_gradients
from ..core.model import Model
from .evidence import clustering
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
    mean: _Candidate  # of those so far, weighted by their risks
    log_weight: Tensor  # of them all
    status: Tensor


def suits_message_passing(problem: Problem) -> Tensor:
    """For an operator: it is as good as random, or neither its columns nor x's entries form clusters."""
    policy, unit = problem.policy, problem.system.with_unit_columns()
    is_random = problem.system.sensing.coherence * unit.m < policy.random_likeness * problem.threshold
    return is_random | (~problem.is_coherent & (clustering(unit.A.adjoint(unit.b).abs()) < policy.clustered))


def cross_validated(problem: Problem) -> Estimate:
    """Follow the lasso down in lam, for x in its given units, and smooth a mean of the best solutions."""
    system = problem.system
    lam = system.sensing.uniform.A.adjoint(system.b).abs().amax(-1, keepdim=True)
    zero = _validated(problem, system.zeros(), lam)
    path = _Path(zero.x, lam, zero, zero, _log_weight(problem, zero), torch.where(lam > 0, RUNNING, 0))
    path = run_blocks(problem, path, _lower_lam, problem.policy.longest_path)
    best = path.best._replace(x=path.mean.x, lam=path.mean.lam)
    if problem.noise_variance is not None:
        # Cross-validation cannot follow a dense support, which may well leave more than the known noise.
        path = path._replace(x=best.x, lam=best.lam, status=_while_above_noise(problem, best.x, best.lam))
        path = run_blocks(problem, path, _towards_noise, problem.policy.longest_path)
        best = best._replace(x=path.x, lam=path.lam)
    x = best.x if problem.groups.nonnegative else _smoothed(problem, best)
    weights = _weights(problem)
    x = problem.onto_exact_data(system.sensing.uniform, x * weights) / weights
    unknown = torch.zeros_like(best.risk)  # cross-validation says nothing of the error in x
    known = problem.noise_variance
    noise_variance = _noise_variance(problem, path.best) if known is None else known
    return Estimate(x, unknown, unknown, noise_variance, best.risk)


def _noise_variance(problem: Problem, lasso: _Candidate) -> Tensor:
    """The residual also holds the faint entries, but any part of it outside A's range is only noise."""
    if problem.engine.pivots and problem.system.m <= problem.system.n:  # such a band reaches about every row
        return lasso.noise_variance
    spectrum = problem.system.sensing.uniform.spectrum
    values, energies = spectrum.energies(problem.residual(lasso.x))
    zero = spectrum.values[:, -1:] * torch.finfo(values.dtype).eps ** problem.policy.rounding_exponent
    dimensions = (spectrum.counts * (spectrum.values < zero)).sum(-1, keepdim=True)
    outside = (energies * (values < zero)).sum(-1, keepdim=True)
    measured = (outside / dimensions).clamp(min=problem.rounding**2 / problem.system.m)
    smallest = torch.where(spectrum.values < zero, torch.inf, spectrum.values).amin(-1, keepdim=True)
    has_gap = smallest > problem.policy.null_gap * spectrum.values[:, -1:]
    return torch.where(
        has_gap & (dimensions > problem.policy.null_dimensions), measured, lasso.noise_variance
    )


def _weights(problem: Problem) -> Tensor:
    """From entries for unit columns, on which steps converge far sooner, to the given units."""
    sensing = problem.system.sensing
    weights = sensing.column_scale / sensing.uniform_scale
    return torch.where(weights > 0, weights, 1.0)


def _solved(problem: Problem, start: Tensor, lam: Tensor) -> Tensor:
    weights = _weights(problem).expand_as(start)
    model = Model(lam, damping=torch.zeros_like(lam), weights=weights, nonnegative=problem.groups.nonnegative)
    return problem.solve(model, start, problem.policy.path_steps)


def _towards_noise(problem: Problem, path: _Path, number: int, width: int) -> _Path:
    lam = path.lam / 2
    x = _solved(problem, path.x, lam)
    return path._replace(x=x, lam=lam, status=_while_above_noise(problem, x, lam))


def _while_above_noise(problem: Problem, x: Tensor, lam: Tensor) -> Tensor:
    """A status. Exact data is left to a projection."""
    assert problem.noise_variance is not None
    allowed = problem.policy.largest_excess * problem.system.m * problem.noise_variance
    return torch.where((norm(problem.residual(x)).square() > allowed) & (allowed > 0) & (lam > 0), RUNNING, 0)


def _lower_lam(problem: Problem, path: _Path, number: int, width: int) -> _Path:
    policy, lam = problem.policy, path.lam / 2
    candidate = _validated(problem, _solved(problem, path.x, lam), lam)
    best = choose(candidate.risk < path.best.risk, candidate, path.best)
    # Among many entries of one size the risk stays level, or rises a little, until most have entered.
    is_early = best.risk * problem.system.m > policy.largest_residual
    is_level = candidate.risk < policy.path_rise * best.risk
    may_gain = lam > best.lam * policy.path_overshoot
    if problem.engine.pivots:  # exact solutions have a smooth risk, which must fall by its standard error
        is_early, error = best.risk * problem.system.m > 1 / 2, math.sqrt(2 / problem.system.m)
        is_level = candidate.risk < best.risk * (1 + error)
        may_gain = candidate.risk < path.best.risk * (1 - error)
    goes_on = (is_early & is_level) | may_gain
    own, mean = _log_weight(problem, candidate), path.mean
    if problem.engine.pivots:  # that last one would only add non-zeros
        own = own.masked_fill(~goes_on, -math.inf)
    share = (own - path.log_weight).sigmoid()
    mean = mean._replace(x=mean.x + share * (candidate.x - mean.x), lam=mean.lam ** (1 - share) * lam**share)
    return _Path(
        candidate.x, lam, best, mean, torch.logaddexp(path.log_weight, own), torch.where(goes_on, RUNNING, 0)
    )


def _log_weight(problem: Problem, candidate: _Candidate) -> Tensor:
    limits = torch.finfo(candidate.risk.dtype)
    return -problem.policy.path_sharpness * candidate.risk.clamp(limits.tiny, limits.max).log()


def _validated(problem: Problem, x: Tensor, lam: Tensor) -> _Candidate:
    """Generalised cross-validation, from the squared residual and the degrees of freedom spent on it."""
    m, energy = problem.system.m, norm(problem.residual(x)).square()
    # A complex entry's phase is less than free, as shrinkage pulls it along.
    freedom = x.count_nonzero(-1).unsqueeze(-1).to(lam.dtype)
    if x.is_complex():
        pull = lam * _weights(problem)
        freedom = freedom - ((x != 0) * divide(pull, x.abs() + pull)).sum(-1, keepdim=True) / 2
    spare = (m - freedom).clamp(min=1)
    risk = energy * m / spare.square()
    is_full = freedom > problem.policy.fullest_path * m
    return _Candidate(x, lam, risk.masked_fill(is_full, math.inf), energy / spare)


def _smoothed(problem: Problem, lasso: _Candidate) -> Tensor:
    """The posterior mean for Gaussian entries whose variances come from the lasso.

    With variances `|x|` that is the lasso itself. These also follow an entry's neighbours, as far as
    neighbours are alike, and grow faster than `|x|`, which undoes the shrinkage of large entries.
    """
    policy, unit, weights = problem.policy, problem.system.with_unit_columns(), _weights(problem)
    size, reach = lasso.x.abs() * weights, policy.neighbourhood
    nearby = avg_pool1d(size.unsqueeze(1), 2 * reach + 1, 1, reach)[:, 0]
    share = (clustering(size) / policy.clustered).clamp(0, 1) * policy.neighbours_share
    mean = size.mean(-1, keepdim=True)
    size = divide(torch.lerp(size, nearby, share), mean)
    variance = mean * (size + policy.least_variance) * ((size + 1) / 2).sqrt()
    ridge = divide(lasso.lam * weights.square(), variance)

    def curvature(x: Tensor) -> Tensor:
        return unit.A.adjoint(unit.A(x)) + ridge * x

    gradient = (unit.A.adjoint(unit.residual(lasso.x)) + ridge * lasso.x) * (mean > 0)
    return lasso.x - conjugate_gradients(
        curvature, gradient, policy.smoothing_steps, lambda x: x / (1 + ridge)
    )
