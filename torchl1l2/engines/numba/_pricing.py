"""The column that would lower the residual most."""

import numpy as np

from ..fit import INDEPENDENT
from ..terms import MOST_COLUMNS
from ._runtime import Array, helper
from ._vectors import Number, squared

_COLUMN_BITS = MOST_COLUMNS - 1


# That column and its gain, once the term of a tableau's `row` has left: `weight` is one over its variance and
# `shift` its value times that. Both are 0 if none leaves. Correlations of the sign `forbidden` do not count.
@helper
def best_column(
    correlation: Array, novelty: Array, row: Array, shift: Number, weight: float, forbidden: float
) -> tuple[int, float]:
    best = 0
    for j in range(len(novelty)):
        overlap, distance = correlation[j], novelty[j]
        if weight > 0:
            overlap, distance = overlap + shift * row[j], distance + weight * squared(row[j])
        is_open = (distance > INDEPENDENT) & (forbidden * overlap.real <= 0)
        gain = squared(overlap) / distance if is_open else 0.0
        # Positive numbers are ordered as their bits are. With the column in the last bits, the search is an
        # integer maximum, which vectorises, and a tie to rounding goes to the first column.
        best = max(best, (np.float64(gain).view(np.int64) | _COLUMN_BITS) - j)  # type: ignore[assignment]
    return _COLUMN_BITS - (best & _COLUMN_BITS), np.int64(best & ~_COLUMN_BITS).view(np.float64)
