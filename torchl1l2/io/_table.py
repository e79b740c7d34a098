"""Delimited text: find the numbers among titles, headers and index columns, or say what is wrong."""

import cmath
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ._cells import MISSING, Row, filled, find_decimal, is_number, parse_number, split_rows
from ._gaps import check_empty_columns, check_empty_rows, missing_lines, restore_gaps
from ._labels import are_labels, count_index_columns, counts, is_numeric_header, lacks_corner, unclear_header
from .source import Source

_DAMAGED_NUMBER = re.compile(r"[-+]?\d*[.,]\d\S*")


def read_table(source: Source, lines: Sequence[str], delimiter: str | None = None) -> np.ndarray:
    headings, rows, margin = _find_body(source, split_rows(source, lines, delimiter))
    above = headings[-1] if headings else None
    header = above.cells if above else None
    width = _usual_width(source, rows)
    width = max(width, filled(rows[0].cells)) if len(rows) == 2 else width
    # A header may name a last column that is empty, or leave out the index column, as R does.
    if header and len(header) == len(rows[0].cells) and all(header[margin + 1 :]):
        width = max(width, filled(header))
    if above and header and filled(header) == width - 1 and header[0] and lacks_corner(source, above, rows):
        header = ["", *header]
    header = header[:width] if header and filled(header) == width else None
    top_hint = _top_hint(source, header if above and not above.is_comment else None)
    for row in rows:
        _check_width(source, row, width, top_hint * (row is rows[0] and header is None))

    if source.name is not None:
        if header is None:
            raise source.error(f"has no header, so there is no column {source.name!r}")
        # The last line may hold units, under the names.
        names = [row.cells for row in headings[-2:-1] if filled(row.cells) == width] + [header]
        first = _column_named(source, names, len(rows))
        width = first + 1
    else:
        first = margin + count_index_columns(source, header, rows, margin, width)
    table = _parse(source, rows, first, width, top_hint)
    # A header of 0, 1 would make up for one missing row, and so pass for data.
    top = rows[0].cells[first:width]
    may_be_header = header is None and counts(top) and not {"header", "no-header"} & {*source.hints}
    if may_be_header and len(table) == source.length and missing_lines(lines, rows, 1):
        raise unclear_header(source, top, rows[0])
    if source.allows_gaps and source.length not in (None, *table.shape):
        table = restore_gaps(source, table, rows, lines, first, margin)
    # Along an axis that has just its measurements, whatever else is empty is only layout.
    has_all_rows, has_all_columns = (size == source.length for size in table.shape)
    if has_all_columns or not has_all_rows:
        check_empty_rows(source, rows, lines, has_heading=above is not None)
    if (has_all_rows or not has_all_columns) and source.name is None:
        check_empty_columns(source, rows, margin, width, is_labelled=header is not None or first > margin)
    return table


def _column_named(source: Source, headers: Sequence[Sequence[str]], length: int) -> int:
    name = source.pick({name: (length,) for header in headers for name in header if name})
    nearest = next(header for header in reversed(headers) if name in header)
    if nearest.count(name) > 1:
        raise source.error(f"has {nearest.count(name)} columns under {name!r}; pick one by another name")
    return nearest.index(name)


def _usual_width(source: Source, rows: Sequence[Row]) -> int:
    widths = Counter(filled(row.cells) for row in rows)
    if source.allows_gaps and all(len(row.cells) >= max(widths) for row in rows):
        return max(widths)  # the last column may be mostly missing
    return widths.most_common(1)[0][0]


def _check_width(source: Source, row: Row, width: int, hint: str) -> None:
    found = filled(row.cells)
    if found > width or len(row.cells) < width:
        message = f"ragged row: it has {found} cell{'s' * (found != 1)} where the others have {width}"
        raise source.error(message + hint, row.line, min(found, width) + 1)


def _top_hint(source: Source, header: Sequence[str] | None) -> str:
    """What may mend a fault in the first row of numbers."""
    if header is None:
        return "" if "header" in source.hints else f"; if this line is a header, {source.remedy('header')}"
    is_one_enough = source.length is not None and source.name is None and len(header) > 1
    return f"; if one column is enough, {source.remedy_by_name()}" * is_one_enough


def _find_body(source: Source, rows: list[Row]) -> tuple[list[Row], list[Row], int]:
    """The lines above the numbers, the rows of numbers, and the empty columns to their left."""
    body = [row for row in rows if not row.is_comment]
    searched = None if source.allows_gaps else 10
    numeric = [row for row in body[-50:] if any(map(is_number, row.cells[:searched]))]
    if not numeric:
        raise source.error("holds no numbers")
    width = _usual_width(source, numeric)
    start = next((at for at, row in enumerate(body) if not _is_heading(row.cells, width)), len(body) - 1)
    # An instrument's settings, as "name, value", look like rows until a header follows them.
    top = next((at for at in range(start, len(body)) if not are_labels(body[at].cells[:1])), start)
    if top > start and filled(body[top - 1].cells) == width and _is_heading(body[top - 1].cells, width):
        start = top
    while source.allows_gaps and start and body[start - 1].cells == [""]:
        start -= 1  # a missing first value, as pandas writes it
    if len(body) - start != source.length:
        start -= _count_bare_labels(body, start, width)
    margin = min(next((at for at, cell in enumerate(row.cells) if cell), 0) for row in body[start:])
    has_names = start > 0 and filled(body[start - 1].cells) == width > 1
    if not has_names and is_numeric_header(source, body[start:], margin, width):
        start += 1
    above = [row for row in rows if row.line < body[start].line]
    if start:
        source.note(f"took the numbers to start at line {body[start].line}")
    if above and not above[-1].is_comment and filled(above[-1].cells) == width and any(above[-1].cells[:1]):
        margin = 0  # a named column may not be empty
    return above, body[start:], margin


def _count_bare_labels(body: Sequence[Row], start: int, width: int) -> int:
    """The rows between a header and labelled numbers that have only their label, and so look like titles."""
    top = start
    while top and filled(body[top - 1].cells) == 1 < width <= len(body[top - 1].cells):
        top -= 1
    has_header = top > 0 and filled(body[top - 1].cells) == width
    return start - top if has_header and are_labels(body[start].cells[:1]) else 0


def _is_heading(cells: Sequence[str], width: int) -> bool:
    """Whether a line is words, and not a row of numbers with a fault in it."""
    present = [cell for cell in cells if cell]
    numbers = sum(
        bool(is_number(cell) or MISSING.fullmatch(cell) or _DAMAGED_NUMBER.fullmatch(cell))
        for cell in present
    )
    if filled(cells) == width:
        return numbers == 0
    return numbers <= len(present) / 2 or (numbers < len(present) and abs(filled(cells) - width) > 1)


def _parse(source: Source, rows: Sequence[Row], first: int, stop: int, top_hint: str) -> np.ndarray:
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
        hint = top_hint * (row is rows[0])
        numbers = [_parse_cell(source, row, at, decimal, hint) for at in range(first, stop)]
        table.append(np.array(numbers))
    return np.array(table)


def _parse_cell(source: Source, row: Row, at: int, decimal: str, hint: str) -> float | complex:
    cell = row.cells[at]
    value = parse_number(cell, decimal)
    if value is not None and (cmath.isfinite(value) or (source.allows_nan and cmath.isnan(value))):
        return value
    is_gap = not cell or MISSING.fullmatch(cell) is not None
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
    raise source.error(problem + hint, row.line, at + 1)
