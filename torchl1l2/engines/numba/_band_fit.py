"""Stepwise least squares on a band: columns enter, leave and trade places all along its length at once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import norm
from ...core.batching import concatenate, take
from ...core.linalg import Padded
from ..fit import INDEPENDENT, Fit, FitTask, capacity, probes
from ..torch import clearance_and_spare, distances
from ._band_support import Array, BandSupport, Columns

# Of the threshold, in turn. While much of b is unexplained, true columns look weak.
_SHARES = 0.25, 1.0
_MOST_ROUNDS = 100  # at each; a stretch of the band gains a column in about every other
_MOST_CROWDED = 256  # columns within two widths, beyond which a fit is not sparse, and too dear to go on with


class _State(NamedTuple):
    """A least-squares fit on unit columns."""

    support: BandSupport
    value: Array
    residual: Tensor  # b - Ax
    energy: float


def fit_with_band(task: FitTask, seeds: Tensor, patience: float) -> Fit:
    task = task._replace(system=task.system.with_unit_columns())
    pairs = ((take(task, slice(i, i + 1)), row[row >= 0].numpy()) for i, row in enumerate(seeds))
    return concatenate([_fit(*pair, grows=patience >= 0) for pair in pairs])


def _fit(task: FitTask, seeds: Array, grows: bool) -> Fit:
    overlaps = task.system.A.adjoint(task.system.b)[0].numpy()
    state = _fit_on(task, overlaps, np.unique(seeds))
    for share in _SHARES if grows else ():
        for _ in range(_MOST_ROUNDS):
            state, before = _round(task, overlaps, state, share), state
            if state is before:
                break
    return _measured(task, state)


def _fit_on(task: FitTask, overlaps: Array, column: Array) -> _State:
    """Without the columns whose values come out negative, if none may be."""
    support = BandSupport(Columns.of(task.system.sensing), column, reach=2)
    value = support.solve(overlaps[None, column])[0]
    if task.groups.nonnegative and (value <= 0).any():
        return _fit_on(task, overlaps, column[value > 0])
    state = _at(task, support, value)
    if state.energy < INDEPENDENT + task.rounding:  # normal equations may have lost digits that now count
        state = _at(task, support, value + support.solve(_correlations(task, state.residual)[:, column])[0])
    return state


def _at(task: FitTask, support: BandSupport, value: Array) -> _State:
    residual = task.system.b - _measure(task, support, value[None])
    return _State(support, value, residual, float(norm(residual)) ** 2)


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
    variance = task.noise_variance(torch.full_like(task.rank, state.energy), torch.full_like(task.rank, size))
    bar, inverse = max(share * task.threshold * float(variance), task.rounding**2), support.inverse()
    gains, partner = np.empty((2, n)), np.empty(n, np.int64)
    price(
        *support.columns[:5], column, support.offset, inverse, value, _correlations(task, state.residual)[0],
        INDEPENDENT, task.groups.nonnegative, gains, partner, *np.empty((2, size)),
    )  # fmt: skip
    enters = gains[0] - bar > gains[1]
    worth = np.where(enters, gains[0] - bar, gains[1])
    worth[column], partner[column] = bar - value**2 / inverse[support.offset[1:] - 1], -1
    moves = support.columns.best_of_cells(worth, column, apart=True)
    moves = moves[np.argsort(-worth[moves], kind="stable")][
        : max(0, min(capacity(task.system), int(task.rank) - 1) - size)
    ]
    while len(moves):
        leaving = column[partner[moves[~enters[moves] & (partner[moves] >= 0)]]]
        trial = _fit_on(task, overlaps, np.setdiff1d(np.setxor1d(column, moves), leaving))
        if trial.energy + bar * (len(trial.value) - size) < state.energy:
            return trial
        moves = moves[: len(moves) // 2]
    return state


def _measured(task: FitTask, state: _State) -> Fit:
    system, (support, value, _, energy) = task.system, state
    variance, column = support.inverse()[support.offset[1:] - 1], torch.from_numpy(support.column[None])
    clearance = spare = torch.zeros_like(task.rank)
    if energy <= task.rounding**2 < (value**2 / variance).min(initial=np.inf):
        left = directions = probes(system.m, system.b.dtype, task.rounding, system.b.device)
        for _ in range(2):  # the second wins back what normal equations lose
            left = left - _measure(task, support, support.solve(_correlations(task, left)[:, support.column]))
        found = distances(system.A.adjoint(directions)[None], system.A.adjoint(left)[None])
        clearance, spare = clearance_and_spare(*found, Padded(column, column >= 0))
        clearance = clearance.clamp(max=1 / variance.max(initial=1))
    fields = (torch.from_numpy(field[None]).to(system.b.dtype) for field in (value, variance))
    return Fit(column, *fields, torch.full_like(task.rank, energy), clearance, spare).resized(
        capacity(system)
    )
