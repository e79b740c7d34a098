"""Some of an operator's columns, held through their Gram matrix, and least squares on a part of them.

All of this is for a single problem. No column is stored, so the memory does not grow with m.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, norm, squared
from ...core.linalg import cholesky, solve_triangular
from ...core.probing import batches
from ...core.system import System

_NEIGHBOURS = 4  # two places either way in a recording, and one in an image
_NEAR = 0.5  # the least cosine of a neighbour
_REFINEMENTS = 4  # each gains four digits or more, up to a condition number of a million
_SETTLED = 1e-3  # of ||r||^2: a gain that is not worth two more products


class Pool(NamedTuple):
    column: Tensor
    scale: Tensor  # one over each length, so that the Gram matrix is that of unit columns
    gram: Tensor
    neighbours: Tensor  # (size, few): the columns most coherent with each, or itself

    @staticmethod
    def empty(system: System) -> "Pool":
        none = torch.zeros(0, min(_NEIGHBOURS + 1, system.n), dtype=torch.int64, device=system.b.device)
        return Pool(none[:, 0], system.b.real.new_zeros(0), system.b.new_zeros(0, 0), none)

    def only(self, places: Tensor) -> "Pool":
        gram = self.gram[places.unsqueeze(-1), places]
        return Pool(self.column[places], self.scale[places], gram, self.neighbours[places])

    def extended(self, system: System, new: Tensor) -> "Pool":
        """With further columns, at two products each."""
        if len(new) == 0:
            return self
        size, column = len(self.column), torch.cat([self.column, new])
        rows, neighbours = [], [self.neighbours]
        for some in batches(new.unsqueeze(-1), system.A):
            overlap = system.A.adjoint(system.columns(some)[:, 0])
            likeness, nearest = squared(overlap).topk(self.neighbours.shape[-1])
            neighbours.append(
                torch.where(likeness > _NEAR**2 * squared(overlap.gather(-1, some)), nearest, some)
            )
            rows.append(overlap[:, column])
        overlaps = torch.cat(rows).mT
        lengths = overlaps[size:].diagonal().real.relu().sqrt()
        scale = torch.cat([self.scale, divide(torch.ones_like(lengths), lengths)])
        overlaps = overlaps * scale.unsqueeze(-1) * scale[size:]
        gram = torch.cat([torch.cat([self.gram, overlaps[:size].mH]), overlaps], -1)
        return Pool(column, scale, gram, torch.cat(neighbours))


class PoolFit(NamedTuple):
    """The least-squares fit on the columns at some places of a pool."""

    system: System
    pool: Pool
    places: Tensor
    value: Tensor
    whitener: Tensor  # the inverse of their Gram matrix's Cholesky factor
    correlation: Tensor  # of all n columns with the residual b - Ax
    energy: float  # ||r||^2

    @staticmethod
    def empty(system: System) -> "PoolFit":
        pool, b = Pool.empty(system), system.b
        return PoolFit(
            system, pool, pool.column, b[0, :0], pool.gram, system.A.adjoint(b)[0], float(norm(b)) ** 2
        )

    @property
    def column(self) -> Tensor:
        return self.pool.column[self.places]

    @property
    def scale(self) -> Tensor:
        return self.pool.scale[self.places]

    def offering(self, columns: Tensor) -> tuple["PoolFit", Tensor]:
        """The same fit with these columns in its pool, and the places of those that are not in use."""
        wanted = torch.zeros_like(self.correlation, dtype=torch.bool).index_fill_(0, columns, True)
        wanted.index_fill_(0, self.column, False)
        pool = self.pool.extended(self.system, wanted.index_fill(0, self.pool.column, False).nonzero()[:, 0])
        return self._replace(pool=pool), wanted[pool.column].nonzero()[:, 0]

    def alone(self) -> "PoolFit":
        """The same fit with nothing else in its pool."""
        places = torch.arange(len(self.places), device=self.places.device)
        return self._replace(pool=self.pool.only(self.places), places=places)

    def on(self, places: Tensor, start: Tensor) -> "PoolFit":
        """The fit on other places. Steps from the true residual win back what normal equations lose."""
        if len(places) == 0:
            return PoolFit.empty(self.system)._replace(pool=self.pool)
        gram = self.pool.gram[places.unsqueeze(-1), places].unsqueeze(0)
        factor = cholesky(gram, places.unsqueeze(0) >= 0)[0]
        identity = torch.eye(len(places), dtype=factor.dtype, device=factor.device)
        whitener = solve_triangular(factor, identity, upper=False)
        fit = self._replace(places=places, value=start, whitener=whitener, energy=math.inf)
        for number in range(_REFINEMENTS + 1):
            residual = self.system.b - fit.measure(fit.value.unsqueeze(0))
            before, energy = fit.energy, float(norm(residual)) ** 2
            fit = fit._replace(correlation=self.system.A.adjoint(residual)[0], energy=energy)
            step = fit.coefficients(fit.correlation.unsqueeze(0))[0]
            gain = float(squared(factor.mH @ step).sum())
            if number == _REFINEMENTS or not (energy < before and gain > _SETTLED * energy):
                break
            fit = fit._replace(value=fit.value + step)
        return fit

    def measure(self, values: Tensor) -> Tensor:
        signals = values.new_zeros(len(values), self.system.n)
        return self.system.A(signals.index_copy_(1, self.column, values * self.scale))

    def coefficients(self, images: Tensor) -> Tensor:
        """The values that best fit some vectors, from `A^H` of them."""
        return (images[:, self.column] * self.scale) @ self.whitener.mT @ self.whitener.conj()

    def outside(self, images: Tensor) -> Tensor:
        """From `A^H` of some vectors, to `A^H` of their parts outside the span."""
        if len(self.places) == 0:
            return images
        A = self.system.A
        return images - torch.cat(
            [A.adjoint(self.measure(some)) for some in batches(self.coefficients(images), A)]
        )
