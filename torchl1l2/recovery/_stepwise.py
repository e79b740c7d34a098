"""Stepwise least squares in tensor operations: the method of `_kernels/stepwise.py`, on any device."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import divide, norm, squared
from ..core.batching import take
from ._clearance import certify
from ._fit import LOOKAHEAD, Fit, Target

_BLOCK = 8  # steps between two looks from the host


class _Grown(NamedTuple):
    """`A_S = Q R` for each chain. Unused places have -1, a unit diagonal and a zero projection."""

    column: Tensor  # (count, chains, width)
    R: Tensor  # (count, chains, width, width)
    projection: Tensor  # Q^H b
    energy: Tensor  # (count, chains)


def refine_stepwise(target: Target, seeds: Tensor, persist: list[bool]) -> Fit:
    fit = _prune(target, _grow(target, seeds, persist))
    exact = (fit.energy[..., 0] <= target.rounding**2).nonzero(as_tuple=True)
    if len(exact[0]):
        found = certify(take(target, exact[0]), Fit(*(field[exact] for field in fit)).trimmed())
        fit.value[exact] = found.padded(fit.value.shape[-1]).value
        fit.clearance[exact], fit.spare[exact] = found.clearance, found.spare
    return fit.padded(target.capacity)


def _grow(target: Target, seeds: Tensor, persist: list[bool]) -> _Grown:
    """Enter the seeds, then always the column that lowers the residual most (orthogonal least squares)."""
    system, scale, floor = target.system, target.scale.unsqueeze(1), target.noise_energy
    assert system.matrix is not None
    adjoint, (count, chains, planted) = system.matrix.conj(), seeds.shape
    independent = max(1e-9, 100 * torch.finfo(scale.dtype).eps)
    residual = system.b.unsqueeze(1).expand(count, chains, -1)
    correlation = (residual @ adjoint) * scale
    novelty = torch.ones_like(correlation.real)  # each column's squared distance from the support's span
    Q = residual.new_empty(count, chains, target.capacity, system.m)
    R = residual.new_zeros(count, chains, target.capacity, target.capacity)
    energy = norm(residual)[..., 0].square()
    growing, size = energy > 0, torch.zeros_like(energy)
    # Gram-Schmidt needs a second sweep to stay orthogonal in 32 bits, or among the alike columns of a long
    # search.
    sweeps = 2 if planted or any(persist) or scale.dtype == torch.float32 else 1
    lookahead, last_useful = LOOKAHEAD * torch.tensor(persist, device=seeds.device), size
    columns, projections = [], []
    for step in range(target.capacity):
        gain = squared(correlation.relu() if target.nonnegative else correlation).div_(novelty)
        best, column = gain.max(-1)
        variance = torch.maximum(energy / (target.rows - size), floor / target.rows)
        wanted = best > 0.6 * target.threshold * variance
        if step < planted:
            wanted, column = (
                wanted | (seeds[..., step] >= 0),
                torch.where(seeds[..., step] >= 0, seeds[..., step], column),
            )
        if any(persist):
            last_useful = torch.where(wanted, size, last_useful)
            wanted = wanted | ((size < last_useful + lookahead) & (energy > floor) & (best > 0))
        growing = growing & wanted & (size < target.rows - 1.5)

        direction = (system.columns(column) * target.scale.gather(-1, column).unsqueeze(-1)).unsqueeze(-2)
        basis, overlap = Q[:, :, :step], R[:, :, None, :step, step]
        for _ in range(sweeps):
            part = direction @ basis.mH
            direction, overlap = direction - part @ basis, overlap + part
        length = norm(direction[:, :, 0])
        enters = growing.unsqueeze(-1) & (length.square() > independent)
        length = torch.where(enters, length, 1.0)
        Q[:, :, step] = direction = direction[:, :, 0] * (enters / length)
        R[:, :, :step, step], R[:, :, step, step] = overlap[:, :, 0] * enters, length[..., 0]

        projection = (direction.conj() * residual).sum(-1, keepdim=True)
        residual = torch.addcmul(residual, projection, direction, value=-1)
        energy, size = norm(residual)[..., 0].square(), size + enters[..., 0]
        image = (direction @ adjoint).mul_(scale)
        correlation.addcmul_(projection, image, value=-1)
        novelty.sub_(squared(image)).scatter_(-1, column.unsqueeze(-1), 0.0)
        torch.threshold_(novelty, independent, torch.inf)  # no gain from a dependent column
        columns.append(torch.where(enters[..., 0], column, -1))
        projections.append(projection)
        if step % _BLOCK == _BLOCK - 1 and not growing.any():
            break
    width = len(columns)
    return _Grown(torch.stack(columns, -1), R[..., :width, :width], torch.cat(projections, -1), energy)


def _prune(target: Target, grown: _Grown) -> Fit:
    """Drop the least useful column again and again, and keep the fit with the lowest cost.

    With `T = R^-1` the coefficients are `T Q^H b`, and dropping one projects its row of T out of the others.
    """
    column, R, projection, energy = grown
    width = column.shape[-1]
    T = torch.linalg.solve_triangular(R, torch.eye(width, dtype=R.dtype, device=R.device), upper=True)
    alive, best_cost = column >= 0, torch.full_like(energy, torch.inf)
    best_value, best_variance, best_energy = (
        torch.zeros_like(projection),
        torch.ones_like(projection.real),
        energy,
    )
    rank = torch.where(alive, width + 1, -1)  # the step at which each column went
    pruning = energy >= 0
    for step in range(width + 1):
        value, variance, size = (
            (T @ projection.unsqueeze(-1))[..., 0],
            norm(T)[..., 0].square(),
            alive.sum(-1),
        )
        loss = divide(squared(value), variance)
        loss, weakest = torch.where(
            alive, loss * value.sign() if target.nonnegative else loss, torch.inf
        ).min(-1)
        cost = target.cost(energy, size)
        better = pruning & (loss >= 0) & (cost <= best_cost)
        best_cost, best_energy = (
            torch.where(better, cost, best_cost),
            torch.where(better, energy, best_energy),
        )
        best_value = torch.where(better.unsqueeze(-1), value * alive, best_value)
        best_variance = torch.where(better.unsqueeze(-1), variance, best_variance)
        # Past a column this significant, no smaller support will win.
        pruning = pruning & (
            loss <= 8 * target.threshold * torch.maximum(energy, target.noise_energy) / (target.rows - size)
        )
        if step % _BLOCK == 1 and not pruning.any():
            break
        dropped = (torch.arange(width, device=T.device) == weakest.unsqueeze(-1)) & pruning.unsqueeze(-1)
        row = dropped.to(T.dtype).unsqueeze(-2) @ T
        row = divide(row, norm(row))
        T = T.addcmul_(T @ row.mH, row, value=-1)
        alive, rank = alive & ~dropped, torch.where(dropped, step, rank)
        energy = torch.where(pruning, energy + loss.abs(), energy)
    order = torch.where(best_value != 0, width + 2, rank).argsort(dim=-1, descending=True, stable=True)
    column, value, variance = (field.gather(-1, order) for field in (column, best_value, best_variance))
    return Fit(
        column, value, variance, best_energy.unsqueeze(-1), *best_energy.new_zeros(2, *best_energy.shape, 1)
    )
