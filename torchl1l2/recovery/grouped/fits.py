"""Least squares on chosen groups, and what would come of adding or dropping each group."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import norm, squared
from ...core.linalg import Padded, cholesky, shortest_solution, solve_triangular
from .sets import Sets, times

# A ridge of eps^(2/3) keeps rounding errors out of dependent columns, such as a full set of dummies.
# Refinement takes its bias out again.
_RIDGE_EXPONENT, _REFINEMENTS = 2 / 3, 3
_SIGN_ROUNDS = 12  # at most; the exchange of signs can cycle, and usually ends in three
_STEPS = 200  # of conjugate gradients: they reach rounding up to a condition number near 10


class GroupFit(NamedTuple):
    chosen: Tensor  # (sets, groups)
    x: Tensor  # (sets, channels, n)
    energy: Tensor  # of each channel's residual
    variance: Tensor  # of its noise, as that suggests
    margin: Tensor  # what the weakest group explains over what it must, (sets, 1)
    cost: Tensor
    toggled: Tensor  # the cost with each group added or dropped, (sets, groups)


def fit_on(sets: Sets, chosen: Tensor) -> GroupFit:
    task, entries = sets.task, sets.task.partition.spread(chosen).unsqueeze(1)
    size, price = sets.totals(chosen)
    solver = _Iterative(sets, entries) if sets.matrix is None else _Factored(sets, sets.matrix, entries)
    x = solver.solve(None)
    if task.groups.nonnegative:
        x = _above_zero(sets, solver.solve, entries, x)
    residual = sets.b - sets.measure(x)
    energy = norm(residual).square()
    variance = energy / (sets.rank - size).clamp(min=1)

    view = torch.where(entries, x, sets.correlate(residual))
    change = solver.changes(view.relu() if task.groups.nonnegative else view, chosen)
    step = 1 - 2 * chosen.unsqueeze(1)
    left = (energy - step * change).clamp(min=energy * _ridge(x))
    toggled = sets.cost(left, size + step * task.size, price + step * sets.price.unsqueeze(1))
    toggled = toggled.masked_fill(~chosen & (chosen.sum(-1, keepdim=True) >= task.most), torch.inf)
    significance = sets.mean(
        change / variance.maximum(sets.noise_variance).clamp(min=sets.rounding**2), chosen
    )
    margin = (significance / sets.price).masked_fill(~chosen, torch.inf).amin(-1, keepdim=True)
    cost = sets.cost(energy, size, price)
    if not task.wants_terms:  # what a change would do to this is not foreseen
        cancellation = (
            (sets.mean(norm(x).square(), chosen) / task.policy.free_cancellation).clamp(min=1).log()
        )
        weight = min(1, task.policy.few_channels / x.shape[1]) * size[:, 0] / sets.rank.mean(1)
        cost, toggled = (each + weight * cancellation for each in (cost, toggled))
    return GroupFit(chosen, x, energy, variance, margin, cost, toggled)


def _ridge(like: Tensor) -> float:
    return torch.finfo(like.dtype).eps ** _RIDGE_EXPONENT


def _factor(gram: Tensor, used: Tensor) -> Tensor:
    """`cholesky` with the ridge, for any number of batch axes."""
    gram, used = torch.broadcast_tensors(gram, used.unsqueeze(-1))
    return cholesky(gram.flatten(0, -3), used[..., 0].flatten(0, -2), _ridge(gram)).view(gram.shape)


def _above_zero(sets: Sets, solve: Callable[[Tensor], Tensor], entries: Tensor, x: Tensor) -> Tensor:
    """Non-negative least squares, by exchanging all the entries that break its conditions at once."""
    free = entries.expand_as(x)
    for _ in range(_SIGN_ROUNDS):
        would_rise = sets.correlate(sets.b - sets.measure(x)) > sets.rounding
        wanted = torch.where(free, x > 0, entries & would_rise)
        if wanted.equal(free):
            break
        free, x = wanted, solve(wanted)
    return x.relu()


class _Factored:
    """For a matrix, exactly. Tensors that depend on A alone have one channel if the channels share it."""

    def __init__(self, sets: Sets, matrix: Tensor, entries: Tensor) -> None:
        self.sets, self.entries, self.matrix = sets, entries, matrix
        self.support = Padded.largest(entries.int(), int(entries.sum(-1).max()))
        column, used = self.support
        rows = matrix.mT[column] if matrix.ndim == 2 else matrix.mT.take_along_dim(column.unsqueeze(-1), -2)
        self.rows = rows * used.unsqueeze(-1)  # the chosen columns, (sets, channels, k, m)
        self.gram = self.rows.conj() @ self.rows.mT
        self.root = self._inverse_root(used)

    def _inverse_root(self, used: Tensor) -> Tensor:
        """R with `R^H R` the inverse of the Gram matrix of the used columns, and 0 for the others."""
        return solve_triangular(
            _factor(self.gram, used), torch.diag_embed(used.to(self.gram.dtype)), upper=False
        )

    def solve(self, free: Tensor | None) -> Tensor:
        """On the chosen entries, or on those of them that are `free` in each channel."""
        b, used = self.sets.b, self.support.used
        column = self.support.column.expand(*b.shape[:2], -1)
        root = self.root if free is None else self._inverse_root(free.gather(-1, column) & used)
        value, residual = b.new_zeros(column.shape), b
        for _ in range(_REFINEMENTS):
            value = value + times(times(times(residual, self.rows.mH), root.mT), root.conj())
            residual = b - times(value, self.rows)
        return Padded(column, used).scatter(value, self.matrix.shape[-1])

    def changes(self, view: Tensor, chosen: Tensor) -> Tensor:
        """By how much each group would change each channel's `||r||^2`, which is `v^H M^-1 v`.

        For a chosen group, v holds its values and M is their covariance, `Z^H Z`. For another, v holds its
        correlations with the residual, and M is its Gram matrix less the part `Z^H Z` in the support's span.
        """
        Z = (self.root @ self.rows.conj()) @ self.matrix
        place = self.support.column.unsqueeze(-2).expand_as(self.root)
        Z = torch.where(self.entries.unsqueeze(-2), torch.zeros_like(Z).scatter_add_(-1, place, self.root), Z)
        blocks = self.sets.task.partition.blocks
        by_size = zip(blocks, chosen.unsqueeze(1).split([len(block) for block in blocks], -1), strict=True)
        return torch.cat([self._changes(Z, view[..., block], block, is_in) for block, is_in in by_size], -1)

    def _changes(self, Z: Tensor, v: Tensor, block: Tensor, is_chosen: Tensor) -> Tensor:
        if block.shape[1] == 1:  # thousands of 1 x 1 factorisations would take most of the time
            inside = squared(Z).sum(-2)[..., block[:, 0]]
            return squared(v[..., 0]) / (torch.where(is_chosen, inside, (1 - inside).relu()) + _ridge(v))
        part, columns = Z.mT[..., block, :], self.matrix.mT[..., block, :]
        inside = part.conj() @ part.mT
        M = torch.where(is_chosen[..., None, None], inside, columns.conj() @ columns.mT - inside)
        axis = 1 if M.shape[1] == 1 else -1  # channels that share M become its right-hand sides
        factor = _factor(M, torch.ones_like(block, dtype=torch.bool))
        whitened = solve_triangular(factor, v.unsqueeze(-1).transpose(axis, -1), upper=False)
        return squared(whitened.transpose(axis, -1)).sum((-1, -2))


class _Iterative:
    """For a large A: by conjugate gradients, and foreseeing changes as if its columns were random."""

    def __init__(self, sets: Sets, entries: Tensor) -> None:
        self.sets, self.entries = sets, entries

    def solve(self, free: Tensor | None) -> Tensor:
        sets, mask = self.sets, self.entries if free is None else free
        goal = sets.rounding / 4
        return shortest_solution(sets.measure, lambda y: sets.correlate(y) * mask, sets.b, _STEPS, goal)

    def changes(self, view: Tensor, chosen: Tensor) -> Tensor:
        sets, (size, _) = self.sets, self.sets.totals(chosen)
        novelty = (sets.rank - size).clamp(min=1) / sets.rank
        return sets.task.partition.sum(squared(view)) * torch.where(chosen.unsqueeze(1), novelty, 1 / novelty)
