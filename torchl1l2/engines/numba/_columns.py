"""What a fit needs of A's unit columns: from the Gram matrix if that is given, or else by passes over A."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ._polling import poll
from ._runtime import Array, helper, integer, pick
from ._support import Support, extend
from ._vectors import STRIP, Number, assign, combine, conjugate, energy_of, gather, project

_AHEAD = 8  # candidates; with more, too many products are wasted on those that are never tried


class Columns(NamedTuple):
    """With a Gram matrix, a support's `rows` are all the unit columns, and their slots are their numbers."""

    A: Array
    scale: Array  # one over each column's length
    gram: Array  # of the unit columns; row j is A^H a_j
    overlap: Array  # A^H b, which comes with the Gram matrix


class Shortlist(NamedTuple):
    """Columns that are about to be tried. Only `column` is used where there is a Gram matrix."""

    column: Array
    rows: Array
    products: Array  # of the next few with the support's first `known[0]` columns
    known: Array


def new_shortlist(block: int, m: int, capacity: int, dtype: DTypeLike) -> Shortlist:
    rows, products = np.empty((block, m), dtype), np.empty((_AHEAD, capacity), dtype)
    return Shortlist(np.empty(block, np.int64), rows, products, np.empty(1, np.int64))


# Make the first `count` of the shortlist ready for `append`.
@helper
def fetch(columns: Columns, shortlist: Shortlist, count: int) -> None:
    if len(columns.gram) == 0:
        rows = shortlist.rows
        gather(rows, integer(0), columns.A, shortlist.column, count)
        for place in range(count):
            assign(rows[place], columns.scale[shortlist.column[place]], rows[place], rows.shape[1])


# A large support comes from far away in memory, so up to `_AHEAD` candidates share each reading of it.
@helper
def _multiply_ahead(shortlist: Shortlist, first: int, count: int, support: Support, size: int) -> None:
    for i in range(0, size, STRIP):
        for place in range(first, min(first + _AHEAD, count)):
            products, slots = shortlist.products[place - first, i:], support.slot[i:]
            project(products, support.rows, shortlist.rows[place], min(STRIP, size - i), slots)
    shortlist.known[0] = size


# The A_S^H a for the column at `place` of the shortlist, which is copied to place `size` of the support.
# Returns ||a||^2 and a^H b. The `count` columns must be taken in order.
@helper
def _products(
    support: Support, size: int, shortlist: Shortlist, place: int, count: int, b: Array
) -> tuple[float, Number]:
    poll(support.watch, size * len(b))
    if place % _AHEAD == 0:
        _multiply_ahead(shortlist, place, count, support, size)
    row, known, entries, overlap = support.factor[size], shortlist.known[0], shortlist.rows[place], 0.0
    assign(row, 1.0, shortlist.products[place % _AHEAD], known)
    project(row[known:], support.rows, entries, size - known, support.slot[known:])
    assign(support.rows[support.slot[size]], 1.0, entries, len(b))
    for i in range(len(b)):
        overlap += entries[i].conjugate() * b[i]
    return energy_of(entries, len(b)), overlap


# Put that column at place `size` of the support, with the value 0. Returns a^H b.
@helper
def append(
    columns: Columns, support: Support, size: int, shortlist: Shortlist, place: int, count: int, b: Array
) -> Number:
    column = shortlist.column[place]
    if len(columns.gram):
        row, products = support.factor[size], columns.gram[column]
        for i in range(size):
            row[i] = products[pick(support.column, i)]
        energy, overlap, support.slot[size] = products[column].real, columns.overlap[column], column
    else:
        energy, overlap = _products(support, size, shortlist, place, count, b)
    extend(support.factor, size, energy)
    support.column[size], support.value[size] = column, 0.0
    return overlap


# out_k = A^H vectors_k, in one pass over A
@helper
def correlate_each(out: Array, columns: Columns, vectors: Array, watch: Array) -> None:
    A, n = columns.A, len(columns.scale)
    poll(watch, len(vectors) * A.size)
    for k in range(len(vectors)):
        conjugate(vectors[k], len(A))
        for j in range(n):
            out[k, j] = 0.0
    strip = STRIP if len(vectors) > 1 else len(A)
    for first in range(0, len(A), strip):
        for k in range(len(vectors)):
            combine(out[k], A[first:], vectors[k, first:], min(strip, len(A) - first))
    for k in range(len(vectors)):
        conjugate(vectors[k], len(A))
        for j in range(n):
            out[k, j] = out[k, j].conjugate() * columns.scale[j]


# out = A^H (A_S x_S - b) from the Gram matrix, given A^H b
@helper
def correlate_by_gram(out: Array, gram: Array, support: Support, size: int, overlap: Array) -> None:
    poll(support.watch, size * len(out))
    assign(out, -1.0, overlap, len(out))
    combine(out, gram, support.value, size, support.column)
