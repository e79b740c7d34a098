"""Stepwise least squares without a matrix, for supports too ill-conditioned for conjugate gradients.

Each round ranks all columns by what they would gain, and fetches the best few that are unlike one another.
It enters the useful ones, regroups the clusters that this makes, and prunes.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tensors import divide, norm, seeded_normal, squared
from ...core.batching import concatenate, take
from ...core.linalg import Padded
from ...core.probing import batches
from ..fit import Fit, FitTask, capacity
from ._clusters import regrouped
from ._moves import entered, least_distance, pruned
from ._pool import PoolFit
from ._span import clearance_and_spare, distances

_DIRECTIONS = 12  # give each column's distance from the span to 20%, which is enough for a shortlist
_COHERENT = 0.8  # a squared cosine along those directions that incoherent columns reach once in 30,000 times
_BLOCKS = 32, 512  # new columns in a round: as many as are fitted, but enough to repay the directions
_STRETCHES = 3  # for each of them
# Of the threshold. While much of b is unexplained, true columns look weak: if they need half of it to enter,
# spikes of about one size are missed. If they stay at a quarter, a search that fails takes 50 times as long.
_ENTERS, _STAYS = 0.25, 0.5
_SEED_PRICE = 0.01  # seeds may help only together
_SPARE_COLUMNS = 1536  # that the pool may keep beside those in use, to save fetching them again
# A round is slow unless it brings the least ||r||^2 below the first share, or the size above the second. An
# exact fit is reached with hardly any such rounds, while a signal that is not sparse soon has nothing else.
_PROGRESS, _GROWTH = 0.3, 1.15
_SLOW_ROUNDS = 5
_STUCK = 0.9  # a round that leaves this share makes the next one search its clusters thoroughly
_NOISE = 1e-8  # a squared residual above this, which two such rounds leave, is noise and no imitation
_MOST_ROUNDS = 60  # at a factor of 3 a round, enough to go from 1 to rounding in 64 bits


def fit_by_working_set(task: FitTask, seeds: Tensor, largest: int) -> Fit:
    """Fits of at most `largest` columns, which start from the useful ones among `seeds`, `(count, width)`."""
    task = task._replace(system=task.system.with_unit_columns())
    system = task.system
    directions = seeded_normal((_DIRECTIONS, system.m), 0, system.b.dtype, system.b.device)
    whole = torch.cat([system.A.adjoint(some) for some in batches(directions, system.A)])
    fits = [_fit(take(task, slice(i, i + 1)), row[row >= 0], whole, largest) for i, row in enumerate(seeds)]
    return concatenate(fits)


def _fit(task: FitTask, seeds: Tensor, whole: Tensor, largest: int) -> Fit:
    groups = task.groups
    best = fit = PoolFit.empty(task.system)
    if len(seeds):
        fit, offered = fit.offering(seeds)
        fit = entered(fit, groups, offered, _bar(task, fit, _SEED_PRICE), largest)
    least, most, slow, is_stuck = best.energy, 0, 0, False
    for _ in range(_MOST_ROUNDS):
        if len(fit.pool.column) > len(fit.places) + _SPARE_COLUMNS:
            fit = fit.alone()
        neighbours = fit.pool.neighbours[fit.places[-_BLOCKS[1] :]].flatten()  # of the latest to enter
        fit, offered = fit.offering(torch.cat([_candidates(task, fit, whole), neighbours]))
        fit = entered(fit, groups, offered, _bar(task, fit, _ENTERS), largest - len(fit.places))
        fit = regrouped(fit, groups, _bar(task, fit, 1.0), thorough=is_stuck)
        fit = pruned(fit, groups, _bar(task, fit, _STAYS))
        best, size = fit.alone() if _cost(task, fit) < _cost(task, best) else best, len(fit.places)
        slow += fit.energy > _PROGRESS * least and size <= _GROWTH * most
        was_stuck, is_stuck = is_stuck, fit.energy > _STUCK * least and size <= _GROWTH * most
        if fit.energy <= task.rounding**2 or slow == _SLOW_ROUNDS or size == largest:
            break
        if was_stuck and is_stuck and least > _NOISE:
            break
        least, most = min(least, fit.energy), max(most, size)
    return _measured(task, pruned(best, groups, _bar(task, best, 1.0)), whole)


def _cost(task: FitTask, fit: PoolFit) -> float:
    energy = torch.full_like(task.rank, fit.energy)
    return float(task.cost(energy, torch.full_like(energy, len(fit.places))))


def _bar(task: FitTask, fit: PoolFit, share: float) -> float:
    """What a column must gain, for this share of the threshold."""
    energy = torch.full_like(task.rank, fit.energy)
    variance = task.noise_variance(energy, torch.full_like(energy, len(fit.places)))
    return max(share * task.threshold * float(variance), task.rounding**2)


def _candidates(task: FitTask, fit: PoolFit, whole: Tensor) -> Tensor:
    """The columns that promise most, but for those that would add what a better one adds."""
    n, count = task.system.n, min(max(len(fit.places), _BLOCKS[0]), _BLOCKS[1])
    outside = fit.outside(whole)
    distance, present = distances(whole, outside)
    gain = divide(task.groups.energy(fit.correlation), squared(outside).sum(0))
    gain = (gain * (present & (distance > least_distance(gain.dtype)))).index_fill_(0, fit.column, 0)

    # The neighbours of one column can fill any shortlist, so each stretch of the signal sends its best too.
    width = math.ceil(n / (_STRETCHES * count))
    local = pad(gain, (0, -n % width)).view(-1, width).argmax(-1) + torch.arange(
        0, n, width, device=gain.device
    )
    listed = torch.zeros_like(gain).index_fill_(0, torch.cat([local, gain.topk(min(n, count)).indices]), 1)
    ranked, shortlist = (gain * listed).topk(min(n, len(local) + count))
    shortlist = shortlist[ranked > 0]
    sketch = outside[:, shortlist].mT
    sketch = divide(sketch, norm(sketch))
    is_first = ~(squared(sketch @ sketch.mH) > _COHERENT).tril(-1).any(-1)
    return shortlist[is_first][:count]


def _measured(task: FitTask, fit: PoolFit, whole: Tensor) -> Fit:
    """The fit, for columns as long as `Sensing.column_scale` makes them."""
    variance = squared(fit.whitener).sum(0)
    clearance = spare = torch.zeros_like(task.rank)
    if fit.energy <= task.rounding**2 and len(variance):
        outside = fit.outside(fit.outside(whole))  # twice, to win back what normal equations lose
        support = Padded(fit.column.unsqueeze(0), (variance > 0).unsqueeze(0))
        clearance, spare = clearance_and_spare(*distances(whole[None], outside[None]), support)
        clearance = clearance.minimum(1 / variance.amax())
    value, variance = fit.value * fit.scale, variance * fit.scale.square()
    energy = torch.full_like(task.rank, fit.energy)
    found = Fit(fit.column[None], value[None], variance[None], energy, clearance, spare)
    return found.resized(capacity(task.system))
