"""Estimates for signals that no sparse fit explains, and the choice between them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import dot, norm, seeded_normal
from ..core.batching import choose, put, take
from ..core.curvature import Curvature
from ..core.model import Model
from ..core.system import System
from ._fit import Target
from ._propose import solve_roughly

_LAM_RATIO, _LONGEST_PATH = 0.5, 30
_FULLEST = 0.6
_DAMPINGS = (0.25, 0.5, 1.0)
_CAUTION = 4.0  # standard errors added to a risk, so that its own noise does not favour overfitting


class Estimate(NamedTuple):
    x: Tensor
    risk: Tensor  # the expected squared error in predicting a fresh measurement
    noise: Tensor

    @staticmethod
    def cross_validated(x: Tensor, energy: Tensor, freedom: Tensor, rows: Tensor) -> "Estimate":
        """Generalised cross-validation, from the squared residual and the degrees of freedom spent on it."""
        spare = (rows - freedom).clamp(min=1e-3)
        risk = energy * rows / spare.square() * (_CAUTION * (2 / spare).sqrt()).exp()
        return Estimate(x, torch.where(spare >= 0.5, risk, torch.inf), (energy / spare.clamp(min=1)).sqrt())

    def or_better(self, other: "Estimate") -> "Estimate":
        return choose(other.risk < self.risk, other, self)


def tune_lam(target: Target, unit: System) -> tuple[Estimate, Tensor]:
    """Follow the lasso down in lam until the risk stops falling. Also returns the best lam."""
    x, lam = unit.zeros(), unit.A.adjoint(unit.b).abs().amax(-1, keepdim=True)
    best = Estimate.cross_validated(x, norm(unit.b).square(), torch.zeros_like(lam), target.rows)
    best_lam, rows = lam, (lam[:, 0] > 0).nonzero()[:, 0]
    for _ in range(_LONGEST_PATH):
        if len(rows) == 0:
            break
        lam = lam * _LAM_RATIO
        model = Model(lam[rows], damping=torch.zeros_like(lam[rows]))
        estimate, before = _solved(take(target, rows), take(unit, rows), model, x[rows]), take(best, rows)
        x, best = x.index_copy(0, rows, estimate.x), put(best, rows, before.or_better(estimate))
        best_lam = best_lam.index_copy(
            0, rows, torch.where(estimate.risk < before.risk, model.lam, best_lam[rows])
        )
        # Past this many columns a smaller lam changes little, and the risk is mostly noise.
        has_room = estimate.x.count_nonzero(-1) < _FULLEST * target.rows[rows, 0]
        rows = rows[(model.lam > best_lam[rows] * _LAM_RATIO**2.5)[:, 0] & has_room]
    return best, best_lam


def tune_damping(target: Target, unit: System, lasso: Estimate, lam: Tensor) -> Estimate:
    """Move from the lasso towards L1/L2, which shrinks large entries less and so bears a larger lam."""
    best, lam = lasso, lam.clamp(min=torch.finfo(lam.dtype).tiny)
    for factor in (1, 2):
        x = lasso.x
        for damping in _DAMPINGS:
            estimate = _solved(target, unit, Model(factor * lam, damping=torch.full_like(lam, damping)), x)
            x, best = estimate.x, best.or_better(estimate)
    return best


def _solved(target: Target, unit: System, model: Model, x0: Tensor) -> Estimate:
    """Solve, and count the degrees of freedom, `trace(d Ax / d b)`, with one random probe."""
    x = solve_roughly(target, unit, model, x0)
    size = x.count_nonzero(-1).unsqueeze(-1).to(model.lam.dtype)
    freedom = size
    if x.is_complex() or model.damping is None or model.damping.any():  # else it is just the size
        signs = seeded_normal((unit.n,), 0, x.dtype, x.device).sgn() * (x != 0)
        pushed = unit.A.adjoint(unit.A(signs))
        freedom = dot(signs, Curvature(unit, model, x).solve(pushed, int(size.max()), 20))
        # A ratio that pulls hard makes the solution jump, which no derivative shows.
        mild = (freedom >= 0.4 * size) & (freedom - size <= 0.3 * (target.rows - size))
        freedom = torch.where(mild, freedom if x.is_complex() else torch.maximum(freedom, size), torch.inf)
    return Estimate.cross_validated(x, norm(unit.residual(x)).square(), freedom, target.rows)
