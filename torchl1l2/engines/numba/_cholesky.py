"""The lower Cholesky factor L of a Gram matrix, updated as columns enter and leave."""

import math

from ._runtime import Array, helper
from ._vectors import squared


# x = L^-1 x. Four rows share each loop, as starting and ending one costs more than these short sums.
@helper
def solve_lower(L: Array, x: Array, size: int) -> None:
    for i in range(size % 4):
        for j in range(i):
            x[i] -= L[i, j] * x[j]
        x[i] *= 1 / L[i, i].real
    for i in range(size % 4, size, 4):
        a, b, c, d = L[i], L[i + 1], L[i + 2], L[i + 3]
        first, second, third, fourth = x[i], x[i + 1], x[i + 2], x[i + 3]
        for j in range(i):
            first, second = first - a[j] * x[j], second - b[j] * x[j]
            third, fourth = third - c[j] * x[j], fourth - d[j] * x[j]
        first = x[i] = first * (1 / a[i].real)
        second = x[i + 1] = (second - b[i] * first) * (1 / b[i + 1].real)
        third = x[i + 2] = (third - c[i] * first - c[i + 1] * second) * (1 / c[i + 2].real)
        x[i + 3] = (fourth - d[i] * first - d[i + 1] * second - d[i + 2] * third) * (1 / d[i + 3].real)


# x = L^-H x
@helper
def solve_upper(L: Array, x: Array, size: int) -> None:
    for i in range(size - 4, -1, -4):
        a, b, c, d = L[i], L[i + 1], L[i + 2], L[i + 3]
        fourth = x[i + 3].conjugate() * (1 / d[i + 3].real)
        third = (x[i + 2].conjugate() - d[i + 2] * fourth) * (1 / c[i + 2].real)
        second = (x[i + 1].conjugate() - d[i + 1] * fourth - c[i + 1] * third) * (1 / b[i + 1].real)
        first = (x[i].conjugate() - d[i] * fourth - c[i] * third - b[i] * second) * (1 / a[i].real)
        x[i], x[i + 1] = first.conjugate(), second.conjugate()
        x[i + 2], x[i + 3] = third.conjugate(), fourth.conjugate()
        for j in range(i):
            x[j] -= (first * a[j] + second * b[j] + third * c[j] + fourth * d[j]).conjugate()
    for i in range(size % 4 - 1, -1, -1):
        solved = x[i] = x[i] * (1 / L[i, i].real)
        for j in range(i):
            x[j] -= solved * L[i, j].conjugate()


# Delete one row, then rotate pairs of columns until L is triangular again.
@helper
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
