"""Batched active-set pivots, for matrices on which gradient steps crawl.

The method of the Numba engine in tensor operations: every problem takes one pivot per pass, with a
fresh factorisation on its padded support.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ...core.linalg import Padded, cholesky, solve_triangular
from ...core.system import System
from ..task import Task

_LEAST_FRACTION = 1e-3  # inside the eps-ball `1 - eps / ||r||` is not positive, and cannot be divided by
_FRACTION_STEPS = 6  # of Newton's method for that fraction; the next pivot corrects what they leave


def largest_needed(system: System) -> int:
    """The most columns that a solution needs."""
    return min((2 if system.b.is_complex() else 1) * system.m, system.n)


def at_point(task: Task, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The residual r, `A^H r`, `grad h`, the shift, and the ratio's own pull, which the ball may lower."""
    system, model = task.system, task.model
    residual = system.residual(x)
    correlation = system.A.adjoint(residual)
    gradient = correlation if model.eps is None else correlation * model.excess_fraction(norm(residual))
    shift = pull = divide(model.parameter(x, model.excess(residual)), norm(x))
    if model.radius is not None:
        slope = divide(dot(gradient + model.penalty() * x.sgn(), x), dot(x, x))
        shift = torch.where(model.on_ball(x), slope.relu().minimum(pull), pull)
    return residual, correlation, gradient, shift, pull


def take_pivots(task: Task, x: Tensor, pivots: int, budget: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Pivot from x, whose supports have at most `width` entries. Each problem stops at its `budget`.

    Also returns the last shift. Steps end on the ball's tangent plane, and so outside it until x is at rest.
    A shift of 0 outside the ball means that this is too small for the lasso's solution.
    """
    system, model = task.system, task.model
    penalty = model.penalty().expand(x.shape)
    unblocked = torch.ones_like(model.lam, dtype=torch.bool)
    for pivot in range(pivots):
        (residual, correlation, gradient, shift, pull), sign = at_point(task, x), x.sgn()

        # After a full step, the worst violator enters if it is worse than the support's own imbalance.
        inside = sign.abs()
        imbalance = ((gradient + penalty * sign - shift * x).abs() * inside).amax(-1, keepdim=True)
        slack = (model.downhill(gradient) - penalty) * (1 - inside)
        worst, entering = slack.max(-1, keepdim=True)
        enters = (worst > imbalance) & unblocked
        sign = sign.scatter_add(-1, entering, -gradient.gather(-1, entering).sgn() * enters)

        support = Padded.largest(sign.abs(), width + pivot + 1)
        sign, size, cost = support.gather(sign), support.gather(x).abs(), support.gather(penalty)
        # In coordinates turned by each entry's sign or phase, the real part is the magnitude.
        fit_slope = support.gather(correlation) * sign.conj()
        atoms = system.columns(support.column) * sign.unsqueeze(-1)
        direction, curvature, shift = _newton_direction(
            task, atoms, support.used, fit_slope, cost, size, shift, pull, residual
        )

        growth = direction.real
        length = torch.ones_like(shift)
        if model.damping is not None:  # damping adds curvature along x that a frozen C leaves out
            radial = (1 - model.damping) * shift * divide(dot(size, growth), norm(size)).square()
            length = torch.where((radial > 0) & (shift == pull), curvature / (curvature + radial), length)
        reach, blocker = torch.where(growth < 0, size / -growth, torch.inf).min(-1, keepdim=True)
        unblocked = reach > length
        moved = size + torch.minimum(length, reach) * direction
        moved = moved.scatter(-1, blocker, moved.gather(-1, blocker) * unblocked) * (moved.real > 0)
        x = torch.where(budget > pivot, support.scatter(moved * sign, system.n), x)
    return x, shift


def _newton_direction(
    task: Task,
    atoms: Tensor,
    used: Tensor,
    fit_slope: Tensor,
    cost: Tensor,
    size: Tensor,
    shift: Tensor,
    pull: Tensor,
    residual: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The step to the minimum of the local quadratic, the curvature along it, and the shift that it used.

    That lies in `[0, pull]`, and ends the step on the ball's tangent plane if it can.
    """
    eps, is_complex = task.model.eps, atoms.is_complex()
    slope, ridge = cost - shift * size, torch.zeros_like(size)
    if is_complex:  # each entry gains a second real unknown across its phase, which the L1 norm resists
        atoms = torch.view_as_real(torch.cat([atoms, 1j * atoms], 1)).flatten(-2)
        fit_slope, slope = torch.cat([fit_slope.real, fit_slope.imag], -1), torch.cat([slope, ridge], -1)
        bending = divide(cost, size) - shift
        if eps is not None:
            bending = bending / (1 - eps / norm(residual)).clamp(min=_LEAST_FRACTION)
        ridge, used = torch.cat([ridge, bending.relu()], -1), torch.cat([used, size > 0], -1)
        fit_slope, size = fit_slope * used, torch.cat([size, torch.zeros_like(size)], -1)
    factor = cholesky(atoms @ atoms.mT, used, ridge)
    whitened = solve_triangular(factor, torch.stack([fit_slope, slope, size], -1), upper=False)
    right, fraction, shift = whitened_step(task, whitened.unbind(-1), norm(size), shift, pull, residual)
    direction = -solve_triangular(factor.mH, right.unsqueeze(-1), upper=True).squeeze(-1)
    curvature = fraction * dot(right, right)
    return torch.complex(*direction.chunk(2, -1)) if is_complex else direction, curvature, shift


def whitened_step(
    task: Task,
    whitened: Sequence[Tensor],
    length: Tensor,
    shift: Tensor,
    pull: Tensor,
    residual: Tensor,
) -> tuple[Tensor, Tensor | float, Tensor]:
    """The quadratic's gradient, its c and its shift.

    `whitened` holds the slopes of the fit and of the penalty, and x, each divided by the support's factor.
    """
    eps, radius, (of_fit, of_slope, of_size) = task.model.eps, task.model.radius, whitened
    fitted = (norm(residual).square() - dot(of_fit, of_fit)).relu()
    if radius is not None:
        room, energy = (radius - length) * length, dot(of_size, of_size)
        forced, along = (dot(of_fit, of_size) + room) / energy, dot(of_slope, of_size) / energy
        if eps is not None:
            across = norm(of_slope - along * of_size).square()
            forced = forced * _excess_fraction(fitted + forced.square() * energy, across, eps)
        change = (along + forced).maximum(-shift)  # NaN where x is 0
        of_slope, shift = of_slope - change.fmin(pull - shift) * of_size, (shift + change).fmin(pull)
    fraction = 1.0 if eps is None else _excess_fraction(fitted, dot(of_slope, of_slope), eps)
    return of_fit + of_slope / fraction, fraction, shift


def _excess_fraction(fitted: Tensor, penalised: Tensor, eps: Tensor) -> Tensor:
    """The `c = 1 - eps / ||r||` at the quadratic's minimum, where `||r||^2 = fitted + penalised / c^2`."""
    fraction = torch.fmax(penalised.sqrt() / (penalised.sqrt() + eps), 1 - eps / fitted.sqrt())
    for _ in range(_FRACTION_STEPS):  # Newton's method rises monotonically from those lower bounds
        bulge = penalised / fraction.square()
        length = (fitted + bulge).sqrt()
        fraction = fraction + ((1 - fraction) * length - eps) / (length + (1 / fraction - 1) * bulge / length)
    return torch.where(eps > 0, fraction.nan_to_num(0.0).clamp(torch.finfo(eps.dtype).eps, 1), 1.0)
