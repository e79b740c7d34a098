"""Measurements that a table lacks altogether, which look like empty lines or margins."""

from collections.abc import Sequence

import numpy as np

from ._cells import Row, is_empty_line
from .source import Source


def restore_gaps(
    source: Source, table: np.ndarray, rows: Sequence[Row], lines: Sequence[str], first: int, margin: int
) -> np.ndarray:
    """Put NaN for the empty lines or the empty outer columns, if that makes `source.length` measurements.

    `table` holds the cells of `rows` from column `first` on. The first `margin` columns are empty.
    """
    numbers = [row.line for row in rows]
    empty = [number for number in range(numbers[0], numbers[-1]) if is_empty_line(lines[number - 1])]
    # A margin before an index column is only layout.
    left = margin if first == margin else 0
    right = min(len(row.cells) for row in rows) - first - table.shape[1]
    fits_lines = len(table) + len(empty) == source.length
    if fits_lines == (left + table.shape[1] + right == source.length):
        return table
    source.note(f"took the empty {'lines' if fits_lines else 'outer columns'} for missing measurements")
    if fits_lines:
        return np.insert(table, np.searchsorted(numbers, empty), np.nan, axis=0)
    return np.pad(table, ((0, 0), (left, right)), constant_values=np.nan)
