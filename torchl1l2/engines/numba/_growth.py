"""Greedy growth of a support. Columns are scaled to unit length as they are read."""

from ._cholesky import solve_upper
from ._least_squares import Goal, Scratch, refit
from ._runtime import Array, inlined, integer
from ._support import Support, enter
from ._vectors import assign, combine, correlate, dot, gather, select_largest

INDEPENDENT = 1e-9  # the squared distance from the support's span that a column needs to enter
IMITATED = 1e-5  # and the one below which the support as good as contains it


# Put a shortlisted column at place `size`. Returns the fall in ||r||^2 if it stays, or -1 if it may not.
@inlined
def _try_column(support: Support, size: int, place: int, scale: Array, b: Array, work: Scratch) -> float:
    column, entries = work.shortlist[place], work.shortlist_rows[place]
    assign(entries, scale[column], entries, len(b))
    enter(support, size, column, entries, 1.0, 0.0)
    row = support.factor[size]
    if row[size] ** 2 < INDEPENDENT:
        work.novelty[column] = 0.0
        return -1.0
    work.whitened[size] = (dot(entries, b, len(b)) - dot(row, work.whitened, size)) / row[size]
    return work.whitened[size] ** 2


# With q the direction that the newest column adds: A^T r += <q, b> A^T q, and novelty -= (A^T q)^2.
@inlined
def _deflate(A: Array, scale: Array, support: Support, size: int, work: Scratch) -> None:
    assign(work.solved, 0.0, work.whitened, size)
    work.solved[size - 1] = 1.0
    solve_upper(support.factor, work.solved, size)
    assign(work.basis, 0.0, work.residual, len(A))
    combine(work.basis, support.rows, work.solved, size)
    correlate(work.score, A, work.basis)
    step, score, correlation, novelty = work.whitened[size - 1], work.score, work.correlation, work.novelty
    for j in range(len(scale)):
        correlation[j] += step * score[j]
        novelty[j] -= (score[j] * scale[j]) ** 2


# The `limit` columns with the largest gain <a, r>^2 / novelty. Returns their number.
@inlined
def _shortlist(scale: Array, work: Scratch, limit: int, nonnegative: bool) -> int:
    score, correlation, novelty = work.score, work.correlation, work.novelty
    for j in range(len(scale)):
        useful = min(correlation[j], 0.0) if nonnegative else correlation[j]
        gain = (useful * scale[j]) ** 2 / novelty[j]
        score[j] = gain if novelty[j] > INDEPENDENT else 0.0
    return select_largest(work.shortlist, score, limit)


# Enter the seeds, then the best columns, `block` for each pass over A. Returns the support's size.
@inlined
def grow(
    A: Array,
    scale: Array,
    b: Array,
    seeds: Array,
    support: Support,
    work: Scratch,
    goal: Goal,
    block: int,
    lookahead: int,
) -> int:
    capacity = min(len(support.value), int(goal.rows) - 1)
    for j in range(len(scale)):
        work.novelty[j] = 1.0
    size, planted, last_useful = integer(0), 0, 0
    energy = refit(support, size, b, work)
    while size < capacity and energy > 1e-3 * goal.noise_energy:
        if block > 1 or size == 0:
            correlate(work.correlation, A, work.residual)
        count, before = integer(0), size
        while count < block and planted < len(seeds) and seeds[planted] >= 0:
            work.shortlist[count] = seeds[planted]
            count, planted = count + 1, planted + 1
        seeded = count > 0
        if not seeded:
            count = _shortlist(scale, work, min(block, 4 + block // 4 + size), goal.nonnegative)
            # Reading a column is dear, so leave those whose correlation alone is far from significant.
            bar = 0.3 * goal.threshold * energy / goal.rows
            while count > 1 and (
                work.score[work.shortlist[count - 1]] < bar or work.score[work.shortlist[0]] < 2 * bar
            ):
                count -= 1
        gather(work.shortlist_rows, integer(0), A, work.shortlist, count)
        for place in range(count):
            gain = _try_column(support, size, place, scale, b, work) if size < capacity else -1.0
            variance = max(energy / (goal.rows - size), goal.noise_energy / goal.rows)
            significance = gain / (goal.threshold * variance)
            leads = size == before
            if seeded or significance >= 0.6:
                last_useful = size
            elif leads and gain >= 0 and (energy <= goal.noise_energy or size >= last_useful + lookahead):
                return size
            if gain >= 0 and (seeded or leads or significance > 0.3):
                size, energy = size + 1, energy - gain
                work.novelty[work.shortlist[place]] = 0.0
            elif not seeded and place + 1 - (size - before) > 4 + place // 2:
                break  # the rest of the shortlist is weaker still
        if count == 0:
            break
        energy = refit(support, size, b, work)
        if block == 1 and size > before:
            _deflate(A, scale, support, size, work)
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
