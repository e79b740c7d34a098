"""Least squares on chosen groups, and what would come of adding or dropping each group."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import norm, squared
from ...core.linalg import Padded, cholesky, shortest_solution, solve_triangular
from .sets import Sets, times

_RIDGE_EXPONENT = 2 / 3
_REFINEMENTS = 3
_SIGN_ROUNDS = 12
_STEPS = 200


class GroupFit(NamedTuple):
    chosen: Tensor  # (sets, groups)
    x: Tensor
    energy: Tensor  # (sets, channels, 1)
    variance: Tensor  # of the noise, as the residual suggests
    margin: Tensor  # (sets, 1): what the weakest group explains, over what it must
    cost: Tensor
    toggled: Tensor  # the cost with each group added or dropped, (sets, groups)


def fit_on(sets: Sets, chosen: Tensor) -> GroupFit:
    task = sets.task
    entries = task.partition.spread(chosen).unsqueeze(1)
    size, price = ((chosen * each).sum(-1)[:, None, None] for each in (task.size, task.price))
    solver = (_Iterative if sets.matrix is None else _Factored)(sets, entries)
    x = solver.solve(None)
    if task.groups.nonnegative:
        x = _above_zero(sets, solver.solve, entries, x)
    residual = sets.b - sets.measure(x)
    energy = norm(residual).square()
    view = torch.where(entries, x, sets.correlate(residual))
    change = solver.changes(view.relu() if task.groups.nonnegative else view, chosen, size)
    sign = 1 - 2 * chosen.unsqueeze(1)
    toggled = sets.cost((energy - sign * change).clamp(min=energy * _ridge(x)), size + sign * task.size, price + sign * task.price)
    is_full = chosen.sum(-1, keepdim=True) >= task.most
    variance = energy / (sets.rank - size).clamp(min=1)
    significance = (change / variance.maximum(sets.noise_variance).clamp(min=sets.rounding**2)).mean(1) / task.price
    margin = significance.masked_fill(~chosen, torch.inf).amin(-1, keepdim=True)
    return GroupFit(chosen, x, energy, variance, margin, sets.cost(energy, size, price), toggled.masked_fill(is_full & ~chosen, torch.inf))


def _ridge(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps ** _RIDGE_EXPONENT


def _above_zero(sets: Sets, solve: Callable[[Tensor], Tensor], entries: Tensor, x: Tensor) -> Tensor:
    """Non-negative least squares, by exchanging all the entries that break its conditions at once."""
    free = entries.expand_as(x)
    for _ in range(_SIGN_ROUNDS):
        wanted = torch.where(free, x > 0, entries & (sets.correlate(sets.b - sets.measure(x)) > sets.rounding))
        if wanted.equal(free):
            break
        free, x = wanted, solve(wanted)
    return x.relu()


class _Factored:
    """For a matrix, exactly."""

    def __init__(self, sets: Sets, entries: Tensor) -> None:
        assert sets.matrix is not None
        self.sets, self.entries, self.matrix = sets, entries, sets.matrix
        self.support = Padded.largest(entries.byte(), int(entries.sum(-1).max()))
        column = self.support.column
        rows = self.matrix.mT[column] if self.matrix.ndim == 2 else self.matrix.mT.take_along_dim(column.unsqueeze(-1), -2)
        self.rows = rows * self.support.used.unsqueeze(-1)  # (sets, 1 or channels, k, m)
        self.gram = self.rows.conj() @ self.rows.mT
        self.root = self._inverse_root(self.support.used)

    def _inverse_root(self, used: Tensor) -> Tensor:
        gram, used = torch.broadcast_tensors(self.gram, used.unsqueeze(-1))
        factor = cholesky(gram.flatten(0, 1), used[..., 0].flatten(0, 1), _ridge(gram)).view_as(gram)
        return solve_triangular(factor, torch.diag_embed(used[..., 0].to(gram.dtype)), upper=False)

    def solve(self, free: Tensor | None) -> Tensor:
        b = self.sets.b
        column = self.support.column.expand(*b.shape[:2], -1)
        root = self.root if free is None else self._inverse_root(free.gather(-1, column) & self.support.used)
        value, residual = b.new_zeros(column.shape), b
        for _ in range(_REFINEMENTS):
            value = value + times(times(times(residual, self.rows.mH), root.mT), root.conj())
            residual = b - times(value, self.rows)
        return Padded(column, self.support.used).scatter(value, self.matrix.shape[-1])

    def changes(self, view: Tensor, chosen: Tensor, size: Tensor) -> Tensor:
        """`v^H M^-1 v` for each group. For a chosen one, v holds its values and M their covariance; for
        another, its correlations with the residual and the Gram matrix of its part outside the support's span.
        """
        Z = (self.root @ self.rows.conj()) @ self.matrix
        place = self.support.column.unsqueeze(-2).expand_as(self.root)
        Z = torch.where(self.entries.unsqueeze(-2), torch.zeros_like(Z).scatter_add_(-1, place, self.root), Z)
        changes, blocks = [], self.sets.task.partition.blocks
        for block, is_chosen in zip(blocks, chosen.split([len(block) for block in blocks], -1), strict=True):
            v = view[..., block]
            if block.shape[1] == 1:
                inside = squared(Z[..., block[:, 0]]).sum(-2)
                M = torch.where(is_chosen.unsqueeze(1), inside, (1 - inside).relu())
                changes.append(squared(v[..., 0]) / (M + _ridge(v)))
                continue
            part, columns = Z.mT[..., block, :], self.matrix.mT[..., block, :]
            inside = part.conj() @ part.mT
            M = torch.where(is_chosen[:, None, :, None, None], inside, columns.conj() @ columns.mT - inside)
            everywhere = torch.ones_like(M[..., 0].flatten(0, 2), dtype=torch.bool)
            factor = cholesky(M.flatten(0, 2), everywhere, _ridge(M)).view_as(M)
            v = v.unsqueeze(-1).transpose(1, -1) if M.shape[1] == 1 else v.unsqueeze(-1)
            change = squared(solve_triangular(factor, v, upper=False)).sum(-2)
            changes.append((change.transpose(1, -1) if M.shape[1] == 1 else change)[..., 0])
        return torch.cat(changes, -1)


class _Iterative:
    """For a large A, by conjugate gradients, and taking its columns to be as unlike as random ones."""

    def __init__(self, sets: Sets, entries: Tensor) -> None:
        self.sets, self.entries = sets, entries

    def solve(self, free: Tensor | None) -> Tensor:
        sets, mask = self.sets, self.entries if free is None else free
        return shortest_solution(sets.measure, lambda r: sets.correlate(r) * mask, sets.b, _STEPS, sets.rounding / 4)

    def changes(self, view: Tensor, chosen: Tensor, size: Tensor) -> Tensor:
        novelty = (1 - size / self.sets.rank).clamp(min=1 / self.sets.sensing.m)
        return self.sets.task.partition.sum(squared(view)) * torch.where(chosen.unsqueeze(1), novelty, 1 / novelty)
