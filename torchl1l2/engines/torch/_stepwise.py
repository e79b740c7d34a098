"""Stepwise least squares in tensor operations, for a matrix with unit columns on any device."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tensors import divide, norm, squared
from ...core.batching import choose, for_some
from ...core.linalg import cholesky, solve_triangular
from ..fit import CHANCE, INDEPENDENT, INDISPENSABLE, PROMISING, Fit, FitTask, capacity
from ._clearance import with_clearance

_BLOCK = 8  # steps between two looks from the host
# In machine epsilons, the squared distance from the span that a column needs. Gram-Schmidt resolves the
# first; a Cholesky factor of the seeds has a ridge of some 30 epsilons to stand clear of.
_GROWN_RESOLUTION, _PLANTED_RESOLUTION = 100, 1000


class _Basis(NamedTuple):
    """`A_S = Q R`. Unused places have -1, a zero row of Q and a unit diagonal in R.

    The axis of length 1 lets sums over the last broadcast against the task's scalars.
    """

    column: Tensor  # (count, 1, width)
    Q: Tensor  # (count, 1, width, m): the orthonormal directions, as rows
    R: Tensor  # (count, 1, width, width)
    projection: Tensor  # Q^H b
    residual: Tensor  # b less its projection

    @property
    def energy(self) -> Tensor:
        return norm(self.residual)[..., 0].square()


def fit_stepwise(task: FitTask, seeds: Tensor, patience: float) -> Fit:
    basis = _plant(task, seeds)
    if (basis.energy > task.rounding**2).any():
        basis = _grow(task, basis, patience)
    fit = _prune(task, basis).resized(capacity(task.system))
    return for_some(fit.energy <= task.rounding**2, fit, _measured, task, fit)


def _measured(task: FitTask, fit: Fit) -> Fit:
    """Exact fits with their clearance. Among coherent columns, only refined values show the needless."""
    width, fit = fit.value.shape[-1], fit.trimmed()
    fit = with_clearance(task, fit.column, fit.value)
    needed = squared(fit.value) > fit.variance * task.rounding**2
    if needed.equal(fit.support.used):
        return fit.resized(width)
    seeds = torch.where(needed, fit.column, -1)
    seeds = seeds.gather(-1, (~needed).byte().argsort(dim=-1, stable=True))
    again = _prune(task, _plant(task, seeds)).resized(fit.value.shape[-1])
    again = with_clearance(task, again.column, again.value)
    return choose(again.energy <= task.rounding**2, again, fit).resized(width)


def _plant(task: FitTask, seeds: Tensor) -> _Basis:
    """Enter all seeds at once, by two rounds of Cholesky QR, but for those that depend on earlier ones."""
    system, seeds = task.system, pad(seeds.unsqueeze(1), (0, 1), value=-1)
    seeds = seeds[..., : max(1, int((seeds >= 0).sum(-1).max()))]
    width = seeds.shape[-1]
    Q = system.columns(seeds.clamp(min=0).flatten(1))
    place = torch.arange(width, device=seeds.device)
    used = ((seeds >= 0) & (place + 1 < task.rank.unsqueeze(-1))).flatten(0, 1) & (norm(Q)[..., 0] > 0)
    gram = Q @ Q.mH
    pivots = cholesky(gram, used).diagonal(dim1=-2, dim2=-1).real
    used = used & (pivots.square() > max(INDEPENDENT, _PLANTED_RESOLUTION * torch.finfo(Q.dtype).eps))
    first = cholesky(gram, used)
    Q = solve_triangular(first, Q * used.unsqueeze(-1), upper=False)
    second = cholesky(Q @ Q.mH, used)
    Q = solve_triangular(second, Q, upper=False).unsqueeze(1)
    residual, projection = system.b[:, None, None], Q.new_zeros(())
    for _ in range(2):
        part = residual @ Q.mH
        residual, projection = residual - part @ Q, projection + part
    column = torch.where(used.view_as(seeds), seeds, -1)
    R = (first @ second).mT.unsqueeze(1)
    return _Basis(column, Q, R, projection[:, :, 0], residual[:, :, 0])


def _grow(task: FitTask, basis: _Basis, patience: float) -> _Basis:
    """Enter the column that lowers the residual most, again and again."""
    system, (column, Q, R, projection, residual) = task.system, basis
    assert system.matrix is not None
    adjoint, energy = system.matrix.conj(), basis.energy
    independent = max(INDEPENDENT, _GROWN_RESOLUTION * torch.finfo(energy.dtype).eps)
    correlation = residual @ adjoint
    # Each column's squared distance from the support's span; infinite for one that lies in it, and so no gain
    novelty = 1 - squared(Q.flatten(1, 2) @ adjoint).unflatten(1, Q.shape[1:3]).sum(-2)
    torch.threshold_(novelty, independent, torch.inf)
    size, shortfall = (column >= 0).sum(-1), torch.zeros_like(energy)
    largest, growing = (task.rank - 1).clamp(max=capacity(system)), energy > task.rounding**2
    for step in range(capacity(system)):
        place = basis.column.shape[-1] + step
        if step % _BLOCK == 0:
            if step and not growing.any():
                break
            column, projection = pad(column, (0, _BLOCK), value=-1), pad(projection, (0, _BLOCK))
            Q, R = pad(Q, (0, 0, 0, _BLOCK)), pad(R, (0, _BLOCK, 0, _BLOCK))
            R.diagonal(dim1=-2, dim2=-1)[..., place:] = 1
        gain, best = task.groups.energy(correlation).div_(novelty).max(-1)
        significance = gain / (task.threshold * task.noise_variance(energy, size))
        shortfall = (shortfall + PROMISING - significance).relu_()
        hopeful = (significance >= CHANCE) | ((energy > task.noise_energy) & (gain > 0))
        growing = growing & hopeful & (shortfall <= patience) & (size < largest)

        direction, overlap = system.columns(best).unsqueeze(-2), Q.new_zeros(())
        for _ in range(2):  # the second sweep keeps Gram-Schmidt orthogonal among coherent columns
            part = direction @ Q.mH
            direction, overlap = direction - part @ Q, overlap + part
        length = norm(direction[:, :, 0])
        enters = growing.unsqueeze(-1) & (length.square() > independent)
        length = torch.where(enters, length, 1.0)
        Q[:, :, place] = direction = direction[:, :, 0] * (enters / length)
        R[..., place] = overlap[:, :, 0] * enters
        R[..., place, place] = length[..., 0]

        part = (direction.conj() * residual).sum(-1, keepdim=True)
        residual = torch.addcmul(residual, part, direction, value=-1)
        energy, size = norm(residual)[..., 0].square(), size + enters[..., 0]
        image = direction @ adjoint
        correlation.addcmul_(part, image, value=-1)
        novelty.sub_(squared(image)).scatter_(-1, best.unsqueeze(-1), 0.0)
        torch.threshold_(novelty, independent, torch.inf)
        column[..., place], projection[..., place] = torch.where(enters[..., 0], best, -1), part[..., 0]
    return _Basis(column, Q, R, projection, residual)


def _prune(task: FitTask, basis: _Basis) -> Fit:
    """Drop the least useful column again and again, and keep the fit with the lowest cost.

    With `T = R^-1` the coefficients are `T Q^H b`, and dropping one projects its row of T out of the others.
    """
    column, R, energy = basis.column, basis.R, basis.energy
    width = column.shape[-1]
    place = torch.arange(width, device=R.device)
    T = solve_triangular(R, torch.eye(width, dtype=R.dtype, device=R.device), upper=True)
    alive, pruning = column >= 0, energy >= 0
    best_cost, best_energy = torch.full_like(energy, torch.inf), energy
    best_value, best_variance = torch.zeros_like(basis.projection), torch.ones_like(basis.projection.real)
    cost, dropped_at = task.cost(energy, alive.sum(-1)), torch.where(alive, width + 1, -1)
    for step in range(width + 1):
        value, variance = (T @ basis.projection.unsqueeze(-1))[..., 0], norm(T)[..., 0].square()
        size, loss = alive.sum(-1), squared(value) / variance
        loss = loss * value.sign() if task.groups.nonnegative else loss
        loss, weakest = torch.where(alive, loss, torch.inf).min(-1)
        next_cost = task.cost(energy + loss.abs(), size - 1)
        better = pruning & (loss >= 0) & (cost <= best_cost)
        best_cost = torch.where(better, cost, best_cost)
        best_energy = torch.where(better, energy, best_energy)
        best_value = torch.where(better.unsqueeze(-1), value * alive, best_value)
        best_variance = torch.where(better.unsqueeze(-1), variance, best_variance)
        rise = (next_cost - best_cost) * (task.rank - size)
        pruning = pruning & (size > 0) & ((loss < 0) | (rise <= INDISPENSABLE * task.threshold))
        if step % _BLOCK == 1 and not pruning.any():
            break
        dropped = (place == weakest.unsqueeze(-1)) & pruning.unsqueeze(-1)
        row = dropped.to(T.dtype).unsqueeze(-2) @ T
        row = divide(row, norm(row))
        T = T.addcmul_(T @ row.mH, row, value=-1)
        alive, dropped_at = alive & ~dropped, torch.where(dropped, step, dropped_at)
        energy, cost = energy + loss.abs(), next_cost
    order = torch.where(best_value != 0, width + 2, dropped_at).argsort(dim=-1, descending=True, stable=True)
    column, value, variance = (field.gather(-1, order) for field in (column, best_value, best_variance))
    return Fit(
        column[:, 0], value[:, 0], variance[:, 0], best_energy, *best_energy.new_zeros(2, len(column), 1)
    )
