"""A set of columns, with the factorisation that solves least squares on it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ._cholesky import remove_row, solve_lower
from ._polling import poll
from ._runtime import Array, helper
from ._vectors import assign, conjugate, energy_of, project

_RIDGE = 1e-12  # keeps dependent columns factorable; steps use true gradients, so it adds no bias


class Support(NamedTuple):
    """Column numbers, signs and values; the columns as rows; the Cholesky factor of their Gram matrix."""

    column: Array
    sign: Array
    value: Array
    rows: Array
    factor: Array
    watch: Array


def new_support(capacity: int, m: int, watch: Array, dtype: DTypeLike = np.float64) -> Support:
    column, sign, value = np.empty(capacity, np.int64), np.empty(capacity), np.empty(capacity, dtype)
    rows, factor = np.empty((capacity, m), dtype), np.empty((capacity, capacity), dtype)
    return Support(column, sign, value, rows, factor, watch)


# S = S + {column}: L gains the row (L^-1 A_S^H a)^H
@helper
def enter(support: Support, size: int, column: int, entries: Array, sign: float, value: float) -> int:
    poll(support.watch, size * len(entries))
    row = support.factor[size]
    project(row, support.rows, entries, size)
    solve_lower(support.factor, row, size)
    conjugate(row, size)
    energy = energy_of(entries, len(entries))
    row[size] = math.sqrt(max(energy - energy_of(row, size), 0.0) + _RIDGE * energy + 1e-300)
    assign(support.rows[size], 1.0, entries, len(entries))
    support.column[size], support.sign[size], support.value[size] = column, sign, value
    return size + 1


# S = S - {its entry at `place`}
@helper
def leave(support: Support, size: int, place: int) -> int:
    poll(support.watch, size * support.rows.shape[1])
    remove_row(support.factor, place, size)
    for i in range(place, size - 1):
        support.column[i], support.sign[i] = support.column[i + 1], support.sign[i + 1]
        support.value[i] = support.value[i + 1]
        assign(support.rows[i], 1.0, support.rows[i + 1], support.rows.shape[1])
    return size - 1


# x = the values on S, and 0 elsewhere
@helper
def store(x: Array, support: Support, size: int) -> None:
    for j in range(len(x)):
        x[j] = 0.0
    for i in range(size):
        x[support.column[i]] = support.value[i]
