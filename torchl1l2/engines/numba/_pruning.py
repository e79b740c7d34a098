"""Backward elimination, to the least of the cost that `FitTask.cost` defines."""

import math

from ..fit import INDISPENSABLE
from ._cholesky import solve_lower, solve_upper
from ._columns import Columns, Shortlist, append, fetch
from ._least_squares import Goal, Scratch
from ._polling import poll
from ._runtime import Array, helper, integer
from ._support import Support, leave
from ._vectors import add_scaled, squared


# log ||r||^2, continued linearly below the noise, plus the price of `size` columns
@helper
def _cost(energy: float, size: int, goal: Goal) -> float:
    misfit = math.log(max(energy, goal.noise_energy)) + min(energy / goal.noise_energy, 1.0)
    return misfit - goal.threshold * math.log(1 - size / goal.rank)


# variance_i = ||L^-1 e_i||^2, with the rows of L^-1 taken one at a time
@helper
def _variances(support: Support, size: int, work: Scratch) -> None:
    for i in range(size):
        poll(support.watch, i * i)
        for j in range(i):
            work.solved[j] = 0.0
        work.solved[i], work.variance[i] = 1.0, 0.0
        solve_upper(support.factor, work.solved, i + 1)
        for j in range(i + 1):
            work.variance[j] += squared(work.solved[j])


# Drop one column: with g = (A_S^H A_S)^-1 e, x -= g x_place / g_place and variance -= g^2 / g_place.
@helper
def _drop(support: Support, size: int, place: int, work: Scratch) -> int:
    g = work.solved
    for i in range(size):
        g[i] = 1.0 if i == place else 0.0
    solve_lower(support.factor, g, size)
    solve_upper(support.factor, g, size)
    per_variance = 1 / g[place].real
    add_scaled(support.value, -support.value[place] * per_variance, g, size)
    for i in range(size):
        if i != place:
            work.variance[i - (i > place)] = max(work.variance[i] - squared(g[i]) * per_variance, 1.0)
    return leave(support, size, place)


# Drop the least useful column again and again, noting each in `ranked`. Returns the last and the best size.
@helper
def prune(
    support: Support, size: int, energy: float, work: Scratch, goal: Goal, ranked: Array
) -> tuple[int, int]:
    _variances(support, size, work)
    best_size, best_cost, cost = size, math.inf, _cost(energy, size, goal)
    while True:
        weakest, order = integer(0), math.inf
        for i in range(size):
            loss = squared(support.value[i]) / work.variance[i]
            loss = -loss if goal.nonnegative and support.value[i].real < 0 else loss
            if loss < order:
                weakest, order = i, loss
        if order >= 0 and cost <= best_cost:
            best_size, best_cost = size, cost
            for i, column in enumerate(support.column[:size]):
                work.best_value[column], work.best_variance[column] = support.value[i], work.variance[i]
        cost = _cost(energy + abs(order), size - 1, goal)
        rise = (cost - best_cost) * (goal.rank - size)
        if size == 0 or (order >= 0 and not rise <= INDISPENSABLE * goal.threshold):
            return size, best_size
        energy, ranked[size - 1] = energy + abs(order), support.column[weakest]
        size = _drop(support, size, weakest, work)


# Bring pruned columns back, until S has its best size.
@helper
def restore(
    columns: Columns,
    b: Array,
    ranked: Array,
    support: Support,
    shortlist: Shortlist,
    size: int,
    best_size: int,
    work: Scratch,
) -> None:
    for i in range(size, best_size):
        shortlist.column[0] = ranked[i]
        fetch(columns, shortlist, integer(1))
        append(columns, support, i, shortlist, integer(0), integer(1), b)
    for i, column in enumerate(support.column[:best_size]):
        support.value[i], work.variance[i] = work.best_value[column], work.best_variance[column]
