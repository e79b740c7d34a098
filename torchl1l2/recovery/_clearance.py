"""The exactness check for a matrix.

A fit that leaves no residual is still not the answer if one of its columns can be exchanged for others: a
cluster of neighbours can imitate one column almost to rounding, and where rows repeat, any large enough
support fits. The clearance is the least squared distance of any unit column from the span of the fitted
columns (of the other fitted ones, if it is one itself). Distances outside the support are measured along
random directions.

It is 0 if some column could go and the fit stay exact.

Nor is a fit the answer if it has nearly as many columns as A has rank, since greedy growth then wears any
residual down by chance. The mean of those distances, `spare`, is about the fraction of the rank that is left.
"""

from functools import lru_cache

import torch
from torch import Tensor

from ..common.tensors import seeded_normal, squared
from ..core.linalg import cholesky
from ._fit import Fit, Target


def required_clearance(rounding: float) -> float:
    """Enough that a change of a thousandth in x would show in the residual."""
    return min(max(1e-14, (4000 * rounding) ** 2), 1.0)


def required_spare(rounding: float, threshold: float) -> float:
    """By chance, greedy growth leaves a squared residual of about `spare^threshold`."""
    return (150 * rounding**2) ** (1 / threshold)


@lru_cache(maxsize=16)
def probes(m: int, dtype: torch.dtype, rounding: float, device: torch.device) -> Tensor:
    """The higher the bar, the more directions it takes for no good column to fall under it by chance."""
    return seeded_normal((2 if rounding < 1e-9 else 5, m), 0, dtype, device)


def certify(target: Target, fit: Fit) -> Fit:
    """Give exact fits their clearance, and their values one step of iterative refinement."""
    system, columns = target.system, target.unit_columns(fit)
    assert system.matrix is not None
    factor = cholesky(columns @ columns.mH, fit.value != 0)

    def coefficients(vectors: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor.mH, vectors @ columns.mH, upper=True, left=False)
        return torch.linalg.solve_triangular(factor, half, upper=False, left=False)

    directions = probes(system.m, system.b.dtype, target.rounding, system.b.device)
    for _ in range(2):
        directions = directions - coefficients(directions) @ columns
    distance = squared((directions @ system.matrix.conj()) * target.scale.unsqueeze(-2)).mean(-2)
    ignored = fit.support.scatter(torch.ones_like(fit.variance), system.n) + (target.scale == 0)
    inside = 1 / (fit.variance * (fit.value != 0)).amax(-1)
    weakest = torch.where(fit.value != 0, squared(fit.value) / fit.variance, torch.inf).amin(-1)
    inside = torch.where(weakest > target.rounding**2, inside, 0.0)
    value = fit.value.unsqueeze(-2)
    value = value + coefficients(system.b.unsqueeze(-2) - value @ columns)
    outside = (ignored == 0).sum(-1)
    spare = torch.where(outside > 0, (distance * (ignored == 0)).sum(-1) / outside, 1.0)
    clearance = torch.minimum((distance + ignored).amin(-1), inside)
    return fit._replace(value=value[:, 0], clearance=clearance.unsqueeze(-1), spare=spare.unsqueeze(-1))
