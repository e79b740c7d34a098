"""The tableau of `engines.terms` in tensor operations, for a matrix with unit columns."""

import torch
from torch import Tensor

from ...common.tensors import divide, norm, squared
from ...core.sensing import MatrixSensing
from ...core.system import System
from ..fit import INDEPENDENT

# In machine epsilons, for a device without 64 bits: the least squared distance from the span, and least pivot
_RESOLUTION, _PIVOT_RESOLUTION = 100, 30


class Tableau:
    """Row i is the conjugate of row i of `(A_S^H A_S)^-1 [A_S^H A | A_S^H b | I]`, or 0 at an unused place.

    Each change takes a mask `(count, 1)`, and leaves the other problems as they are.
    """

    def __init__(self, system: System, width: int, least_pivot: float) -> None:
        assert isinstance(system.sensing, MatrixSensing)
        self.system, self.matrix, self.n = system, system.sensing.matrix, system.n
        epsilon = torch.finfo(system.b.dtype).eps
        self.independent = max(INDEPENDENT, _RESOLUTION * epsilon)
        self.least_pivot = max(least_pivot, _PIVOT_RESOLUTION * epsilon)
        self.places = torch.arange(width, device=system.b.device)
        self.column = torch.full_like(self.places, -1).repeat(len(system), 1)
        self.columns = system.b.new_zeros(len(system), width, system.m)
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

    def enter(self, column: Tensor, where: Tensor, leniency: float = 1.0) -> Tensor:
        """Put `column`, `(count, 1)`, at the first unused place, and return where its pivot allowed that.

        Its row comes from its part outside the span, which loses half the digits that the Gram matrix would.
        """
        entries = self.system.columns(column)
        parts = self.rows.take_along_dim(column.unsqueeze(-1), -1).mH
        parts = parts + self._coefficients(entries - parts @ self.columns)
        outside = (entries - parts @ self.columns)[:, 0]
        pivot, overlap = norm(outside).square(), (outside.conj() * self.system.b).sum(-1, keepdim=True)
        self.novelty.scatter_(-1, column, self.novelty.gather(-1, column) * ~where)
        pivot = pivot * (where & (pivot > leniency * self.least_pivot * (1 + norm(parts[:, 0]).square())))
        place = (self.places == self.used.byte().argmin(-1, keepdim=True)) & (pivot > 0)
        unit = place.to(parts.dtype)
        new = divide(torch.cat([self._overlaps(outside), overlap.conj(), unit - parts[:, 0]], -1), pivot)
        self.rows.addcmul_(unit.unsqueeze(-1) - parts.mH, new.unsqueeze(-2))
        self.correlation.addcmul_(overlap, new[:, : self.n], value=-1)
        self.novelty.addcmul_(pivot, squared(new[:, : self.n]), value=-1).relu_()
        self.energy = self.energy - divide(squared(overlap), pivot)
        self.column = torch.where(place, column, self.column)
        self.columns = torch.where(place.unsqueeze(-1), entries, self.columns)
        return pivot > 0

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
        columns, b = self.columns, self.system.b.unsqueeze(-2)
        value = self.value.unsqueeze(-2)
        residual = b - value @ columns
        for _ in range(steps):
            trial = value + self._coefficients(residual)
            left = b - trial @ columns
            helps = norm(left) <= norm(residual) * (1 + self.independent)
            value, residual = torch.where(helps, trial, value), torch.where(helps, left, residual)
        self.rows[..., self.n], self.energy = value[:, 0].conj(), norm(residual)[:, 0].square()

    def _coefficients(self, vectors: Tensor) -> Tensor:
        """Of their least-squares fits on the support."""
        return vectors @ self.columns.mH @ self.inverse

    def _overlaps(self, vectors: Tensor) -> Tensor:
        return (vectors.unsqueeze(-2) @ self.matrix.conj())[:, 0]
