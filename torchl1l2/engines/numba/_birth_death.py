"""The chain of `engines.sampling`, with a tableau for each channel."""

import math
from typing import NamedTuple

from ._cholesky import solve_lower, solve_upper
from ._polling import poll
from ._runtime import Array, helper, integer, kernel
from ._support import extend
from ._tableau import ENERGY, Tableau, append, drop, resolve
from ._vectors import assign, energy_of, squared

_NEGLIGIBLE = -16.0  # log odds of about 1e-7, which no chain is long enough to meet


class Channel(NamedTuple):
    gram: Array
    overlaps: Array
    energy: float
    rows: float
    ridge: Array
    low: Array
    high: Array


class Scratch(NamedTuple):
    place: Array  # of each column in the support, or -1
    factor: Array  # of one block
    gram_row: Array
    shifts: Array  # (channels, columns): see `_log_odds`
    values: Array  # each column's, if its block is in
    variances: Array
    log_odds: Array
    rates: Array


@helper
def _tableau(tables: Tableau, c: int) -> Tableau:
    return Tableau(
        tables.rows[c],
        tables.column[c],
        tables.correlation[c],
        tables.novelty[c],
        tables.feasible,
        tables.factors,
        tables.totals[c],
        tables.watch,
    )


@helper
def _enter(table: Tableau, channel: Channel, work: Scratch, size: int, column: int) -> int:
    assign(work.gram_row, 1.0, channel.gram[column], len(work.gram_row))
    work.gram_row[column] += channel.ridge[column]
    table.novelty[column] = max(table.novelty[column], channel.ridge[column])  # as it is, but for rounding
    append(table, size, size, column, work.gram_row, 0.0)
    resolve(table, size, size + 1)
    return size + 1


@helper
def _plant(table: Tableau, channel: Channel, work: Scratch) -> int:
    for j in range(len(work.place)):
        table.correlation[j], table.novelty[j] = (
            channel.overlaps[j],
            channel.gram[j, j].real + channel.ridge[j],
        )
    table.totals[ENERGY], size = channel.energy, integer(0)
    for j in range(len(work.place)):
        if work.place[j] >= 0:
            work.place[j], size = size, _enter(table, channel, work, size, j)
    return size


# Add one channel's evidence for each block. Toggling a block changes ||r||^2 by v^H M^-1 v, and the other
# values by the tableau's columns times the `shifts` M^-1 v. For a block that is in, v holds its values and M
# their covariance. For another, v holds its correlations and M the part of its Gram matrix outside the span.
@helper
def _weigh(
    table: Tableau, channel: Channel, work: Scratch, c: int, size: int, edges: Array, half: float
) -> None:
    rows, n, factor, shifts = table.rows, len(work.place), work.factor, work.shifts[c]
    energy = max(table.totals[ENERGY], 1e-15 * channel.energy)
    for block in range(len(edges) - 1):
        first, count = edges[block], edges[block + 1] - edges[block]
        place, volume = work.place[first], 1.0
        for a in range(count):
            j = first + a
            for b in range(a):
                if place >= 0:
                    entry = rows[work.place[j], n + 1 + work.place[first + b]]
                else:
                    entry = channel.gram[j, first + b]
                    for i in range(size):
                        entry -= channel.gram[table.column[i], first + b] * rows[i, j].conjugate()
                factor[a, b] = entry
            if place >= 0:
                shifts[j], diagonal = (
                    rows[work.place[j], n].conjugate(),
                    rows[work.place[j], n + 1 + work.place[j]].real,
                )
                work.values[c, j], variance = shifts[j], diagonal
            else:
                shifts[j], diagonal = table.correlation[j], max(table.novelty[j], channel.ridge[j])
                variance = 1 / diagonal
            work.variances[c, j] = variance * energy / channel.rows
            if a:
                extend(factor, a, diagonal)
                diagonal = squared(factor[a, a])
            elif count > 1:
                factor[0, 0] = math.sqrt(diagonal)
            volume *= (1 / diagonal if place >= 0 else diagonal) / channel.ridge[j]
            if volume > 1e200:
                work.log_odds[block], volume = work.log_odds[block] - half * math.log(volume), 1.0
        if count == 1:
            change, shifts[first] = squared(shifts[first]) / diagonal, shifts[first] / diagonal
        else:
            solve_lower(factor, shifts[first:], count)
            change = energy_of(shifts[first:], count)
            solve_upper(factor, shifts[first:], count)
        if place < 0:
            assign(work.values[c, first:], 1.0, shifts[first:], count)
        kept = -math.log1p(change / energy) if place >= 0 else math.log1p(max(-change / energy, 1e-15 - 1))
        work.log_odds[block] -= half * (channel.rows * kept + math.log(volume))


# The squared distance of the values from their bounds, once the columns `first` to `last` are toggled
@helper
def _overshoot(
    table: Tableau, channel: Channel, work: Scratch, c: int, size: int, first: int, last: int
) -> float:
    n, total = len(work.place), 0.0
    for i in range(size):
        column, value = table.column[i], table.rows[i, n].real
        for j in range(first, last):
            value -= (
                table.rows[i, j if work.place[j] < 0 else n + 1 + work.place[j]].real * work.shifts[c, j].real
            )
        total += max(channel.low[column] - value, value - channel.high[column], 0.0) ** 2
    for j in range(first, last):
        if work.place[j] < 0:
            total += (
                max(channel.low[j] - work.shifts[c, j].real, work.shifts[c, j].real - channel.high[j], 0.0)
                ** 2
            )
    return total


@helper
def _channel(task: Channel, number: int, c: int) -> Channel:
    grams = task.gram[number % len(task.gram)]
    return Channel(
        grams[c % len(grams)],
        task.overlaps[number, c],
        task.energy[number, c],  # type: ignore[index]
        task.rows[number, c],  # type: ignore[index]
        task.ridge[number, c],
        task.low[number, c],
        task.high[number, c],
    )


@kernel
def sample_batch(
    first: int,
    last: int,
    tables: Tableau,
    work: Scratch,
    task: Channel,
    edges: Array,
    prior_odds: Array,
    starts: Array,
    lengths: Array,
    widths: Array,
    most: int,
    half: float,
    is_bounded: bool,
    uniforms: Array,
    flips: Array,
    weights: Array,
    means: Array,
    powers: Array,
    inclusions: Array,
    levels: Array,
) -> None:
    """Run the chains of the sets `first` to `last`. `task` has the leading axes `(sets, channels)`.

    Each step notes the block that it flips, and how long the chain would have stayed. The last four arrays
    receive sums under those weights, in which each block counts by its chance given all the others.
    """
    blocks, channels, place, odds, rates = (
        len(edges) - 1,
        len(tables.rows),
        work.place,
        work.log_odds,
        work.rates,
    )
    for number in range(first, last):
        size, members, next_planting = integer(0), 0, 0
        for block in range(blocks):
            members += starts[number, block]
            for j in range(edges[block], edges[block + 1]):
                place[j] = starts[number, block] - 1
        for step in range(lengths[number]):
            poll(tables.watch, channels * (size + 32) * len(place))
            for_others = math.log((members + 1) / (2 * blocks - members))
            for_members = math.log(max(members, 1) / (2 * blocks - members + 1))
            for block in range(blocks):
                odds[block] = prior_odds[number, block] + (
                    for_others if place[edges[block]] < 0 else for_members
                )
                rates[block] = 0.0
            for c in range(channels):
                table, channel = _tableau(tables, c), _channel(task, number, c)
                if step == next_planting:
                    size = _plant(table, channel, work)
                _weigh(table, channel, work, c, size, edges, half)
            if step == next_planting:  # rounding errors grow with each move, and this only doubles their cost
                next_planting += size + 1
            for c in range(channels if is_bounded else 0):
                table, channel = _tableau(tables, c), _channel(task, number, c)
                now = _overshoot(table, channel, work, c, size, integer(0), integer(0))
                misfit = max(table.totals[ENERGY], 1e-15 * channel.energy)
                for block in range(blocks):
                    if odds[block] > _NEGLIGIBLE or now > 0 or place[edges[block]] >= 0:
                        then = _overshoot(table, channel, work, c, size, edges[block], edges[block + 1])
                        rates[block] += half * channel.rows * math.log((misfit + then) / (misfit + now))

            highest = -math.inf
            for block in range(blocks):
                price, count = rates[block], edges[block + 1] - edges[block]
                if place[edges[block]] >= 0:
                    rate = -math.inf if odds[block] == math.inf else -max(price, 0.0)
                    odds[block] += price
                else:
                    if size + count > widths[number] or members >= most:
                        odds[block] = -math.inf
                    rate = odds[block] - max(price, 0.0)
                    odds[block] -= price
                rates[block], highest = rate, max(highest, rate)
            total = 0.0
            for block in range(blocks):
                total += math.exp(rates[block] - highest) if rates[block] > highest + _NEGLIGIBLE else 0.0
                rates[block] = total
            weight = weights[number, step] = math.exp(-max(min(highest, 600.0), -600.0)) / max(total, 1.0)

            for c in range(channels):
                misfit, spare = tables.totals[c, ENERGY], task.rows[number, c]  # type: ignore[index]
                for i, j in enumerate(tables.column[c, :size]):  # MacKay's estimate of the noise
                    misfit -= task.ridge[number, c, j] * squared(work.values[c, j])
                    spare -= 1 - task.ridge[number, c, j] * tables.rows[c, i, len(place) + 1 + i].real
                levels[number, c] += weight * max(misfit, 0.0) / max(spare, 0.5)

            chosen = -1
            for block in range(blocks):
                if chosen < 0 and rates[block] > uniforms[step] * total:
                    chosen = block
                if odds[block] > _NEGLIGIBLE:
                    share = weight / (1 + math.exp(-odds[block]))
                    inclusions[number, block] += share
                    for c in range(channels):
                        for j in range(edges[block], edges[block + 1]):
                            means[number, c, j] += share * work.values[c, j]
                            powers[number, c, j] += share * (
                                squared(work.values[c, j]) + work.variances[c, j]
                            )
            flips[number, step] = chosen
            if chosen < 0:
                break
            members += 1 if place[edges[chosen]] < 0 else -1
            for j in range(edges[chosen], edges[chosen + 1]):
                for c in range(channels):
                    if place[j] < 0:
                        _enter(_tableau(tables, c), _channel(task, number, c), work, size, j)
                    else:
                        drop(_tableau(tables, c), size, place[j])
                if place[j] < 0:
                    place[j], size = size, size + 1
                else:
                    place[tables.column[0, place[j]]], size = place[j], size - 1
                    place[j] = -1
