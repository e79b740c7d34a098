"""The tableau of `engines.terms` in tensor operations, for a matrix with unit columns."""

import torch
from torch import Tensor

from ...common.tensors import divide, norm, squared
from ...core.sensing import MatrixSensing
from ...core.system import System
from ..fit import INDEPENDENT

_RESOLUTION = 300  # in machine epsilons, the squared distance from the span that updates in 32 bits resolve


class Tableau:
    """Row i is the conjugate of row i of `(A_S^H A_S)^-1 [A_S^H A | A_S^H b | I]`, or 0 at an unused place.

    Each change takes a mask `(count, 1)`, and leaves the other problems as they are.
    """

    def __init__(self, system: System, width: int) -> None:
        assert isinstance(system.sensing, MatrixSensing)
        self.system, self.matrix, self.n = system, system.sensing.matrix, system.n
        self.independent = max(INDEPENDENT, _RESOLUTION * torch.finfo(system.b.dtype).eps)
        self.places = torch.arange(width, device=system.b.device)
        self.column = torch.full_like(self.places, -1).repeat(len(system), 1)
        self.rows = system.b.new_zeros(len(system), width, self.n + 1 + width)
        self.correlation = self._overlaps(system.b)  # A^H r
        # Each column's squared distance from the support's span
        self.novelty = (system.sensing.column_scale > 0) * torch.ones_like(self.correlation.real)
        self.energy = norm(system.b).square()

    @property
    def used(self) -> Tensor:
        return self.column >= 0

    @property
    def size(self) -> Tensor:
        return self.used.sum(-1, keepdim=True)

    @property
    def value(self) -> Tensor:
        return self.rows[..., self.n].conj().clone()

    @property
    def inverse(self) -> Tensor:
        """The transpose of `(A_S^H A_S)^-1`."""
        return self.rows[..., self.n + 1 :]

    @property
    def variance(self) -> Tensor:
        return self.inverse.diagonal(dim1=-2, dim2=-1).real

    def gains(self, correlation: Tensor, novelty: Tensor, nonnegative: bool) -> Tensor:
        """What each column would take off `||r||^2`."""
        explained = squared(correlation.relu() if nonnegative else correlation)
        return explained.div_(torch.threshold(novelty, self.independent, torch.inf))

    def enter(self, column: Tensor, where: Tensor) -> None:
        """Put `column`, `(count, 1)`, at the first unused place."""
        place = (self.places == self.used.byte().argmin(-1, keepdim=True)) & where
        gram_row = self._overlaps(self.system.columns(column)[:, 0])
        overlap, pivot = self.correlation.gather(-1, column), self.novelty.gather(-1, column)
        new = torch.cat([gram_row, overlap, place.to(overlap.dtype)], -1)
        new -= (gram_row.gather(-1, self.column.clamp(min=0)).unsqueeze(-2) @ self.rows)[:, 0]
        new[:, self.n : self.n + 1] = overlap.conj()
        new = divide(new, pivot * where)
        parts = self.rows.take_along_dim(column.unsqueeze(-1), -1)
        self.rows.addcmul_(place.unsqueeze(-1).to(parts.dtype) - parts, new.unsqueeze(-2))
        self.correlation.addcmul_(overlap, new[:, : self.n], value=-1)
        self.novelty.addcmul_(pivot, squared(new[:, : self.n]), value=-1).scatter_(-1, column, pivot * ~where)
        self.energy = self.energy - divide(squared(overlap), pivot * where)
        self.column = torch.where(place, column, self.column)

    def drop(self, place: Tensor, where: Tensor) -> None:
        """Remove the term at `place`, `(count, 1)`."""
        old = self.rows.take_along_dim(place.unsqueeze(-1), -2)[:, 0]
        variance, value = self.variance.gather(-1, place) * where, old[:, self.n : self.n + 1]
        step, stays = divide(old, variance), (self.places != place) | ~where
        self.rows.addcmul_(self.inverse.take_along_dim(place.unsqueeze(-1), -1), step.unsqueeze(-2), value=-1)
        self.rows.mul_(stays.unsqueeze(-1))
        self.inverse.mul_(stays.unsqueeze(-2))
        self.correlation.addcmul_(value.conj(), step[:, : self.n])
        self.novelty.addcmul_(variance, squared(step[:, : self.n]))
        self.energy = self.energy + divide(squared(value), variance)
        self.column = torch.where(stays, self.column, -1)

    def refine(self, steps: int) -> None:
        """Iterative refinement of the values, where it helps, and the true `||r||^2`."""
        columns, b = self.system.columns(self.column.clamp(min=0)), self.system.b.unsqueeze(-2)
        value = self.value.unsqueeze(-2)
        residual = b - value @ columns
        for _ in range(steps):
            trial = value + (residual @ columns.mH) @ self.inverse
            left = b - trial @ columns
            helps = norm(left) <= norm(residual) * (1 + self.independent)
            value, residual = torch.where(helps, trial, value), torch.where(helps, left, residual)
        self.rows[..., self.n], self.energy = value[:, 0].conj(), norm(residual)[:, 0].square()

    def _overlaps(self, vectors: Tensor) -> Tensor:
        return (vectors.unsqueeze(-2) @ self.matrix.conj())[:, 0]
