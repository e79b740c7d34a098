"""Stepwise least squares without a matrix, for supports too ill-conditioned for conjugate gradients.

Only the Gram matrix of a working set of columns is held. Each round ranks all columns by what they would gain,
fetches the best few that are unlike one another, enters them one by one, and prunes what they made needless.
A round costs two products for each column fetched, and a few dozen more, whatever the size of A.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tensors import divide, norm, seeded_normal, squared
from ...core.batching import concatenate, take
from ...core.linalg import Padded, cholesky, solve_triangular
from ...core.probing import batches
from ..fit import INDEPENDENT, Fit, FitTask, capacity
from ._span import clearance_and_spare, distances

_DIRECTIONS = 12  # give each column's distance from the span to 20%, which is enough for a shortlist
_ALIKE = 0.8  # a squared cosine along those directions that unlike columns reach once in 30,000 times
_BLOCKS = 32, 512  # columns fetched in a round: as many as are fitted, but enough to repay the directions
_POOL = 3  # columns ranked for each that is fetched
_RESOLUTION = 1000  # in machine epsilons, the squared distance from the span that stands clear of the ridge
# Of the threshold. While much of b is unexplained, true columns look weak; and a pair may help where neither
# would alone, so columns enter more easily than they stay.
_ENTERS, _STAYS = 0.1, 0.3
_PROGRESS = 0.8  # a round counts as idle unless it brings the least ||r||^2 so far below this share
_IDLE_ROUNDS = 3
_MOST_ROUNDS = 60  # at a factor of 3 a round, enough to go from 1 to rounding in 64 bits


class _Set(NamedTuple):
    """Columns of one problem's A, which are held at exactly unit length."""

    column: Tensor
    scale: Tensor  # one over each length
    gram: Tensor
    value: Tensor

    def only(self, places: Tensor) -> "_Set":
        return _Set(self.column[places], self.scale[places], self.gram[places][:, places], self.value[places])


class _Fitted(NamedTuple):
    """A set whose values are the least-squares fit."""

    set: _Set
    whitener: Tensor  # the inverse of the Gram matrix's Cholesky factor
    residual: Tensor  # b - Ax, (1, m)
    energy: float


def fit_by_working_set(task: FitTask, seeds: Tensor, largest: int) -> Fit:
    """Fits of at most `largest` columns, which start from the useful ones among `seeds`, `(count, width)`."""
    task = task._replace(system=task.system.with_unit_columns())
    system = task.system
    directions = seeded_normal((_DIRECTIONS, system.m), 0, system.b.dtype, system.b.device)
    whole = torch.cat([system.A.adjoint(some) for some in batches(directions, system.A)])
    largest = min(largest, capacity(system))
    fits = [_fit(take(task, slice(i, i + 1)), row[row >= 0], whole, largest) for i, row in enumerate(seeds)]
    return concatenate(fits)


def _fit(task: FitTask, seeds: Tensor, whole: Tensor, largest: int) -> Fit:
    b = task.system.b
    empty = _Set(seeds[:0], b.real.new_zeros(0), b.new_zeros(0, 0), b.new_zeros(0))
    fitted = _Fitted(empty, empty.gram, b, float(norm(b)) ** 2)
    best, least, idle = fitted, fitted.energy, 0
    for number in range(_MOST_ROUNDS):
        if number or len(seeds) == 0:
            seeds = _candidates(task, fitted, whole)
        if len(seeds) == 0:
            break
        fitted = _pruned(task, _grown(task, fitted, seeds, largest), _STAYS)
        print(number, len(seeds), len(fitted.set.column), fitted.energy) if DEBUG else None
        idle, least = (0 if fitted.energy < _PROGRESS * least else idle + 1), min(least, fitted.energy)
        best = fitted if _cost(task, fitted) < _cost(task, best) else best
        if fitted.energy <= task.rounding**2 or idle == _IDLE_ROUNDS:
            break
    return _measured(task, _pruned(task, best, 1.0), whole)


DEBUG = False


def _cost(task: FitTask, fitted: _Fitted) -> float:
    energy = torch.full_like(task.rank, fitted.energy)
    return float(task.cost(energy, torch.full_like(energy, len(fitted.set.column))))


def _bar(task: FitTask, fitted: _Fitted, share: float) -> float:
    """What a column must gain, for this share of the threshold."""
    energy = torch.full_like(task.rank, fitted.energy)
    variance = task.noise_variance(energy, torch.full_like(energy, len(fitted.set.column)))
    return max(share * task.threshold * float(variance), task.rounding**2)


def _measure(task: FitTask, columns: _Set, values: Tensor) -> Tensor:
    signals = values.new_zeros(len(values), task.system.n)
    return task.system.A(signals.index_copy_(1, columns.column, values * columns.scale))


def _on(columns: _Set, correlations: Tensor) -> Tensor:
    return correlations[:, columns.column] * columns.scale


def _solve(whitener: Tensor, right: Tensor) -> Tensor:
    return right @ whitener.mT @ whitener.conj()


def _refitted(task: FitTask, columns: _Set) -> _Fitted:
    """Normal equations lose half the digits, which steps from the true residual win back."""
    system, size = task.system, len(columns.column)
    if size == 0:
        return _Fitted(columns, columns.gram, system.b, float(norm(system.b)) ** 2)
    factor = cholesky(columns.gram.unsqueeze(0), (columns.scale > 0).unsqueeze(0))[0]
    identity = torch.eye(size, dtype=factor.dtype, device=factor.device)
    whitener, value = solve_triangular(factor, identity, upper=False), columns.value.unsqueeze(0)
    residual, before = system.b - _measure(task, columns, value), math.inf
    while (energy := float(norm(residual)) ** 2) < before / 2:
        value = value + _solve(whitener, _on(columns, system.A.adjoint(residual)))
        residual, before = system.b - _measure(task, columns, value), energy
    return _Fitted(columns._replace(value=value[0]), whitener, residual, energy)


def _outside(task: FitTask, fitted: _Fitted, images: Tensor) -> Tensor:
    """From `A^H` of some vectors, to `A^H` of their parts outside the span."""
    A, columns = task.system.A, fitted.set
    if len(columns.column) == 0:
        return images
    values = _solve(fitted.whitener, _on(columns, images))
    return images - torch.cat([A.adjoint(_measure(task, columns, some)) for some in batches(values, A)])


def _independent(like: Tensor) -> float:
    return max(INDEPENDENT, _RESOLUTION * torch.finfo(like.dtype).eps)


def _candidates(task: FitTask, fitted: _Fitted, whole: Tensor) -> Tensor:
    """The columns that promise most, but for those that would add what a better one adds."""
    n, count = task.system.n, min(max(len(fitted.set.column), _BLOCKS[0]), _BLOCKS[1])
    outside = _outside(task, fitted, whole)
    distance, present = distances(whole, outside)
    gain = divide(task.groups.energy(task.system.A.adjoint(fitted.residual))[0], squared(outside).sum(0))
    gain = (gain * (present & (distance > _independent(gain)))).index_fill_(0, fitted.set.column, 0)

    # The neighbours of one column can fill any shortlist, so each stretch of the signal sends its best too.
    width = math.ceil(n / (_POOL * count))
    stretches = pad(gain, (0, -n % width)).view(-1, width)
    local = stretches.argmax(-1) + torch.arange(0, n, width, device=gain.device)
    pooled = torch.zeros_like(gain).index_fill_(0, torch.cat([local, gain.topk(min(n, count)).indices]), 1)
    ranked, pool = (gain * pooled).topk(min(n, len(local) + count))
    pool = pool[ranked > 0]
    sketch = outside[:, pool].mT
    sketch = divide(sketch, norm(sketch))
    is_first = ~(squared(sketch @ sketch.mH) > _ALIKE).tril(-1).any(-1)
    return pool[is_first][:count]


def _extended(task: FitTask, columns: _Set, new: Tensor) -> _Set:
    system, size, column = task.system, len(columns.column), torch.cat([columns.column, new])
    parts = [system.A.adjoint(system.columns(some.unsqueeze(0))[0])[:, column] for some in batches(new, system.A)]
    overlaps = torch.cat(parts).mT
    lengths = overlaps[size:].diagonal().real.relu().sqrt()
    scale = torch.cat([columns.scale, divide(torch.ones_like(lengths), lengths)])
    overlaps = overlaps * scale.unsqueeze(-1) * scale[size:]
    gram = torch.cat([torch.cat([columns.gram, overlaps[:size].mH]), overlaps], -1)
    return _Set(column, scale, gram, pad(columns.value, (0, len(new))))


def _grown(task: FitTask, fitted: _Fitted, new: Tensor, largest: int) -> _Fitted:
    size, wider = len(fitted.set.column), _extended(task, fitted.set, new)
    inside = fitted.whitener @ wider.gram[:size, size:]
    correlation = _on(wider, task.system.A.adjoint(fitted.residual))[0, size:]
    bar, independent = _bar(task, fitted, _ENTERS), _independent(wider.scale)
    left = fitted.energy

    def most_useful(correlation: Tensor, distance: Tensor, is_open: Tensor) -> int | None:
        nonlocal left
        is_open = is_open & (distance > independent)
        gain, place = torch.where(is_open, task.groups.energy(correlation) / distance, 0).max(0)
        enters = float(gain) > bar * max(left / fitted.energy, independent)
        left -= float(gain)
        return int(place) if enters else None

    entered, _ = _eliminate(wider.gram[size:, size:] - inside.mH @ inside, correlation, most_useful, largest - size)
    return _refitted(task, wider.only(new.new_tensor([*range(size), *(size + place for place in entered)])))


def _pruned(task: FitTask, fitted: _Fitted, share: float) -> _Fitted:
    """Without the columns that are negative where none may be, or fall short of this share of the threshold."""
    while size := len(fitted.set.column):
        bar = _bar(task, fitted, share)

        def least_useful(value: Tensor, variance: Tensor, is_open: Tensor, bar: float = bar) -> int | None:
            loss = squared(value) / variance * (value.sign() if task.groups.nonnegative else 1)
            least, place = torch.where(is_open & (variance > 0), loss, torch.inf).min(0)
            return int(place) if float(least) <= bar else None

        dropped, value = _eliminate(fitted.whitener.mH @ fitted.whitener, fitted.set.value, least_useful, size)
        if not dropped:
            break
        kept = fitted.set.column.new_tensor(sorted(set(range(size)) - set(dropped)))
        fitted = _refitted(task, fitted.set._replace(value=value).only(kept))
    return fitted


def _eliminate(
    matrix: Tensor, vector: Tensor, pick: Callable[[Tensor, Tensor, Tensor], int | None], most: int
) -> tuple[list[int], Tensor]:
    """Pivoted Cholesky elimination, of the places that `pick(vector, diagonal, not yet picked)` names.

    On a Gram matrix and correlations, a pivot enters a column. On its inverse and the values, it drops one.
    """
    rows, diagonal = matrix.new_empty(min(most, len(matrix)), len(matrix)), matrix.diagonal().real
    is_open, places = torch.ones_like(diagonal, dtype=torch.bool), list[int]()
    while len(places) < len(rows) and (place := pick(vector, diagonal, is_open)) is not None:
        earlier, per_pivot = rows[: len(places)], diagonal[place].rsqrt()
        rows[len(places)] = row = (matrix[:, place] - earlier[:, place].conj() @ earlier) * per_pivot
        vector, diagonal = vector - row * (vector[place] * per_pivot), diagonal - squared(row)
        is_open[place] = False
        places.append(place)
    return places, vector


def _measured(task: FitTask, fitted: _Fitted, whole: Tensor) -> Fit:
    """The fit, for columns as long as `Sensing.column_scale` makes them."""
    columns, variance = fitted.set, squared(fitted.whitener).sum(0)
    clearance = spare = torch.zeros_like(task.rank)
    if fitted.energy <= task.rounding**2 and len(variance):
        outside = _outside(task, fitted, _outside(task, fitted, whole))  # twice, as for a refit
        support = Padded(columns.column.unsqueeze(0), (variance > 0).unsqueeze(0))
        clearance, spare = clearance_and_spare(*distances(whole[None], outside[None]), support)
        clearance = clearance.minimum(1 / variance.amax())
    fields = (columns.column, columns.value * columns.scale, variance * columns.scale.square())
    energy = torch.full_like(task.rank, fitted.energy)
    return Fit(*(field.unsqueeze(0) for field in fields), energy, clearance, spare).resized(capacity(task.system))
