"""Vector arithmetic, real or complex. Plain loops: a threaded BLAS would fight the batch's own threads."""

from typing import Any

from ._runtime import Array, helper

Number = Any  # a float or a complex number, as the arrays are


# |z|^2
@helper
def squared(z: Number) -> float:
    return z.real * z.real + z.imag * z.imag


# sum_{i < count} x_i y_i
@helper
def dot(x: Array, y: Array, count: int) -> Number:
    total = 0.0
    for i in range(count):
        total += x[i] * y[i]
    return total


# sum_{i < count} |x_i|^2
@helper
def energy_of(x: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += squared(x[i])
    return total


# y = factor x
@helper
def assign(y: Array, factor: Number, x: Array, count: int) -> None:
    for i in range(count):
        y[i] = factor * x[i]


# y += factor x
@helper
def add_scaled(y: Array, factor: Number, x: Array, count: int) -> None:
    for i in range(count):
        y[i] += factor * x[i]


# x = its complex conjugate
@helper
def conjugate(x: Array, count: int) -> None:
    for i in range(count):
        x[i] = x[i].conjugate()


# out_j = rows_j^H x for j < count; four rows share each load of x
@helper
def project(out: Array, rows: Array, x: Array, count: int) -> None:
    blocked = count - count % 4
    for j in range(0, blocked, 4):
        first = second = third = fourth = 0.0
        for i in range(rows.shape[1]):
            first += rows[j, i].conjugate() * x[i]
            second += rows[j + 1, i].conjugate() * x[i]
            third += rows[j + 2, i].conjugate() * x[i]
            fourth += rows[j + 3, i].conjugate() * x[i]
        out[j], out[j + 1], out[j + 2], out[j + 3] = first, second, third, fourth
    for j in range(blocked, count):
        total = 0.0
        for i in range(rows.shape[1]):
            total += rows[j, i].conjugate() * x[i]
        out[j] = total


# out += sum_{j < count} factors_j rows_j; four rows share each store
@helper
def combine(out: Array, rows: Array, factors: Array, count: int) -> None:
    blocked = count - count % 4
    for j in range(0, blocked, 4):
        first, second, third, fourth = factors[j], factors[j + 1], factors[j + 2], factors[j + 3]
        for i in range(rows.shape[1]):
            out[i] += (
                first * rows[j, i]
                + second * rows[j + 1, i]
                + third * rows[j + 2, i]
                + fourth * rows[j + 3, i]
            )
    for j in range(blocked, count):
        add_scaled(out, factors[j], rows[j], rows.shape[1])


# out = A^H r, as the conjugate of A^T conj(r). r is left as it was.
@helper
def correlate(out: Array, A: Array, r: Array) -> None:
    for j in range(len(out)):
        out[j] = 0.0
    conjugate(r, len(r))
    combine(out, A, r, len(r))
    conjugate(r, len(r))
    conjugate(out, len(out))


# r = sum_{j < count} values_j columns_j - b
@helper
def residual(r: Array, columns: Array, values: Array, count: int, b: Array) -> None:
    assign(r, -1.0, b, len(b))
    combine(r, columns, values, count)


# The indices of the largest positive scores, best first, at most `limit`. Returns their number.
@helper
def select_largest(chosen: Array, scores: Array, limit: int) -> int:
    count, bar = 0, 0.0
    for j in range(len(scores) if limit > 0 else 0):
        if scores[j] > bar:
            count = min(count + 1, limit)
            place = count - 1
            while place > 0 and scores[chosen[place - 1]] < scores[j]:
                chosen[place] = chosen[place - 1]
                place -= 1
            chosen[place] = j
            if count == limit:
                bar = scores[chosen[count - 1]]
    return count


# columns_{offset + j} = A[:, chosen_j] for j < count, a cache line of output at a time
@helper
def gather(columns: Array, offset: int, A: Array, chosen: Array, count: int) -> None:
    for first in range(0, len(A), 8):
        for j in range(count):
            for i in range(first, min(first + 8, len(A))):
                columns[offset + j, i] = A[i, chosen[j]]
