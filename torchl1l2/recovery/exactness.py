"""The exactness check.

A fit that leaves no residual is still not the answer if one of its columns can be exchanged for others: a
cluster of neighbours can imitate one column almost to rounding, and where rows repeat, any large enough
support fits. `Fit.clearance` shows that. Nor is it the answer if it has nearly as many columns as A has rank,
since greedy growth then wears any residual down by chance. `Fit.spare` shows that.
"""

from torch import Tensor

from ..engines.fit import Fit
from .problem import Problem


def is_exact(problem: Problem, fit: Fit) -> Tensor:
    policy, rounding = problem.policy, problem.rounding
    clearance = min(max(policy.least_clearance, (policy.clearance_per_rounding * rounding) ** 2), 1.0)
    # By chance, greedy growth leaves a squared residual of about spare^threshold.
    spare = (policy.chance_margin * rounding**2) ** (1 / problem.threshold)
    is_unique = fit.clearance > clearance
    exact = is_unique & (fit.spare > spare)
    if exact.equal(is_unique):
        return exact
    # Alike columns also leave little to spare. A's rank tells that case from chance.
    is_sparse = problem.task(with_rank=True).cost(fit.energy, fit.size) < 0
    if problem.system.matrix is None:  # its rank is not known, but a fit by chance fades into the rounding
        is_sparse &= fit.weakest_gain > policy.sharp_edge * rounding**2
    return exact | (is_unique & is_sparse)
