"""The lower Cholesky factor L of a Gram matrix, updated as columns enter and leave."""

import math

from ._runtime import Array, helper, inlined
from ._vectors import dot, squared


# x = L^-1 x
@helper
def solve_lower(L: Array, x: Array, size: int) -> None:
    for i in range(size):
        x[i] = (x[i] - dot(L[i], x, i)) * (1 / L[i, i].real)


# x = L^-H x
@helper
def solve_upper(L: Array, x: Array, size: int) -> None:
    for i in range(size - 1, -1, -1):
        solved = x[i] = x[i] * (1 / L[i, i].real)
        for j in range(i):
            x[j] -= solved * L[i, j].conjugate()


# Delete one row, then rotate pairs of columns until L is triangular again.
@inlined
def remove_row(L: Array, row: int, size: int) -> None:
    for i in range(row, size - 1):
        for j in range(i + 2):
            L[i, j] = L[i + 1, j]
    for j in range(row, size - 1):
        per_length = 1 / math.sqrt(squared(L[j, j]) + squared(L[j, j + 1]))
        cosine, sine = L[j, j] * per_length, L[j, j + 1] * per_length
        for i in range(j, size - 1):
            left, right = L[i, j], L[i, j + 1]
            L[i, j] = cosine.conjugate() * left + sine.conjugate() * right
            L[i, j + 1] = cosine * right - sine * left
