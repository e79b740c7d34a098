"""Delimited text: find the numbers among titles, headers and index columns, or say what is unclear."""

import cmath
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ._cells import Row, find_decimal, is_number, parse_number, split_rows
from ._gaps import missing_lines, restore_gaps
from .source import ReadError, Source

_MISSING = re.compile(r"n/?a|null|none|missing|\?|#.+", re.IGNORECASE)
_DAMAGED_NUMBER = re.compile(r"[-+]?\d*[.,]\d\S*")
_LABEL = re.compile(r"[^\W\d].*|\d+[-/:]\d+[-/:].*|\d+\.\d+\.\d{4}.*|\d+:\d\d")  # a word, a date or a time
_INDEX_NAME = re.compile(r"|#|index|idx|id|row|no\.?|nr\.?|unnamed: \d+(\.\d+)?", re.IGNORECASE)
_INTEGER = re.compile(r"[-+]?\d+")


def read_table(source: Source, lines: Sequence[str]) -> np.ndarray:
    header, rows, margin = _find_body(source, split_rows(source, lines))
    width = _usual_width(source, rows)
    width = max(width, _filled(rows[0].cells)) if len(rows) == 2 else width
    # A header may name a last column that is empty, or leave out the index column, as R does.
    if header and len(header) == len(rows[0].cells) and all(header[margin + 1 :]):
        width = max(width, _filled(header))
    if header and _filled(header) == width - 1 and header[0] and _counts([row.cells[0] for row in rows]):
        header = ["", *header]
    header = header[:width] if header and _filled(header) == width else None
    for row in rows:
        _check_width(source, row, width, row is rows[0])

    if source.name is not None:
        names = {name: (len(rows),) for name in header or () if name}
        if not names:
            raise source.error(f"has no header, so there is no column {source.name!r}")
        assert header is not None
        column = header.index(source.pick(names))
        first, width = column, column + 1
    else:
        first = margin + _count_index_columns(source, header, rows, margin, width)
    table = _parse(source, rows, first, width)
    if not source.allows_gaps or source.length is None:
        return table
    if source.length not in table.shape:
        return restore_gaps(source, table, rows, lines, first, margin)
    # A header of 0, 1 would make up for one missing row, and so pass for data.
    top = rows[0].cells[first:width]
    may_be_header = header is None and _counts(top) and not {"header", "no-header"} & {*source.hints}
    if may_be_header and len(table) == source.length and missing_lines(lines, rows, 1):
        raise _unclear_header(source, top, rows[0])
    return table


def _usual_width(source: Source, rows: Sequence[Row]) -> int:
    widths = Counter(_filled(row.cells) for row in rows)
    if source.allows_gaps and all(len(row.cells) >= max(widths) for row in rows):
        return max(widths)  # the last column may be mostly missing
    return widths.most_common(1)[0][0]


def _filled(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1]), 1)


def _check_width(source: Source, row: Row, width: int, is_top: bool) -> None:
    found = _filled(row.cells)
    if found > width or len(row.cells) < width:
        message = f"ragged row: it has {found} cell{'s' * (found != 1)} where the others have {width}"
        raise source.error(message + _header_hint(source, is_top), row.line, min(found, width) + 1)


def _header_hint(source: Source, is_top: bool) -> str:
    return f"; if this line is a header, {source.remedy('header')}" if is_top else ""


def _find_body(source: Source, rows: list[Row]) -> tuple[list[str] | None, list[Row], int]:
    """The cells of the line above the numbers, the rows of numbers, and the empty columns to their left."""
    body = [row for row in rows if not row.is_comment]
    searched = None if source.allows_gaps else 10
    numeric = [row for row in body[-50:] if any(map(is_number, row.cells[:searched]))]
    if not numeric:
        raise source.error("holds no numbers")
    width = _usual_width(source, numeric)
    start = next((at for at, row in enumerate(body) if not _is_heading(row.cells, width)), len(body) - 1)
    while source.allows_gaps and start and body[start - 1].cells == [""]:
        start -= 1  # a missing first value, as pandas writes it
    margin = min(next((at for at, cell in enumerate(row.cells) if cell), 0) for row in body[start:])
    has_names = start > 0 and _filled(body[start - 1].cells) == width > 1
    if not has_names and _is_numeric_header(source, body[start:], margin, width):
        start += 1
    above = [row for row in rows if row.line < body[start].line]
    if start:
        source.note(f"took the numbers to start at line {body[start].line}")
    if above and not above[-1].is_comment and _filled(above[-1].cells) == width and any(above[-1].cells[:1]):
        margin = 0  # a named column may not be empty
    return above[-1].cells if above else None, body[start:], margin


def _is_heading(cells: Sequence[str], width: int) -> bool:
    """Whether a line is words, and not a row of numbers with a fault in it."""
    filled = [cell for cell in cells if cell]
    numbers = sum(
        bool(is_number(cell) or _MISSING.fullmatch(cell) or _DAMAGED_NUMBER.fullmatch(cell))
        for cell in filled
    )
    if _filled(cells) == width:
        return numbers == 0
    return numbers <= len(filled) / 2 or (numbers < len(filled) and abs(_filled(cells) - width) > 1)


def _is_numeric_header(source: Source, rows: Sequence[Row], margin: int, width: int) -> bool:
    """Whether the first row labels the columns, like the 0, 1, 2 that pandas writes."""
    if len(rows) < 2 or "no-header" in source.hints:
        return False
    if "header" in source.hints:
        return True
    cells, below = rows[0].cells[margin : _filled(rows[0].cells)], rows[1:]
    if not cells:
        return False
    side = [cell for row in below for cell in row.cells[margin : margin + 1]]
    if not is_number(cells[0]) or len(cells) == width - margin - 1:
        # A corner that is empty, named or left out shows that the table is labelled both ways.
        labels = cells if is_number(cells[0]) else cells[1:]
        is_index = len(set(side)) == len(side) and all(map(_INTEGER.fullmatch, side))
        is_short_row = len(cells) == 1 and cells[0] not in side[:1]  # an index whose value is missing
        return _counts(labels) and not is_short_row and (is_index or _are_labels(side))
    if cells in (["0"], ["0", "1"]) and len(below) == source.length != len(cells):
        return True  # too short to tell by its look, but one row too many
    verdict = _judge(cells, [row.cells[margin:] for row in below[:100]])
    if verdict is None and source.length in (len(rows), len(below)) and source.length != len(cells):
        return source.length == len(below)
    if verdict is None:
        raise _unclear_header(source, cells, rows[0])
    return verdict


def _unclear_header(source: Source, cells: Sequence[str], row: Row) -> ReadError:
    remedy = source.remedy("header", "no-header")
    return source.error(f"the row {_preview(cells)} may be a header or data; {remedy}", row.line)


def _count_index_columns(
    source: Source, header: Sequence[str] | None, rows: Sequence[Row], first: int, width: int
) -> int:
    if width - first < 2 or "no-index" in source.hints:
        return 0
    if "index" in source.hints:
        return 1
    cells = [row.cells[first] for row in rows]
    named = 0  # a table that pandas saves, loads and saves again gains one each time
    while header and first + named < width - 1 and _INDEX_NAME.fullmatch(header[first + named]):
        named += 1
    if _are_labels(cells) or (named and (all(map(_INTEGER.fullmatch, cells)) or _counts(cells))):
        verdict: bool | None = True
    else:
        verdict = _judge(cells, [row.cells[first + 1 :] for row in rows[:100]])
        if verdict and header and len({name.rstrip("0123456789") for name in header[first:]}) == 1:
            verdict = None  # named like its neighbours: x1, x2, x3
        elif verdict is None and source.length == len(rows) >= 8 and _counts(cells):
            verdict = True  # measurements do not count off the rows
        elif width - first - 1 == source.length != len(rows) and _counts(cells):
            verdict = True  # one column too many
    if verdict is None:
        remedy = source.remedy("index", "no-index")
        message = f"the column {_preview(cells)} may be an index or data; {remedy}"
        raise source.error(message, rows[0].line, first + 1)
    if verdict:
        keep = f"; to keep it, {source.remedy('no-index')}" if is_number(cells[0]) else ""
        source.note(f"left out the index column {_preview(cells)}{keep}")
    return max(named, 1) if verdict else 0


def _judge(cells: Sequence[str], rest: Sequence[Sequence[str]]) -> bool | None:
    """Whether the first row or column is labels (True), data (False) or could be either (None)."""
    steps = np.diff(_reals(cells))
    if not len(steps) or not (steps > 0).all():
        return False
    stands_out = all(map(_INTEGER.fullmatch, cells)) and any(
        cell and not _INTEGER.fullmatch(cell) for row in rest for cell in row
    )
    if _counts(cells):
        return (True if stands_out else None) if len(cells) >= 3 else None if stands_out else False
    is_regular = stands_out or np.allclose(steps, steps[0], rtol=0.01, atol=0)
    return None if is_regular and len(cells) >= 5 else False


def _reals(cells: Sequence[str]) -> np.ndarray:
    """The cells as floats, with NaN for those that are not."""
    values = (parse_number(cell, "," if "," in cell else ".") for cell in cells)
    return np.array(
        [value if isinstance(value, float) and cmath.isfinite(value) else np.nan for value in values]
    )


def _counts(cells: Sequence[str]) -> bool:
    """Whether the cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    values = _reals(cells)
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _are_labels(cells: Sequence[str]) -> bool:
    return all(
        _LABEL.fullmatch(cell) and not is_number(cell) and not _MISSING.fullmatch(cell) for cell in cells
    )


def _preview(cells: Sequence[str]) -> str:
    return f"({', '.join(cell[:20] for cell in cells[:3])}{', ...' * (len(cells) > 3)})"


def _parse(source: Source, rows: Sequence[Row], first: int, stop: int) -> np.ndarray:
    decimal = find_decimal(source, [row._replace(cells=[""] * first + row.cells[first:stop]) for row in rows])
    table = []
    for row in rows:
        cells = row.cells[first:stop]
        if decimal == "." and "_" not in "".join(cells):
            with suppress(ValueError):  # most rows are plain floats
                values = list(map(float, cells))
                if cmath.isfinite(sum(values)):
                    table.append(np.array(values))
                    continue
        numbers = [_parse_cell(source, row, at, decimal, row is rows[0]) for at in range(first, stop)]
        table.append(np.array(numbers))
    return np.array(table)


def _parse_cell(source: Source, row: Row, at: int, decimal: str, is_top: bool) -> float | complex:
    cell = row.cells[at]
    value = parse_number(cell, decimal)
    if value is not None and (cmath.isfinite(value) or (source.allows_nan and cmath.isnan(value))):
        return value
    is_gap = not cell or _MISSING.fullmatch(cell) is not None
    if is_gap and source.allows_gaps:
        return cmath.nan
    if not cell:
        problem = "empty cell" + "; write NaN for a missing value" * source.allows_nan
    elif value is not None:
        problem = f"{cell!r} is not a finite number"
    elif is_number(cell):
        problem = f"{cell!r} does not use {decimal!r} as its decimal mark, as the rest of the file does"
    else:
        problem = f"{cell[:40]!r} is not a number"
    if is_gap or (value is not None and cmath.isnan(value)):
        problem += source.missing_hint
    raise source.error(problem + _header_hint(source, is_top), row.line, at + 1)
