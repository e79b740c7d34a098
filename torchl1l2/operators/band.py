"""A real matrix whose columns are short and in order, as those of a convolution are."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

# A support's factor costs up to the square of this for each column, which is then some 50 FFTs.
WIDEST = 512
_LEAST_STRETCHES = 4  # of a column's length, in the rows; with fewer, nearly all columns meet
_COLUMNS_AT_ONCE = 256  # stay in the cache
_LEAST_FILL = 1 / 4  # of a band, by a sparse matrix's entries; so it takes no more memory than they do


class Band(NamedTuple):
    """Column j holds `values[j]` from row `first[j]` on, as far as those are among the `rows`.

    It stands for any A with the Gram matrix `B^T B - taken^T taken`. The second term is what a baseline or
    free columns have been projected out of.
    """

    values: NDArray[np.float64]  # (n, width), or (1, width) for a convolution
    first: NDArray[np.int64]  # never falls
    rows: int
    taken: NDArray[np.float64]  # (few, n)

    @staticmethod
    def of(values: NDArray, first: NDArray, rows: int) -> "Band | None":
        if not 0 < values.shape[1] <= min(WIDEST, rows / _LEAST_STRETCHES):
            return None
        return Band(np.array(values, np.float64, order="C"), first, rows, np.zeros((0, len(first))))

    @staticmethod
    def of_entries(rows: NDArray, columns: NDArray, values: NDArray, shape: tuple[int, int]) -> "Band | None":
        first = np.full(shape[1], shape[0])
        np.minimum.at(first, columns, rows)
        first = np.minimum.accumulate(first[::-1])[::-1].copy()
        places = rows - first[columns]
        width = places.max(initial=-1) + 1
        if _LEAST_FILL * width * shape[1] > len(values):
            return None
        filled = np.zeros((shape[1], width))
        filled[columns, places] = values
        return Band.of(filled, first, shape[0])

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def lengths(self) -> NDArray[np.float64]:
        """Of the columns of B."""
        values = np.broadcast_to(self.values, (len(self.first), self.width))
        energies = np.einsum("jk,jk->j", self.values, self.values) * np.ones(len(values))
        is_cut = (self.first < 0) | (self.first > self.rows - self.width)
        row = self.first[is_cut, None] + np.arange(self.width)
        energies[is_cut] = (values[is_cut] ** 2 * ((row >= 0) & (row < self.rows))).sum(-1)
        return np.sqrt(energies)

    def times(self, right: "Band") -> "Band | None":
        """Only where this is square, with its columns starting on the diagonal. `taken` is left out."""
        if not np.array_equal(self.first, np.arange(self.rows)) or len(right.taken):
            return None
        if self.values.shape == (1, 1):
            return right._replace(values=right.values * self.values)
        values = np.zeros((len(right.first), right.width + self.width - 1))
        diagonals = np.broadcast_to(self.values, (self.rows, self.width)).T
        before, after = max(0, -right.first[0]), max(0, right.first[-1] + right.width - self.rows)
        windows = sliding_window_view(np.pad(diagonals, ((0, 0), (before, after))), right.width, -1)
        for part in (slice(j, j + _COLUMNS_AT_ONCE) for j in range(0, len(values), _COLUMNS_AT_ONCE)):
            own = right.values[part] if len(right.values) > 1 else right.values
            for lag, window in enumerate(windows):
                values[part, lag : lag + right.width] += window[right.first[part] + before] * own
        return right._replace(values=values)
