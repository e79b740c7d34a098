"""Greedy growth of a support."""

from ..fit import CHANCE, INDEPENDENT, PROMISING
from ._cholesky import solve_upper
from ._columns import Columns, Shortlist, append, correlate_by_gram, correlate_each, fetch
from ._least_squares import Goal, Scratch, misfit, refit
from ._polling import poll
from ._pricing import best_column
from ._runtime import Array, helper, integer
from ._support import Support
from ._vectors import Number, assign, combine, dot, select_largest, squared

IMITATED = 1e-5  # the squared distance from the support's span below which it as good as contains a column
_STALE = 1e-6  # an updated ||r||^2 that has fallen this far has lost six digits, and is computed anew
_SPENT = 1e-10  # and at this it is mostly the factor's ridge, so the rest of a block would fit nothing
_BELOW_NOISE = 1e-3  # of the known noise energy, or of rounding: no column can still be significant
# The significance at which a column may follow the best one of its block. At 0.22 a fit takes half as long
# again, and at 0.38 a quarter fewer succeed near the limit of recovery.
_FOLLOWER = 0.34
_SPARE_TRIES = 4  # so that a few refusals by chance do not end a block


# The fall in ||r||^2 if the column at place `size` stays, or -1 if it may not. `overlap` is its a^H b.
@helper
def _gain(support: Support, size: int, overlap: Number, work: Scratch) -> float:
    row = support.factor[size]
    if row[size].real ** 2 < INDEPENDENT:
        work.novelty[support.column[size]] = 0.0
        return -1.0
    work.whitened[size] = (overlap - dot(row, work.whitened, size)) * (1 / row[size].real)
    return squared(work.whitened[size])


# With q the direction that the newest column adds: A^H r += (q^H b) A^H q, and novelty -= |A^H q|^2.
# A^H q follows from the column's row of the Gram matrix, which costs a pass over A unless it is given.
@helper
def _deflate(columns: Columns, support: Support, newest: int, shortlist: Shortlist, work: Scratch) -> None:
    image, row, n = work.images[newest], support.factor[newest], len(work.novelty)
    if len(columns.gram):
        assign(image, 1.0, columns.gram[support.column[newest]], n)
    else:
        correlate_each(work.images[newest:], columns, shortlist.rows, support.watch)
    poll(support.watch, newest * n)
    for i in range(newest):
        work.solved[i] = -row[i].conjugate()
    combine(image, work.images, work.solved, newest)
    step, per_pivot = work.whitened[newest], 1 / row[newest].real
    correlation, novelty = work.correlations[0], work.novelty
    for j in range(n):
        image[j] *= per_pivot
        correlation[j] += step * image[j]
        novelty[j] -= squared(image[j])


# Up to `limit` columns with the largest gains |a^H r|^2 / novelty. Returns their number. `unit` is the gain
# of a significance of 1. Reading a column is dear, so those far below that are left, but for the very best.
@helper
def _choose(chosen: Array, work: Scratch, limit: int, unit: float, nonnegative: bool) -> int:
    score, correlation, novelty = work.score, work.correlations[0], work.novelty
    if limit == 1:
        chosen[0], gain = best_column(
            correlation, novelty, correlation, 0 * correlation[0], 0.0, 1.0 * nonnegative
        )
        return 1 if gain > 0 else 0
    for j in range(len(score)):
        gain = squared(correlation[j]) / novelty[j]
        unwanted = nonnegative & (correlation[j].real > 0)
        score[j] = gain if (novelty[j] > INDEPENDENT) & ~unwanted else 0.0
    count = select_largest(chosen, score, limit, _FOLLOWER * unit)
    if count == 0:
        return select_largest(chosen, score, integer(1), 0.0)
    return count if score[chosen[0]] >= CHANCE * unit else 1


# Enter the seeds, then the best columns, `block` for each pass over A. Returns the support's size
# and ||r||^2, with the least-squares values in place.
@helper
def grow(
    columns: Columns,
    b: Array,
    seeds: Array,
    support: Support,
    shortlist: Shortlist,
    work: Scratch,
    goal: Goal,
    block: int,
    patience: float,
) -> tuple[int, float]:
    capacity, r = min(len(support.value), int(goal.rank) - 1), work.residuals[0]
    for j in range(len(work.novelty)):
        work.novelty[j] = 1.0
    size, planted, shortfall = integer(0), 0, 0.0
    energy = first_energy = computed_energy = misfit(support, size, b, r)
    is_correlated, is_hopeful, fitted = False, True, size
    while is_hopeful and size < capacity and energy > _BELOW_NOISE * goal.noise_energy:
        count, before = integer(0), size
        while count < block and planted < len(seeds) and seeds[planted] >= 0:
            shortlist.column[count] = seeds[planted]
            count, planted = count + 1, planted + 1
        seeded = count > 0
        if not is_correlated and (block == 1 or not seeded):
            if len(columns.gram):
                correlate_by_gram(work.correlations[0], columns.gram, support, size, columns.overlap)
            else:
                correlate_each(work.correlations, columns, work.residuals[:1], support.watch)
            is_correlated = True
        if not seeded:
            count = _choose(
                shortlist.column, work, block, goal.threshold * energy / goal.rank, goal.nonnegative
            )
        if count == 0:
            break
        fetch(columns, shortlist, count)
        for place in range(count):
            if size == capacity or (place > 0 and not seeded and energy < _SPENT * computed_energy):
                break
            gain = _gain(support, size, append(columns, support, size, shortlist, place, count, b), work)
            variance = max(energy / (goal.rank - size), goal.noise_energy / goal.rank)
            significance, leads = gain / (goal.threshold * variance), size == before
            if leads and not seeded and gain >= 0:
                shortfall = max(0.0, shortfall + PROMISING - significance)
                if shortfall > patience or (significance < CHANCE and energy <= goal.noise_energy):
                    is_hopeful = False
                    break
            if gain >= 0 and (seeded or leads or significance > _FOLLOWER):
                size, energy = size + 1, max(energy - gain, 0.0)
                work.novelty[shortlist.column[place]] = 0.0
            elif not seeded and place + 1 - (size - before) > _SPARE_TRIES + place // 2:
                break  # over half were turned down, and the rest of the shortlist is weaker still
        if block == 1 and size > before:
            _deflate(columns, support, before, shortlist, work)
        is_stale = energy < _STALE * computed_energy
        if not is_hopeful or (block == 1 and not is_stale):
            continue
        if computed_energy == first_energy:
            assign(support.value, 1.0, work.whitened, size)
            solve_upper(support.factor, support.value, size)
        elif is_stale:
            refit(support, size, b, r, work.solved)  # the first of two mends the factor's ridge
        if is_stale or computed_energy < first_energy:
            energy = computed_energy = refit(support, size, b, r, work.solved)
            fitted = size
        elif len(columns.gram) == 0:
            misfit(support, size, b, r)
        is_correlated = False
    return size, energy if fitted == size else refit(support, size, b, r, work.solved)


# The columns outside S that lie closest to its span. Greedy growth can surround two close spikes with
# neighbours that all but fit them, and never take the spikes themselves; these columns then seed a second
# try.
@helper
def list_imitated(support: Support, size: int, work: Scratch) -> int:
    for j in range(len(work.score)):
        work.score[j] = IMITATED - work.novelty[j]
    for i in range(size):
        work.score[support.column[i]] = 0.0
    count = select_largest(work.imitated, work.score, len(work.imitated) - 1, 0.0)
    work.imitated[count] = -1
    return count
