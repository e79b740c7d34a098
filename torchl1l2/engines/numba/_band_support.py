"""Least squares on some columns of a band, in time linear in its length."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ...core.sensing import Sensing
from ..fit import INDEPENDENT

Array = NDArray[Any]


class Columns(NamedTuple):
    """A band's columns at unit length. The first five fields are what the kernels read."""

    values: Array
    first: Array
    rows: int
    lags: Array
    scale: Array
    taken: Array
    lengths: Array  # of the operator's own columns

    @staticmethod
    def of(sensing: Sensing) -> "Columns":
        if "columns" not in sensing.plans:
            assert sensing.band is not None
            (values, first, rows, taken), lengths = sensing.band, sensing.band.lengths()
            lags = np.correlate(values[0], values[0], "full")[values.shape[1] - 1 :]
            scale = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
            lengths = lengths * torch.as_tensor(sensing.band_scale, device="cpu").numpy(force=True).ravel()
            lags = lags if len(values) == 1 else lags[:0]
            sensing.plans["columns"] = Columns(values, first, rows, lags, scale, taken * scale, lengths)
        return sensing.plans["columns"]

    def best_of_cells(self, worth: Array, support: Array, apart: bool) -> Array:
        """The column of the greatest positive worth in each cell, which may have to beat the next cells too.

        A cell ends at a column of the `support`, or after the band's width. Moves in cells that are further
        apart hardly affect each other.
        """
        is_edge = np.diff(self.first // self.values.shape[1], prepend=-(2**62)) > 0
        is_edge[support] = True
        edges = np.flatnonzero(is_edge)
        best = np.maximum.reduceat(worth, edges)
        wins = best > 0
        if apart:
            wins[1:] &= best[1:] > best[:-1]
            wins[:-1] &= best[:-1] >= best[1:]
        chosen = np.flatnonzero(
            worth == np.repeat(np.where(wins, best, np.nan), np.diff(edges, append=len(worth)))
        )
        return chosen[np.diff(np.searchsorted(edges, chosen, "right"), prepend=0) > 0]  # the first of a tie


class BandSupport:
    """The Gram matrix G of some columns, in rising order, and a factor `F F^T` of it on those that are in.

    Its layout holds the pairs of columns that start less than `reach` widths apart.
    """

    def __init__(self, columns: Columns, column: Array, reach: int = 1) -> None:
        from ._skyline import fill_gram

        first = columns.first[column]
        start = np.searchsorted(first, first - reach * columns.values.shape[1], "right")
        self.offset = np.append(0, np.cumsum(np.arange(1, len(column) + 1) - start))
        self.gram, self.factor = np.empty((2, self.offset[-1]))
        self.columns, self.column, self.taken = columns, column, columns.taken.take(column, 1)
        fill_gram(*columns[:5], column, self.offset, self.gram)
        self.keep(np.ones(len(column), bool))

    def keep(self, is_in: Array) -> None:
        """With L the band's own factor and `W = L^-1 taken^T`, the factor is `L (I - W W^T)^(1/2)`."""
        from ._skyline import factorise

        factorise(self.gram, self.offset, is_in, self.factor)
        self._along = self._stretch = whitened = self._substituted(self.taken, transposed=False)
        if len(whitened):
            shares, turn = np.linalg.eigh(np.einsum("ik,jk->ij", whitened, whitened))
            root = np.sqrt(np.maximum(1 - shares, INDEPENDENT))
            self._along = np.einsum("ij,ik->jk", turn, whitened)
            self._stretch = self._along / (root * (1 + root))[:, None]

    def lower(self, vectors: Array) -> Array:
        """`F^-1 v` for each of `(count, size)`."""
        return self._stretched(self._substituted(vectors, transposed=False))

    def solve(self, vectors: Array) -> Array:
        """`G^-1 v` on the columns that are in, and 0 on the others."""
        return self._substituted(self._stretched(self.lower(vectors)), transposed=True)

    def times(self, v: Array) -> Array:
        """`G v`, on all columns."""
        from ._skyline import multiply

        multiply(image := np.empty_like(v), self.gram, self.offset, v)
        return image - np.einsum("ik,i->k", self.taken, np.einsum("ik,k->i", self.taken, v))

    def dense(self) -> Array:
        """The band's own Gram matrix, if the layout holds all pairs."""
        lower = np.zeros((len(self.column),) * 2)
        lower[np.tril_indices(len(lower))] = self.gram
        return lower + np.tril(lower, -1).T

    def inverse(self) -> Array:
        """Of the band's own Gram matrix, within the layout."""
        from ._skyline import invert

        invert(
            self.factor, self.offset, inverse := np.empty_like(self.gram), *np.empty((2, len(self.column)))
        )
        return inverse

    def _substituted(self, vectors: Array, transposed: bool) -> Array:
        from ._skyline import substitute

        substitute(self.factor, self.offset, vectors := np.array(vectors, np.float64, order="C"), transposed)
        return vectors

    def _stretched(self, vectors: Array) -> Array:
        return vectors + np.einsum("ci,ik->ck", np.einsum("ck,ik->ci", vectors, self._along), self._stretch)
