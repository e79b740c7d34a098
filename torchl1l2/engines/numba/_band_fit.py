"""Stepwise least squares on a band: columns enter, leave and trade places all along its length at once."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import concatenate, take
from ...core.linalg import Padded
from ..fit import INDEPENDENT, Fit, FitTask, capacity, probes
from ..torch import clearance_and_spare, distances
from ._band_clusters import clusters, replacement
from ._band_support import Array, BandSupport, Columns

# Of the threshold, in turn. While much of b is unexplained, true columns look weak.
_SHARES = 0.25, 1.0
_MOST_ROUNDS = 100  # at each; a stretch of the band gains a column in about every other
_MOST_CROWDED = 256  # columns within two widths, beyond which a fit is not sparse, and too dear to go on with


class _State(NamedTuple):
    """A least-squares fit on unit columns."""

    support: BandSupport
    value: Array
    energy: float


def fit_with_band(task: FitTask, seeds: Tensor, patience: float) -> Fit:
    """With a negative patience, the fit is on the seeds alone."""
    return _for_each(partial(_grown, _SHARES if patience >= 0 else ()), task, seeds)


def search_band(task: FitTask, fit: Fit) -> Fit:
    """Mend clusters in which several spikes are off, which no single move does."""
    return _for_each(_searched, task, torch.where(fit.value != 0, fit.column, -1))


def _for_each(improve: Callable[[FitTask, Array, _State], _State], task: FitTask, seeds: Tensor) -> Fit:
    task, fits = task._replace(system=task.system.with_unit_columns()), []
    for place, row in enumerate(seeds):
        own = take(task, slice(place, place + 1))
        overlaps = _correlations(own, own.system.b)[0]
        first = _fit_on(own, overlaps, np.unique(row[row >= 0].numpy()))
        fits.append(_measured(own, improve(own, overlaps, first)))
    return concatenate(fits)


def _grown(shares: tuple[float, ...], task: FitTask, overlaps: Array, state: _State) -> _State:
    for share in shares:
        state = _settled(task, overlaps, state, share)
    return state


def _searched(task: FitTask, overlaps: Array, state: _State) -> _State:
    """Replace each cluster by the best subset of the columns around it, until none has a better one."""
    tried: set[bytes] = set()
    for _ in range(_MOST_ROUNDS):
        (support, value, _), bar, done = state, _bar(task, state, 1.0), -1
        net, column = _net(support, value, overlaps), support.column
        is_kept, new = np.ones(len(column), bool), []
        for members in clusters(support):
            if members[0] > done and (key := column[members].tobytes()) not in tried:
                tried.add(key)
                chosen = replacement(support, value, net, members, task.groups, bar)
                if not np.array_equal(chosen, column[members]):  # a cluster that overlaps it has to wait
                    is_kept[members], done = False, members[-1]
                    new.append(chosen)
        if not new:
            break
        other = _fit_on(task, overlaps, np.union1d(column[is_kept], np.concatenate(new)))
        other = _settled(task, overlaps, other, 1.0)
        state = _better_parts(task, overlaps, state, other)
    return state


def _net(support: BandSupport, value: Array, overlaps: Array) -> Array:
    """`A^T b` for the band's own Gram matrix, with what `taken` stands for held at its present fit."""
    return overlaps + np.einsum("ij,i->j", support.columns.taken, np.einsum("ik,k->i", support.taken, value))


def _settled(task: FitTask, overlaps: Array, state: _State, share: float) -> _State:
    for _ in range(_MOST_ROUNDS):
        state, before = _round(task, overlaps, state, share), state
        if state is before:
            break
    return state


def _better_parts(task: FitTask, overlaps: Array, one: _State, other: _State) -> _State:
    """Stretches that lie a width apart do not affect each other, so each comes from its better fit."""
    columns, bar = one.support.columns, _bar(task, one, 1.0)
    both = np.union1d(one.support.column, other.support.column)
    edges = both[np.diff(columns.first[both], prepend=-(2**62)) >= columns.values.shape[1]]
    parts = [np.searchsorted(edges, each.support.column, "right") for each in (one, other)]
    worth = [
        np.bincount(part, overlaps[each.support.column] * each.value - bar, len(edges) + 1)
        for part, each in zip(parts, (one, other), strict=True)
    ]
    wins = worth[1] > worth[0]
    return _fit_on(
        task, overlaps, np.union1d(one.support.column[~wins[parts[0]]], other.support.column[wins[parts[1]]])
    )


def _bar(task: FitTask, state: _State, share: float) -> float:
    """What a column must gain, for this share of the threshold."""
    variance = max(
        state.energy / max(float(task.rank) - len(state.value), 1), float(task.noise_energy / task.rank)
    )
    return max(share * task.threshold * variance, task.rounding**2)


def _fit_on(task: FitTask, overlaps: Array, column: Array) -> _State:
    """Without the columns whose values come out negative, if none may be."""
    support = BandSupport(Columns.of(task.system.sensing), column, reach=2)
    value = support.solve(overlaps[None, column])[0]
    if task.groups.nonnegative and (value <= 0).any():
        return _fit_on(task, overlaps, column[value > 0])
    state = _State(support, value, float(norm(task.system.b)) ** 2 - float((overlaps[column] * value).sum()))
    if state.energy**2 > task.rounding:
        return state
    # Normal equations have lost digits that now count.
    residual = task.system.b - _measure(task, support, value[None])
    value = value + support.solve(_correlations(task, residual)[:, column])[0]
    return _State(support, value, float(norm(task.system.b - _measure(task, support, value[None]))) ** 2)


def _measure(task: FitTask, support: BandSupport, values: Array) -> Tensor:
    x = task.system.b.new_zeros(len(values), task.system.n)
    x.numpy()[:, support.column] = values
    return task.system.A(x)


def _correlations(task: FitTask, residuals: Tensor) -> Array:
    return task.system.A.adjoint(residuals).double().contiguous().numpy()


def _round(task: FitTask, overlaps: Array, state: _State, share: float) -> _State:
    """Make the best move in each stretch. If together they do not pay, try the better half of them."""
    from ._skyline import price

    support, value, n = state.support, state.value, task.system.n
    column, size = support.column, len(support.column)
    if np.diff(support.offset).max(initial=0) > _MOST_CROWDED:
        return state
    bar, inverse = _bar(task, state, share), support.inverse()
    gains, partner = np.empty((2, n)), np.empty(n, np.int64)
    precision = 1 / inverse[support.offset[1:] - 1]
    price(
        *support.columns[:5], column, support.offset, inverse, precision, value,
        _net(support, value, overlaps), INDEPENDENT, task.groups.nonnegative,
        gains, partner, *np.empty((2, size)),
    )  # fmt: skip
    enters = gains[0] - bar > gains[1]
    worth = np.where(enters, gains[0] - bar, gains[1])
    worth[column], partner[column] = bar - value**2 * precision, -1
    moves = support.columns.best_of_cells(worth, column, apart=True)
    room = max(0, min(capacity(task.system), int(task.rank) - 1) - size)
    moves = moves[np.argsort(-worth[moves], kind="stable")[:room]]
    while len(moves):
        leaving = column[partner[moves[~enters[moves] & (partner[moves] >= 0)]]]
        trial = _fit_on(task, overlaps, np.setdiff1d(np.setxor1d(column, moves), leaving))
        if trial.energy + bar * (len(trial.value) - size) < state.energy:
            return trial
        moves = moves[: len(moves) // 2]
    return state


def _measured(task: FitTask, state: _State) -> Fit:
    system, (support, value, energy) = task.system, state
    variance, column = support.inverse()[support.offset[1:] - 1], torch.from_numpy(support.column[None])
    clearance = spare = torch.zeros_like(task.rank)
    if energy <= task.rounding**2 < (value**2 / variance).min(initial=np.inf):
        left = directions = probes(system.m, system.b.dtype, task.rounding, system.b.device)
        for _ in range(2):  # the second wins back what normal equations lose
            left = left - _measure(task, support, support.solve(_correlations(task, left)[:, support.column]))
        found = distances(system.A.adjoint(directions)[None], system.A.adjoint(left)[None])
        clearance, spare = clearance_and_spare(*found, Padded(column, column >= 0))
        clearance = clearance.clamp(max=1 / variance.max(initial=1))
    values, variances = (torch.from_numpy(field[None]).to(system.b.dtype) for field in (value, variance))
    return Fit(column, values, variances, torch.full_like(task.rank, energy), clearance, spare).resized(
        capacity(system)
    )
