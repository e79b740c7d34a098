"""Symmetric and triangular matrices whose rows start ever later, as the Gram matrix of a band's columns does.

Row i holds the entries `start[i]` to i, at `entries[offset[i] : offset[i + 1]]`. A Cholesky factor, and the
inverse within those limits, fit the same layout.
"""

import math

from ._runtime import Array, helper, kernel
from ._vectors import add_scaled, dot

_RIDGE = 1e-13  # of a unit diagonal: above the rounding in a pivot, so that dependent columns stay factorable


# The product of the band's columns i <= j. `lags` holds those of a convolution's whole columns, if it is one.
@helper
def _product(values: Array, first: Array, rows: int, lags: Array, i: int, j: int) -> float:
    width = values.shape[1]
    low, high = max(first[j], 0), min(first[i] + width, rows)
    if high <= low:
        return 0.0
    if len(lags) and high - low == width - (first[j] - first[i]):
        return lags[first[j] - first[i]]
    left, right = values[min(i, len(values) - 1)], values[min(j, len(values) - 1)]
    return dot(left[low - first[i] :], right[low - first[j] :], high - low)


# out = M v for the part of M from row `low` up to `high`. Both vectors start at `low`.
@helper
def _multiply(out: Array, entries: Array, offset: Array, v: Array, low: int, high: int) -> None:
    for i in range(low, high):
        count = min(offset[i + 1] - offset[i] - 1, i - low)
        row, begin = entries[offset[i + 1] - 1 - count :], i - low - count
        out[i - low] = dot(row, v[begin:], count + 1)
        add_scaled(out[begin:], v[i - low], row, count)


@kernel
def fill_gram(
    values: Array,
    first: Array,
    rows: int,
    lags: Array,
    scale: Array,
    column: Array,
    offset: Array,
    gram: Array,
) -> None:
    """For the columns `column`, each times its `scale`."""
    for i in range(len(column)):
        for place in range(offset[i], offset[i + 1]):
            a, b = column[i + 1 - (offset[i + 1] - place)], column[i]
            gram[place] = _product(values, first, rows, lags, a, b) * scale[a] * scale[b]


@kernel
def multiply(out: Array, entries: Array, offset: Array, v: Array) -> None:
    _multiply(out, entries, offset, v, 0 * len(v), len(v))


@kernel
def factorise(gram: Array, offset: Array, is_in: Array, factor: Array) -> None:
    """The factor for the columns that are in, with one over its diagonal there, and zeros for the others."""
    for i in range(len(is_in)):
        row, count = factor[offset[i] :], offset[i + 1] - offset[i] - 1
        for place in range(count):
            j = i - count + place
            row[place] = 0.0
            if is_in[i] and is_in[j]:
                other = factor[offset[j + 1] - 1 - place :]
                row[place] = (gram[offset[i] + place] - dot(row, other, place)) * other[place]
        pivot = max(gram[offset[i] + count] - dot(row, row, count), 0.0) + _RIDGE
        row[count] = is_in[i] / math.sqrt(pivot)


@kernel
def substitute(factor: Array, offset: Array, vectors: Array, transposed: bool) -> None:
    """Multiply each vector by the inverse of the factor, or of its transpose."""
    for v in vectors:
        for step in range(len(v)):
            i = len(v) - 1 - step if transposed else step
            row, count = factor[offset[i] :], offset[i + 1] - offset[i] - 1
            if transposed:
                v[i] *= row[count]
                add_scaled(v[i - count :], -v[i], row, count)
            else:
                v[i] = (v[i] - dot(row, v[i - count :], count)) * row[count]


@kernel
def invert(factor: Array, offset: Array, inverse: Array, below: Array, image: Array) -> None:
    """The Gram matrix's inverse within the layout, by Takahashi's recurrence. The last two are scratch."""
    end = len(offset) - 1
    for i in range(len(offset) - 2, -1, -1):
        while end - (offset[end] - offset[end - 1]) > i:
            end -= 1
        per_pivot = factor[offset[i + 1] - 1]
        for j in range(i + 1, end):
            below[j - i - 1] = factor[offset[j + 1] - 1 - (j - i)] * per_pivot
        _multiply(image, inverse, offset, below, i + 1, end)
        for j in range(i + 1, end):
            inverse[offset[j + 1] - 1 - (j - i)] = -image[j - i - 1]
        inverse[offset[i + 1] - 1] = per_pivot * per_pivot + dot(below, image, end - i - 1)


@kernel
def price(
    values: Array,
    first: Array,
    rows: int,
    lags: Array,
    scale: Array,
    column: Array,
    offset: Array,
    inverse: Array,
    precision: Array,
    value: Array,
    overlaps: Array,
    least_novelty: float,
    nonnegative: bool,
    gains: Array,
    partner: Array,
    products: Array,
    shares: Array,
) -> None:
    """For each column, what it would take off `||r||^2` by entering, and in the place of its `partner`.

    Those are the two rows of `gains`. `precision` is one over the diagonal of `inverse`.
    The layout must hold any two columns that meet a third.
    """
    low = high = 0 * len(column)
    for j in range(len(first)):
        while high < len(column) and first[column[high]] < first[j] + values.shape[1]:
            high += 1
        while low < high and first[column[low]] + values.shape[1] <= first[j]:
            low += 1
        for i in range(low, high):
            a, b = min(column[i], j), max(column[i], j)
            products[i - low] = _product(values, first, rows, lags, a, b) * scale[a] * scale[b]
        _multiply(shares, inverse, offset, products, low, high)
        novelty = 1 - dot(products, shares, high - low)
        overlap = overlaps[j] - dot(products, value[low:], high - low)
        is_open = novelty > least_novelty
        gains[0, j] = overlap * overlap / novelty if is_open and (overlap > 0 or not nonnegative) else 0.0
        gains[1, j], partner[j] = 0.0, -1
        for i in range(low, high if is_open else low):
            share = shares[i - low] * precision[i]
            moved = overlap + share * value[i]
            gain = moved * moved / (novelty + share * shares[i - low]) - value[i] * value[i] * precision[i]
            if gain > gains[1, j] and (moved > 0 or not nonnegative):
                gains[1, j], partner[j] = gain, i
