"""`Fit.clearance` and `Fit.spare` for a matrix with unit columns."""

import torch
from torch import Tensor

from ...common.tensors import norm, squared
from ...core.linalg import cholesky, solve_triangular
from ..fit import Fit, FitTask, probes


def with_clearance(task: FitTask, fit: Fit) -> Fit:
    """Measure fits that are exact to rounding, and give their values one step of iterative refinement."""
    system, support = task.system, fit.support
    assert system.matrix is not None
    columns = system.columns(support.column) * support.used.unsqueeze(-1)
    factor = cholesky(columns @ columns.mH, support.used)

    def coefficients(vectors: Tensor) -> Tensor:
        half = solve_triangular(factor.mH, vectors @ columns.mH, upper=True, left=False)
        return solve_triangular(factor, half, upper=False, left=False)

    value, b = fit.value.unsqueeze(-2), system.b.unsqueeze(-2)
    value = value + coefficients(b - value @ columns)
    energy = norm(b - value @ columns)[:, 0].square()

    # The probes' parts outside the span meet each column in proportion to its distance from the span.
    directions = probes(system.m, system.b.dtype, task.rounding, system.b.device)
    for _ in range(2):
        directions = directions - coefficients(directions) @ columns
    distance = squared(directions @ system.matrix.conj()).mean(-2)
    outside = (support.scatter(torch.ones_like(fit.variance), system.n) == 0) & (
        system.sensing.column_scale > 0
    )
    others = outside.sum(-1, keepdim=True)
    spare = torch.where(others > 0, (distance * outside).sum(-1, keepdim=True) / others, 1.0)
    clearance = torch.minimum(
        torch.where(outside, distance, 1.0).amin(-1, keepdim=True),
        1 / (fit.variance * support.used).amax(-1, keepdim=True),
    )
    weakest = torch.where(support.used, squared(value[:, 0]) / fit.variance, torch.inf).amin(-1, keepdim=True)
    counts = (energy <= task.rounding**2) & (weakest > task.rounding**2)
    return fit._replace(value=value[:, 0], energy=energy, clearance=clearance * counts, spare=spare * counts)
