"""Greedy growth of a support. Columns are scaled to unit length as they are read."""

from ..fit import CHANCE, INDEPENDENT, PROMISING
from ._least_squares import Goal, Scratch, refit
from ._polling import poll
from ._runtime import Array, inlined, integer
from ._support import Support, enter
from ._vectors import assign, combine, correlate, dot, gather, select_largest, squared

IMITATED = 1e-5  # the squared distance from the support's span below which it as good as contains a column
_STALE = 1e-6  # an updated ||r||^2 that has fallen this far has lost six digits, and is computed anew
_BELOW_NOISE = 1e-3  # of the known noise energy, or of rounding: no column can still be significant
_FOLLOWER = CHANCE / 2  # the significance at which a column may follow the best one of its block
_FIRST_BLOCK = 4  # blocks start small and grow with the support, as the first residual hides most columns


# Put a shortlisted column at place `size`. Returns the fall in ||r||^2 if it stays, or -1 if it may not.
@inlined
def _try_column(support: Support, size: int, place: int, scale: Array, b: Array, work: Scratch) -> float:
    column, entries = work.shortlist[place], work.shortlist_rows[place]
    assign(entries, scale[column], entries, len(b))
    enter(support, size, column, entries, 1.0, 0.0)
    row, overlap = support.factor[size], 0.0
    if row[size].real ** 2 < INDEPENDENT:
        work.novelty[column] = 0.0
        return -1.0
    for i in range(len(b)):
        overlap += entries[i].conjugate() * b[i]
    work.whitened[size] = (overlap - dot(row, work.whitened, size)) * (1 / row[size].real)
    return squared(work.whitened[size])


# With q the direction that the newest column adds: A^H r += (q^H b) A^H q, and novelty -= |A^H q|^2.
# A^H q follows from the column's row of the Gram matrix, which costs a pass over A unless it is given.
@inlined
def _deflate(A: Array, gram: Array, scale: Array, support: Support, newest: int, work: Scratch) -> None:
    image, row, column = work.images[newest], support.factor[newest], support.column[newest]
    per_pivot = 1 / row[newest].real
    if len(gram):
        assign(image, per_pivot * scale[column], gram[column], len(scale))
    else:
        assign(work.residual, per_pivot, support.rows[newest], len(A))  # which the next refit restores
        correlate(image, A, work.residual)
    for i in range(newest):
        work.solved[i] = -per_pivot * row[i].conjugate()
    combine(image, work.images, work.solved, newest)
    step, correlation, novelty = work.whitened[newest], work.correlation, work.novelty
    for j in range(len(scale)):
        correlation[j] += step * image[j]
        novelty[j] -= squared(image[j]) * scale[j] ** 2


# The `limit` columns with the largest gain |a^H r|^2 / novelty. Returns their number.
@inlined
def _shortlist(scale: Array, work: Scratch, limit: int, nonnegative: bool) -> int:
    score, correlation, novelty = work.score, work.correlation, work.novelty
    for j in range(len(scale)):
        gain = squared(correlation[j]) * scale[j] ** 2 / novelty[j]
        unwanted = nonnegative & (correlation[j].real > 0)
        score[j] = gain if (novelty[j] > INDEPENDENT) & ~unwanted else 0.0
    return select_largest(work.shortlist, score, limit)


# Enter the seeds, then the best columns, `block` for each pass over A. Returns the support's size.
@inlined
def grow(
    A: Array,
    gram: Array,
    scale: Array,
    b: Array,
    seeds: Array,
    support: Support,
    work: Scratch,
    goal: Goal,
    block: int,
    patience: float,
) -> int:
    capacity = min(len(support.value), int(goal.rank) - 1)
    for j in range(len(scale)):
        work.novelty[j] = 1.0
    size, planted, shortfall = integer(0), 0, 0.0
    energy = computed_energy = refit(support, size, b, work)
    is_correlated = False
    while size < capacity and energy > _BELOW_NOISE * goal.noise_energy:
        poll(support.watch, (size + 1) * len(scale) if len(gram) else A.size)
        count, before = integer(0), size
        while count < block and planted < len(seeds) and seeds[planted] >= 0:
            work.shortlist[count] = seeds[planted]
            count, planted = count + 1, planted + 1
        seeded = count > 0
        if not is_correlated and (block == 1 or not seeded):
            correlate(work.correlation, A, work.residual)
            is_correlated = True
        if not seeded:
            count = _shortlist(scale, work, min(block, _FIRST_BLOCK + block // 4 + size), goal.nonnegative)
            # Reading a column is dear, so leave those whose correlation alone is far from significant.
            unit = goal.threshold * energy / goal.rank
            while count > 1 and (
                work.score[work.shortlist[count - 1]] < _FOLLOWER * unit
                or work.score[work.shortlist[0]] < CHANCE * unit
            ):
                count -= 1
        if count == 0:
            break
        gather(work.shortlist_rows, integer(0), A, work.shortlist, count)
        for place in range(count):
            gain = _try_column(support, size, place, scale, b, work) if size < capacity else -1.0
            variance = max(energy / (goal.rank - size), goal.noise_energy / goal.rank)
            significance, leads = gain / (goal.threshold * variance), size == before
            if leads and not seeded and gain >= 0:
                shortfall = max(0.0, shortfall + PROMISING - significance)
                if shortfall > patience or (significance < CHANCE and energy <= goal.noise_energy):
                    return size
            if gain >= 0 and (seeded or leads or significance > _FOLLOWER):
                size, energy = size + 1, max(energy - gain, 0.0)
                work.novelty[work.shortlist[place]] = 0.0
            elif not seeded and place + 1 - (size - before) > _FIRST_BLOCK + place // 2:
                break  # over half were turned down, and the rest of the shortlist is weaker still
        if block == 1 and size > before:
            _deflate(A, gram, scale, support, before, work)
        is_stale = energy < _STALE * computed_energy
        if is_stale:
            refit(support, size, b, work)  # the first of two mends the factor's ridge
        if is_stale or block > 1:
            energy = computed_energy = refit(support, size, b, work)
            is_correlated = False
    return size


# The columns outside S that lie closest to its span. Greedy growth can surround two close spikes with
# neighbours that all but fit them, and never take the spikes themselves; these columns then seed a second
# try.
@inlined
def list_imitated(support: Support, size: int, work: Scratch) -> int:
    for j in range(len(work.score)):
        work.score[j] = IMITATED - work.novelty[j]
    for i in range(size):
        work.score[support.column[i]] = 0.0
    count = select_largest(work.imitated, work.score, len(work.imitated) - 1)
    work.imitated[count] = -1
    return count
