"""Measurements that a table lacks altogether, which look like empty lines or margins."""

from collections.abc import Sequence

import numpy as np

from ._cells import Row
from .source import Source

_SPACES, _MARKS = " \xa0", '\t,;|"'


def restore_gaps(
    source: Source, table: np.ndarray, rows: Sequence[Row], lines: Sequence[str], first: int, margin: int
) -> np.ndarray:
    """Put NaN for the empty lines or the empty outer columns, if that makes `source.length` measurements.

    `table` holds the cells of `rows` from column `first` on. The first `margin` columns are empty.
    """
    assert source.length is not None
    empty = missing_lines(lines, rows, source.length - len(table))
    left = margin if first == margin else 0  # a margin before an index column is only layout
    right = min(len(row.cells) for row in rows) - first - table.shape[1]
    fits_columns = source.name is None and left + table.shape[1] + right == source.length
    if bool(empty) == fits_columns:
        return table
    source.note(f"took the empty {'lines' if empty else 'outer columns'} for missing measurements")
    if empty:
        return np.insert(table, np.searchsorted([row.line for row in rows], empty), np.nan, axis=0)
    return np.pad(table, ((0, 0), (left, right)), constant_values=np.nan)


def missing_lines(lines: Sequence[str], rows: Sequence[Row], count: int) -> list[int]:
    """The numbers of just `count` lines that stand for missing rows, or none.

    A line of bare delimiters shows its cells, so it is likelier than a blank one, and may be at either end.
    """
    empty = {number for number, line in enumerate(lines, 1) if not line.strip(_SPACES + _MARKS)}
    delimited = {number for number in empty if lines[number - 1].strip(_SPACES)}
    top, bottom = rows[0].line, rows[-1].line
    inside = range(top, bottom)
    while top - 1 in delimited:
        top -= 1
    while bottom + 1 in delimited:
        bottom += 1
    for kind, span in ((delimited, inside), (delimited, range(top, bottom + 1)), (empty, inside)):
        if len(chosen := kind.intersection(span)) == count:
            return sorted(chosen)
    return []
