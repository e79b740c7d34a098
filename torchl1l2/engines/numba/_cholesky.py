"""The lower Cholesky factor L of a Gram matrix, updated as columns enter and leave."""

import math

from ._runtime import Array, helper, inlined
from ._vectors import add_scaled, dot


# x = L^-1 x
@helper
def solve_lower(L: Array, x: Array, size: int) -> None:
    for i in range(size):
        x[i] = (x[i] - dot(L[i], x, i)) / L[i, i]


# x = L^-T x
@helper
def solve_upper(L: Array, x: Array, size: int) -> None:
    for i in range(size - 1, -1, -1):
        x[i] /= L[i, i]
        add_scaled(x, -x[i], L[i], i)


# Delete one row, then rotate pairs of columns until L is triangular again.
@inlined
def remove_row(L: Array, row: int, size: int) -> None:
    for i in range(row, size - 1):
        for j in range(i + 2):
            L[i, j] = L[i + 1, j]
    for j in range(row, size - 1):
        length = math.sqrt(L[j, j] ** 2 + L[j, j + 1] ** 2)
        cosine, sine = L[j, j] / length, L[j, j + 1] / length
        for i in range(j, size - 1):
            left, right = L[i, j], L[i, j + 1]
            L[i, j], L[i, j + 1] = cosine * left + sine * right, cosine * right - sine * left
