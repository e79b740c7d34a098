"""The descents and rounds of `engines.terms`, for one problem at a time."""

import math
from typing import NamedTuple

from ..terms import CLEAR_GAP, DESCENTS, EXCHANGE_MARGIN, PLANTED, REFINEMENTS, RETURNS
from ._gram_rows import GramRows, compute_rows
from ._polling import poll
from ._pricing import best_column
from ._runtime import Array, helper, integer, kernel
from ._tableau import (
    ENERGY,
    STRAIN,
    Tableau,
    append,
    drop,
    drop_negative,
    has_rival,
    resolve,
    stays_positive,
    weakest_term,
)
from ._vectors import Number, assign, energy_of, gather, project, residual, squared

_STRAINED = 1e3  # pivots this small have cost three digits, which a fresh tableau or refinement wins back
_RESOLVED_ENERGY = 1e-6  # an updated ||r||^2 is off by some 1e-15, so above this it has nine digits
_LEAST_PROGRESS = 1e-14  # and a round must gain more than that error
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and never repeat


class Posed(NamedTuple):
    A: Array
    scale: Array
    b: Array
    overlaps: Array  # A^H b
    noise_energy: float
    least_gain: float
    least_pivot: float
    rounding: float  # squared
    nonnegative: bool


class Scratch(NamedTuple):
    best: Array  # the best support so far
    banned: Array
    columns: Array  # of the support, as rows
    residual: Array
    value: Array
    gradient: Array


@helper
def _enter(
    table: Tableau, gram: GramRows, posed: Posed, resolved: int, size: int, column: int, leniency: float
) -> int:
    if gram.place[column] < 0:
        compute_rows(gram, posed.A, posed.scale, column, table.correlation, table.novelty)
    return append(table, resolved, size, column, gram.rows[gram.place[column]], leniency * posed.least_pivot)


@helper
def _best_after(table: Tableau, posed: Posed, row: Array, shift: Number, weight: float) -> tuple[int, float]:
    return best_column(table.correlation, table.novelty, row, shift, weight, -1.0 * posed.nonnegative)


# The column that would gain most, and its gain
@helper
def _next_column(table: Tableau, posed: Posed) -> tuple[int, float]:
    return _best_after(table, posed, table.rows[0], 0 * posed.b[0], 0.0)


# A fresh tableau for `columns`, but for -1 and those that depend on earlier ones. They may be its own.
@helper
def _plant(table: Tableau, gram: GramRows, posed: Posed, columns: Array) -> int:
    correlation, novelty, scale, size = table.correlation, table.novelty, posed.scale, integer(0)
    for j in range(len(scale)):
        correlation[j], novelty[j] = posed.overlaps[j] * scale[j], scale[j] > 0
    table.totals[ENERGY] = energy_of(posed.b, len(posed.b))
    for column in columns:
        if column >= 0:
            size = _enter(table, gram, posed, integer(0), size, column, PLANTED)
    resolve(table, integer(0), size)
    table.totals[STRAIN] = 1.0
    return drop_negative(table, size) if posed.nonnegative else size


# Orthogonal least squares, up to `target` columns. While more than noise is left, any gain will do, as
# coherent columns may explain much together and little alone.
@helper
def _grow(table: Tableau, gram: GramRows, posed: Posed, size: int, target: int) -> int:
    resolved = size
    for _ in range(DESCENTS * target + len(posed.scale)):  # columns can be turned down, or push others out
        if size >= target:
            break
        column, gain = _next_column(table, posed)
        if not gain > (posed.rounding if table.totals[ENERGY] > posed.noise_energy else posed.least_gain):
            break
        size = _enter(table, gram, posed, resolved, size, column, 1.0)
        if posed.nonnegative:
            resolve(table, resolved, size)
            resolved = size = drop_negative(table, size)
    resolve(table, resolved, size)
    return size


# Drop the weakest term until at most `target` are left, and all of them gain enough.
@helper
def _prune(table: Tableau, posed: Posed, size: int, target: int) -> int:
    while size > 0:
        place, loss = weakest_term(table, size, posed.nonnegative)
        if size <= target and loss > posed.least_gain:
            break
        size = drop(table, size, place)
        size = drop_negative(table, size) if posed.nonnegative else size
    return size


# Offer each term's place to the other columns, the latest term first, until none is taken.
@helper
def _exchange(table: Tableau, gram: GramRows, posed: Posed, size: int, most: int) -> int:
    n, place, refused = len(posed.scale), size - 1, 0
    while refused < size and most > 0:
        poll(table.watch, n)
        row, refused = table.rows[place], refused + 1
        weight = 1 / row[n + 1 + place].real
        shift, loss = row[n].conjugate() * weight, squared(row[n]) * weight * (1 + EXCHANGE_MARGIN)
        if has_rival(table, row, shift, weight, loss):
            column, gain = _best_after(table, posed, row, shift, weight)
            is_better = gain > loss and column != table.column[place]
            if is_better and (not posed.nonnegative or stays_positive(table, size, place, column)):
                old, rest = table.column[place], drop(table, size, place)
                size = _enter(table, gram, posed, rest, rest, column, 1.0)
                if size == rest:
                    size = _enter(table, gram, posed, rest, rest, old, 0.0)
                resolve(table, rest, size)
                for i in range(size):
                    table.feasible[i] = table.rows[i, n].real
                refused, most = 0, most - 1
        place = (place or size) - 1
    return size


# Drop `count` terms, and fill their places with other columns.
@helper
def _replace(
    table: Tableau, gram: GramRows, posed: Posed, size: int, count: int, number: int, banned: Array
) -> int:
    target, dropped = size, 0
    while dropped < count and size > 0:
        place = int(((number * count + dropped) ** 2 * _GOLDEN) % 1 * size)
        banned[dropped], dropped = table.column[place], dropped + 1
        size = drop(table, size, place)
        size = drop_negative(table, size) if posed.nonnegative else size
    for column in banned[:dropped]:
        table.novelty[column] -= 1
    size = _grow(table, gram, posed, size, target)
    for column in banned[:dropped]:
        table.novelty[column] += 1
    return size


# The true ||r||^2, after at most `steps` of iterative refinement: x += (A_S^H A_S)^-1 A_S^H r.
@helper
def _refine(table: Tableau, posed: Posed, size: int, steps: int, work: Scratch) -> float:
    n, m, rows, value, least = len(posed.scale), len(posed.b), table.rows, work.value, math.inf
    gather(work.columns, integer(0), posed.A, table.column, size)
    for i in range(size):
        assign(work.columns[i], posed.scale[table.column[i]], work.columns[i], m)
        value[i] = rows[i, n].conjugate()
    for step in range(steps + 1):
        poll(table.watch, size * m)
        residual(work.residual, work.columns, value, size, posed.b)
        energy = energy_of(work.residual, m)
        if not energy <= least * (1 + EXCHANGE_MARGIN):
            break
        least = energy
        for i in range(size):
            rows[i, n] = value[i].conjugate()
        if step < steps:
            project(work.gradient, work.columns, work.residual, size)
            for i in range(size):
                for other in range(size):
                    value[i] -= rows[i, n + 1 + other].conjugate() * work.gradient[other]
    return least


# The best fit of a first descent and of a round for each move. Returns its size, with the tableau set to it.
@helper
def _search(
    table: Tableau,
    gram: GramRows,
    posed: Posed,
    work: Scratch,
    seeds: Array,
    terms: int,
    exchanges: tuple[int, int],
    moves: Array,
) -> int:
    size, best_size, least, returns = _plant(table, gram, posed, seeds), 0, math.inf, 0
    for number in range(len(moves) + 1):
        move = moves[number - 1] if number else 0
        if move < 0:
            size = _replace(table, gram, posed, size, -move, number, work.banned)
        target = min(terms + max(move, 0), len(table.column))
        for _ in range(DESCENTS):
            size = _prune(table, posed, _grow(table, gram, posed, size, target), terms)
            if table.totals[STRAIN] > _STRAINED:
                size = _plant(table, gram, posed, table.column[:size])
            size = _exchange(table, gram, posed, size, exchanges[1] if number else exchanges[0])
            if table.totals[STRAIN] > _STRAINED:
                size = _plant(table, gram, posed, table.column[:size])
            size = _prune(table, posed, size, terms)
            if size == terms or not _next_column(table, posed)[1] > posed.least_gain:
                break
            target = terms
        cost = table.totals[ENERGY] + size * max(posed.least_gain, 2 * _LEAST_PROGRESS)
        if number and not cost < least - _LEAST_PROGRESS:
            if cost > least + _LEAST_PROGRESS:
                size = _plant(table, gram, posed, work.best[:best_size])
            elif move < 0 and (returns := returns + 1) == RETURNS:
                break
        elif number < len(moves):
            least, best_size, returns = cost, size, 0
            for i in range(size):
                work.best[i] = table.column[i]
            if weakest_term(table, size, posed.nonnegative)[1] > CLEAR_GAP * _next_column(table, posed)[1]:
                break
    return size


# The least and the mean squared distance of a column from the span of S: see `Fit`
@helper
def _clearance(table: Tableau, posed: Posed, size: int, most_variance: float) -> tuple[float, float]:
    novelty, nearest, total, count = table.novelty, 1 / most_variance, 0.0, 0
    for i in range(size):
        novelty[table.column[i]] = math.inf
    for j in range(len(novelty)):
        if posed.scale[j] > 0 and novelty[j] < math.inf:
            nearest, total, count = min(nearest, novelty[j]), total + novelty[j], count + 1
    error = PLANTED * posed.least_pivot * size * most_variance  # of a distance, at most
    is_resolved = nearest > error and size < len(posed.b)
    return nearest * is_resolved, total / count if count else 1.0


@kernel
def terms_batch(
    first: int,
    last: int,
    table: Tableau,
    gram: GramRows,
    work: Scratch,
    matrices: Array,
    scales: Array,
    measurements: Array,
    overlaps: Array,
    goals: Array,
    least_pivot: float,
    rounding: float,
    nonnegative: bool,
    terms: int,
    exchanges: tuple[int, int],
    moves: Array,
    seeds: Array,
    columns: Array,
    values: Array,
    variances: Array,
    scalars: Array,
) -> None:
    """Fit the problems `first` to `last`. A row of `goals` holds a noise energy and a least gain.

    The last four arrays receive the fields of `Terms`, with all that is one number in a row of `scalars`.
    """
    n = scales.shape[1]
    for row in range(first, last):
        A, scale = matrices[row % len(matrices)], scales[row % len(scales)]
        posed = Posed(
            A,
            scale,
            measurements[row],
            overlaps[row],
            goals[row, 0],
            goals[row, 1],
            least_pivot,
            rounding**2,
            nonnegative,
        )
        for j in range(n if len(matrices) > 1 else 0):
            gram.place[j] = -1
        for i in range(len(gram.rows) if len(matrices) > 1 else 0):
            gram.owner[i] = -1
        size = _search(table, gram, posed, work, seeds[row], terms, exchanges, moves)
        while True:  # only refined values show which terms of an exact fit are needless
            energy, most_variance = table.totals[ENERGY], 1.0
            for i in range(size):
                most_variance = max(most_variance, table.rows[i, n + 1 + i].real)
            if most_variance > _STRAINED or energy < _RESOLVED_ENERGY:
                energy = _refine(table, posed, size, REFINEMENTS if most_variance > _STRAINED else 1, work)
            before, size = size, _prune(table, posed, size, terms)
            if size == before:
                break
        for i in range(size):
            columns[row, i], values[row, i] = table.column[i], table.rows[i, n].conjugate()
            variances[row, i] = table.rows[i, n + 1 + i].real
        scalars[row, 0] = energy
        scalars[row, 3] = _next_column(table, posed)[1]
        if energy <= posed.rounding:
            scalars[row, 1], scalars[row, 2] = _clearance(table, posed, size, most_variance)
