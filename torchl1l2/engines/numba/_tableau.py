"""The tableau of `engines.terms`, as columns enter and leave.

Row i is the complex conjugate of row i of `(A_S^H A_S)^-1 [A_S^H A | A_S^H b | I]`, for unit columns.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..fit import INDEPENDENT
from ._polling import poll
from ._runtime import Array, aligned, helper
from ._vectors import Number, add_scaled, assign, combine, energy_of, squared

ENERGY, STRAIN = 0, 1  # of `Tableau.totals`: ||r||^2, and one over the least pivot, which scales rounding


class Tableau(NamedTuple):
    rows: Array
    column: Array
    correlation: Array  # A^H r
    novelty: Array  # each column's squared distance from the support's span
    feasible: Array  # non-negative values on the support
    factors: Array
    totals: Array
    watch: Array


def new_tableau(n: int, width: int, dtype: DTypeLike, watch: Array) -> Tableau:
    length = -(-(n + 1 + width) // 8) * 8  # whole cache lines
    rows, column = aligned((width, length), dtype), np.empty(width, np.int64)
    vectors = aligned((n,), dtype), aligned((n,), np.float64), np.empty(width), np.empty(width, dtype)
    return Tableau(rows, column, *vectors, np.empty(2), watch)


# Whether a column would gain more than `loss` in that term's place. It saves `best_column`'s divisions.
@helper
def has_rival(table: Tableau, row: Array, shift: Number, weight: float, loss: float) -> bool:
    correlation, novelty, exchanges = table.correlation, table.novelty, 0
    for j in range(len(novelty)):
        distance = novelty[j] + weight * squared(row[j])
        exchanges += (squared(correlation[j] + shift * row[j]) > loss * distance) & (distance > INDEPENDENT)
    return exchanges > 0


# The place of the term that explains least, and what it explains. A forbidden sign makes that negative.
@helper
def weakest_term(table: Tableau, size: int, nonnegative: bool) -> tuple[int, float]:
    n, weakest, least = len(table.novelty), 0, math.inf
    for i in range(size):
        loss = squared(table.rows[i, n]) / table.rows[i, n + 1 + i].real
        loss = -abs(loss) if nonnegative and table.rows[i, n].real < 0 else loss
        if loss < least:
            weakest, least = i, loss
    return weakest, least


# S = S + {column}, given its row of the Gram matrix, unless its pivot is too small. The rows from `resolved`
# on stay triangular, as in a Cholesky factor, until `resolve`: growth then writes one row a column, not all.
@helper
def append(table: Tableau, resolved: int, size: int, column: int, gram_row: Array, least_pivot: float) -> int:
    rows, correlation, novelty, factors = table.rows, table.correlation, table.novelty, table.factors
    n, new = len(novelty), rows[size]
    poll(table.watch, size * n)
    for j in range(n):
        new[j] = gram_row[j]
    for j in range(n, len(new)):
        new[j] = 0.0
    new[n + 1 + size] = 1.0
    for i in range(size):
        rows[i, n + 1 + size] = 0.0
        if i < resolved:
            factors[i] = -gram_row[table.column[i]]
        else:
            factors[i] = -rows[i, column].conjugate() * (1 / rows[i, n + 1 + i].real)
    combine(new, rows, factors, size)
    if not novelty[column] > least_pivot * energy_of(new[n + 1 :], size + 1):
        novelty[column] = 0.0
        return size
    per_pivot, overlap = 1 / novelty[column], correlation[column]
    new[n] = overlap.conjugate()
    for j in range(n):
        entry = new[j] * per_pivot
        correlation[j] -= overlap * entry
        novelty[j] -= (entry * new[j].conjugate()).real
        new[j] = entry
    for j in range(n, len(new)):
        new[j] *= per_pivot
    table.column[size], table.feasible[size], novelty[column] = column, 0.0, 0.0
    table.totals[ENERGY] -= squared(overlap) * per_pivot
    table.totals[STRAIN] = max(table.totals[STRAIN], per_pivot)
    return size + 1


# Eliminate the appended columns from the rows before them, by back substitution.
@helper
def resolve(table: Tableau, resolved: int, size: int) -> None:
    rows, factors = table.rows, table.factors
    for i in range(size - 2 if resolved < size else -1, -1, -1):
        first = max(i + 1, resolved)
        poll(table.watch, (size - first) * rows.shape[1])
        for later in range(first, size):
            factors[later - first] = -rows[i, table.column[later]]
        combine(rows[i], rows[first:], factors, size - first)


# S = S - {its entry at `place`}, which the last entry then takes
@helper
def drop(table: Tableau, size: int, place: int) -> int:
    rows, correlation, novelty = table.rows, table.correlation, table.novelty
    n, old, last = len(novelty), rows[place], size - 1
    poll(table.watch, size * n)
    weight = 1 / old[n + 1 + place].real
    shift = old[n].conjugate() * weight
    table.totals[ENERGY] += squared(old[n]) * weight
    for j in range(n):
        correlation[j] += shift * old[j]
        novelty[j] += weight * squared(old[j])
    for i in range(size):
        if i != place:
            add_scaled(rows[i], -rows[i, n + 1 + place] * weight, old, len(old))
    assign(old, 1.0, rows[last], len(old) if place < last else 0)
    for i in range(last):
        rows[i, n + 1 + place] = rows[i, n + 1 + last]
    table.column[place], table.feasible[place] = table.column[last], table.feasible[last]
    return last


# Lawson and Hanson's step: go from the feasible values towards the fit, and drop each term that reaches 0.
@helper
def drop_negative(table: Tableau, size: int) -> int:
    n, feasible = len(table.novelty), table.feasible
    while True:
        first, share = -1, 1.0
        for i in range(size):
            value = table.rows[i, n].real
            if value < 0 and feasible[i] <= share * (feasible[i] - value):
                first, share = i, feasible[i] / (feasible[i] - value)
        for i in range(size):
            feasible[i] = max(feasible[i] + share * (table.rows[i, n].real - feasible[i]), 0.0)
        if first < 0:
            return size
        size = drop(table, size, first)


# Whether all values stay positive if `column` takes the place of a term. They are real.
@helper
def stays_positive(table: Tableau, size: int, place: int, column: int) -> bool:
    n, old = len(table.novelty), table.rows[place]
    weight, value, part = 1 / old[n + 1 + place].real, old[n].real, old[column].real
    new = (table.correlation[column].real + weight * value * part) / (
        table.novelty[column] + weight * part**2
    )
    for i in range(size):
        row = table.rows[i]
        if (
            i != place
            and (row[n] - row[column] * new - row[n + 1 + place] * weight * (value - part * new)).real <= 0
        ):
            return False
    return True
