"""The state that growing and pruning a least-squares fit share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ._cholesky import solve_lower, solve_upper
from ._runtime import Array, helper
from ._support import Support, new_support
from ._vectors import add_scaled, energy_of, project, residual

_MOST_IMITATED = 10  # columns that seed a second try: two or three clusters of neighbours


class Goal(NamedTuple):
    rank: float  # independent measurements
    noise_energy: float  # a smaller squared residual is no better
    threshold: float  # the squared t-statistic that a column must reach
    nonnegative: bool


class Scratch(NamedTuple):
    residual: Array
    correlation: Array  # A^H r
    images: Array  # A^H q, for each orthonormal direction q that a column has added
    novelty: Array  # each column's squared distance from the support's span
    score: Array
    shortlist: Array
    shortlist_rows: Array
    whitened: Array  # L^-1 A_S^H b
    solved: Array
    variance: Array  # diag (A_S^H A_S)^-1
    imitated: Array


def workspace(
    m: int, n: int, capacity: int, block: int, dtype: DTypeLike, watch: Array
) -> tuple[Support, Scratch]:
    return new_support(capacity, m, watch, dtype), Scratch(
        residual=np.empty(m, dtype),
        correlation=np.empty(n, dtype),
        images=np.empty((capacity if block == 1 else 0, n), dtype),
        novelty=np.empty(n),
        score=np.empty(n),
        shortlist=np.empty(block, np.int64),
        shortlist_rows=np.empty((block, m), dtype),
        whitened=np.empty(capacity, dtype),
        solved=np.empty(capacity, dtype),
        variance=np.empty(capacity),
        imitated=np.empty(_MOST_IMITATED + 1, np.int64),
    )


# x_S -= (A_S^H A_S)^-1 A_S^H r, which also mends earlier rounding. Returns the new ||r||^2.
@helper
def refit(support: Support, size: int, b: Array, work: Scratch) -> float:
    residual(work.residual, support.rows, support.value, size, b)
    project(work.solved, support.rows, work.residual, size)
    solve_lower(support.factor, work.solved, size)
    solve_upper(support.factor, work.solved, size)
    add_scaled(support.value, -1.0, work.solved, size)
    residual(work.residual, support.rows, support.value, size, b)
    return energy_of(work.residual, len(b))
