"""The state that growing and pruning a least-squares fit share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...noise.whitening import MOST_TERMS
from ._cholesky import solve_lower, solve_upper
from ._columns import Shortlist, new_shortlist
from ._runtime import Array, aligned, helper
from ._support import Support, new_support
from ._vectors import add_scaled, energy_of, project, residual

_MOST_IMITATED = 10  # columns that seed a second try: two or three clusters of neighbours


class Goal(NamedTuple):
    rank: float  # independent measurements
    noise_energy: float  # a smaller squared residual is no better
    threshold: float  # the squared t-statistic that a column must reach
    nonnegative: bool


class Given(NamedTuple):
    """What depends on A alone. `gram` may be empty; if not, `probe_overlaps` holds `A^H` of the probes."""

    matrices: Array
    scales: Array
    gram: Array
    probes: Array
    probe_overlaps: Array
    polynomials: Array


class Fits(NamedTuple):
    """The fields of a `Fit`."""

    column: Array
    value: Array
    variance: Array
    energy: Array
    clearance: Array
    spare: Array


class Scratch(NamedTuple):
    b: Array  # at unit length
    sizes: Array  # of its entries
    overlap: Array  # A^H b
    shares: Array  # of the polynomials in the residual
    residuals: Array  # the first is the fit's; the probes use them all
    correlations: Array  # A^H r, for each
    images: Array  # A^H q, for each orthonormal direction q that a column has added
    novelty: Array  # each column's squared distance from the support's span
    score: Array
    whitened: Array  # L^-1 A_S^H b
    solved: Array
    variance: Array  # diag (A_S^H A_S)^-1
    best_value: Array  # by column, of the best fit that pruning has passed
    best_variance: Array
    imitated: Array
    ranked: Array  # the pruned columns, at the places that they last had


def workspace(
    m: int, n: int, capacity: int, block: int, probes: int, rows: Array | None, dtype: DTypeLike, watch: Array
) -> tuple[Support, Shortlist, Scratch]:
    """`rows` are all the unit columns, where the Gram matrix is used."""
    support = new_support(capacity, m, watch, dtype)
    return (
        support if rows is None else support._replace(rows=rows),
        new_shortlist(block, m, capacity, dtype),
        Scratch(
            b=np.empty(m, dtype),
            sizes=np.empty(m),
            overlap=np.empty(n, dtype),
            shares=np.empty(MOST_TERMS, dtype),
            residuals=np.empty((probes, m), dtype),
            correlations=aligned((probes, n), dtype),
            images=aligned((capacity if block == 1 else 0, n), dtype),
            novelty=aligned((n,), np.float64),
            score=np.empty(n),
            whitened=np.empty(capacity, dtype),
            solved=np.empty(capacity, dtype),
            variance=np.empty(capacity),
            best_value=np.empty(n, dtype),
            best_variance=np.empty(n),
            imitated=np.empty(_MOST_IMITATED + 1, np.int64),
            ranked=np.empty(capacity, np.int64),
        ),
    )


# r = A_S x_S - b. Returns ||r||^2.
@helper
def misfit(support: Support, size: int, b: Array, r: Array) -> float:
    residual(r, support.rows, support.value, size, b, support.slot)
    return energy_of(r, len(b))


# x_S -= (A_S^H A_S)^-1 gradient, which is overwritten
@helper
def descend(support: Support, size: int, gradient: Array) -> None:
    solve_lower(support.factor, gradient, size)
    solve_upper(support.factor, gradient, size)
    add_scaled(support.value, -1.0, gradient, size)


# Least squares on S, which also mends earlier rounding. r must be current, and stays so. Returns ||r||^2.
@helper
def refine(support: Support, size: int, b: Array, r: Array, solved: Array) -> float:
    project(solved, support.rows, r, size, support.slot)
    descend(support, size, solved)
    return misfit(support, size, b, r)


# The same from any r
@helper
def refit(support: Support, size: int, b: Array, r: Array, solved: Array) -> float:
    misfit(support, size, b, r)
    return refine(support, size, b, r, solved)
