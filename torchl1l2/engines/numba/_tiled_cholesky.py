"""A Cholesky factorisation from scratch, in tiles that stay in registers."""

import math

from ._descent import TINY
from ._polling import poll
from ._runtime import Array, helper

TILE = 4  # 16 sums share 8 loads; `_subtract_products` is written out for this size
RIDGE = 1e-13  # of the diagonal: above the rounding in a pivot, so that dependent columns stay factorable


# size, rounded up to whole tiles
@helper
def padded(size: int) -> int:
    return (size + TILE - 1) // TILE * TILE


# L[i + a, j + b] -= <L[i + a, :depth], L[j + b, :depth]> over one tile
@helper
def _subtract_products(L: Array, i: int, j: int, depth: int) -> None:
    s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
    for t in range(depth):
        a0, a1, a2, a3 = L[i, t], L[i + 1, t], L[i + 2, t], L[i + 3, t]
        b0, b1, b2, b3 = L[j, t], L[j + 1, t], L[j + 2, t], L[j + 3, t]
        s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
        s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
        s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
        s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
    sums = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
    for a in range(TILE):
        row = L[i + a, j:]
        for b in range(TILE):
            row[b] -= sums[TILE * a + b]


# Factor the first `eliminated` columns of a lower triangle in place, which leaves their Schur complement in
# the rest. Both sizes are whole tiles. `floor` is scratch.
@helper
def factorise(L: Array, size: int, eliminated: int, floor: Array, watch: Array) -> None:
    for i in range(size):
        floor[i] = RIDGE * L[i, i] + TINY
    for j in range(0, size, TILE):
        poll(watch, TILE * (size - j) * min(j, eliminated))
        for i in range(j, size, TILE):
            _subtract_products(L, i, j, min(j, eliminated))
        if j < eliminated:
            for b in range(TILE):
                pivot_row = L[j + b, j:]
                pivot = pivot_row[b]
                for t in range(b):
                    pivot -= pivot_row[t] * pivot_row[t]
                pivot_row[b] = math.sqrt(max(pivot, 0.0) + floor[j + b])
                inverse = 1 / pivot_row[b]
                for i in range(j + b + 1, size):
                    row = L[i, j:]
                    entry = row[b]
                    for t in range(TILE - 1):
                        if t < b:
                            entry -= row[t] * pivot_row[t]
                    row[b] = entry * inverse


# Rows `first` to `last` of the identity, which fill a tile without touching the other unknowns
@helper
def pad(L: Array, first: int, last: int) -> None:
    for i in range(first, last):
        for j in range(i):
            L[i, j] = 0.0
        L[i, i] = 1.0
