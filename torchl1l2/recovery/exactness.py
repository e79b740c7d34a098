"""The exactness check.

A fit that leaves no residual is still not the answer if one of its columns can be exchanged for others: a
cluster of neighbours can imitate one column almost to rounding, and where rows repeat, any large enough
support fits. `Fit.clearance` shows that. Nor is it the answer if it has nearly as many columns as A has rank,
since greedy growth then wears any residual down by chance. `Fit.spare` shows that. Nor is it if b takes so
few distinct values that other supports fit it by coincidence, as with signs, masks and integer amplitudes.
"""

import math

from torch import Tensor

from ..common.tensors import seeded_normal
from ..engines.fit import Fit
from ..engines.settling import GLANCED_ROWS
from .policy import Policy
from .problem import Problem

_SAMPLED_ROWS = 64  # a b with more distinct values than these can show has nats to spare


def is_exact(problem: Problem, fit: Fit) -> Tensor:
    exact = _is_isolated(problem, fit)
    return exact & ~_may_be_coincidence(problem, fit) if exact.any() else exact


def _may_be_coincidence(problem: Problem, fit: Fit) -> Tensor:
    """Whether b holds too few nats to single out a support of this size.

    Any k columns fit k of the rows. Each further row agrees by chance as often as its value occurs in b.
    """
    system, size = problem.system, fit.size
    tolerance = problem.rounding / system.m**0.5
    sizes = system.b[:, :: max(1, system.m // GLANCED_ROWS)].abs().sort().values
    is_short = ((sizes.diff() <= tolerance) & (sizes[:, 1:] > tolerance)).any(-1, keepdim=True)
    is_zero = system.b.abs() <= tolerance
    if is_zero.any():  # those of a sparse A say nothing, but those of columns that cancel do
        x = fit.signal(system.n)
        others = system.sensing.unit.A(x * seeded_normal((system.n,), 0, x.dtype, x.device))
        is_short |= (is_zero & (others.abs() > tolerance**0.5)).any(-1, keepdim=True)
    if not is_short.any():  # values from a continuum never repeat
        return is_short
    sample = system.b[:, :: math.ceil(system.m / _SAMPLED_ROWS)]
    occurrences = ((sample.unsqueeze(-1) - sample.unsqueeze(-2)).abs() <= tolerance).to(sizes.dtype).mean(-1)
    nats = -occurrences.log().mean(-1, keepdim=True) * (system.m - size)
    supports = size * (1 + (system.n / size.clamp(min=1)).log())  # bounds the log of n choose k
    is_short &= nats < supports + problem.policy.fault_evidence
    # No second solution exists below Donoho and Elad's bound, or if A's columns are independent.
    is_short &= 2 * size >= 1 + system.sensing.coherence.rsqrt()
    if system.m >= system.n and is_short.any():
        spectrum = system.sensing.unit.spectrum
        is_short &= (spectrum.counts * spectrum.resolved).sum(-1, keepdim=True) < system.n
    return is_short


def least_clearance(policy: Policy, rounding: float) -> float:
    return min(max(policy.least_clearance, (policy.clearance_per_rounding * rounding) ** 2), 1.0)


def least_spare(policy: Policy, rounding: float, threshold: float) -> float:
    """By chance, greedy growth leaves a squared residual of about `spare^threshold`."""
    return (policy.chance_margin * rounding**2) ** (1 / threshold)


def _is_isolated(problem: Problem, fit: Fit) -> Tensor:
    policy, rounding = problem.policy, problem.rounding
    is_unique = fit.clearance > least_clearance(policy, rounding)
    exact = is_unique & (fit.spare > least_spare(policy, rounding, problem.threshold))
    if exact.equal(is_unique):
        return exact
    # Coherent columns also leave little to spare. A's rank tells that case from chance.
    is_sparse = problem.task(with_rank=True).cost(fit.energy, fit.size) < 0
    if problem.system.matrix is None:  # its rank is not known, but a fit by chance fades into the rounding
        is_sparse &= fit.weakest_gain > policy.sharp_edge * rounding**2
    return exact | (is_unique & is_sparse)
