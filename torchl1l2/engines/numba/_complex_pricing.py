"""Choosing the complex columns that join the working set."""

import math
from typing import NamedTuple

import numpy as np

from ._runtime import Array, helper
from ._vectors import combine

_ROWS_AT_ONCE = 4  # as many as `combine` takes in one pass; the second product then finds them in the cache


class Pricing(NamedTuple):
    by_real: Array  # A^T Re r, its parts interleaved
    by_imag: Array  # A^T Im r
    score: Array
    chosen: Array


def new_pricing(capacity: int, n: int) -> Pricing:
    return Pricing(np.empty(2 * n), np.empty(2 * n), np.empty(n), np.empty(capacity, np.int64))


# score_j = c |a_j^H r| - lam w_j, or 0 on the support. Returns the largest.
# A is (m, 2n), its parts interleaved.
@helper
def price(
    pricing: Pricing, A: Array, r: Array, c: float, lam: float, weights: Array, support: Array, size: int
) -> float:
    m, by_real, by_imag, score = len(A), pricing.by_real, pricing.by_imag, pricing.score
    for j in range(len(by_real)):
        by_real[j] = by_imag[j] = 0.0
    for i in range(0, m, _ROWS_AT_ONCE):
        combine(by_real, A[i:], r[i:], min(_ROWS_AT_ONCE, m - i))
        combine(by_imag, A[i:], r[m + i :], min(_ROWS_AT_ONCE, m - i))
    for j in range(len(score)):
        real, imag = by_real[2 * j] + by_imag[2 * j + 1], by_imag[2 * j] - by_real[2 * j + 1]
        score[j] = c * math.sqrt(real * real + imag * imag) - lam * weights[j]
    for i in range(size):
        score[support[i]] = 0.0
    worst = 0.0
    for j in range(len(score)):
        worst = max(worst, score[j])
    return worst


# Zero all but the local maxima above `bar`. On a fine grid the highest scores crowd around one peak, and only
# one of those columns is of use. The highest of all always stays, so the columns' order affects only speed.
@helper
def keep_peaks(score: Array, bar: float) -> None:
    left = 0.0
    for j in range(len(score)):
        here, right = score[j], score[j + 1] if j + 1 < len(score) else 0.0
        if here <= bar or here < left or here <= right:
            score[j] = 0.0
        left = here
