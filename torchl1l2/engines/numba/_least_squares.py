"""The state that growing and pruning a least-squares fit share."""

from typing import NamedTuple

import numpy as np

from ._cholesky import solve_lower, solve_upper
from ._runtime import Array, helper
from ._support import Support, new_support
from ._vectors import add_scaled, dot, project, residual


class Goal(NamedTuple):
    rows: float  # independent measurements
    noise_energy: float  # a smaller squared residual is no better
    threshold: float  # the squared t-statistic that a column must reach
    nonnegative: bool


class Scratch(NamedTuple):
    residual: Array
    basis: Array  # the newest orthonormal direction
    correlation: Array  # A^T r
    novelty: Array  # each column's squared distance from the support's span
    score: Array
    shortlist: Array
    shortlist_rows: Array
    whitened: Array  # L^-1 A_S^T b
    solved: Array
    variance: Array  # diag (A_S^T A_S)^-1
    imitated: Array


def workspace(m: int, n: int, capacity: int, block: int) -> tuple[Support, Scratch]:
    by_row, by_column, by_place = np.empty((2, m)), np.empty((3, n)), np.empty((3, capacity))
    shortlist = np.empty(block, np.int64), np.empty((block, m))
    return new_support(capacity, m), Scratch._make(
        [*by_row, *by_column, *shortlist, *by_place, np.empty(11, np.int64)]
    )


# x_S -= (A_S^T A_S)^-1 A_S^T r, which also mends earlier rounding. Returns the new ||r||^2.
@helper
def refit(support: Support, size: int, b: Array, work: Scratch) -> float:
    residual(work.residual, support.rows, support.value, size, b)
    project(work.solved, support.rows, work.residual, size)
    solve_lower(support.factor, work.solved, size)
    solve_upper(support.factor, work.solved, size)
    add_scaled(support.value, -1.0, work.solved, size)
    residual(work.residual, support.rows, support.value, size, b)
    return dot(work.residual, work.residual, len(b))
