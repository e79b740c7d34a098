"""Entering and dropping the columns of a fit, within its pool."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tensors import squared
from ...core.groups import Groups
from ..fit import INDEPENDENT
from ._pool import PoolFit

_RESOLUTION = 100  # in machine epsilons, the least squared distance that stands clear of a factor's ridge

_Pick = Callable[[Tensor, Tensor, Tensor], int | None]


def least_distance(dtype: torch.dtype) -> float:
    """The squared distance from the span that a column needs to enter."""
    return max(INDEPENDENT, _RESOLUTION * torch.finfo(dtype).eps)


def entered(fit: PoolFit, groups: Groups, offered: Tensor, bar: float, most: int) -> PoolFit:
    """With those of the `offered` places that gain more than `bar`, the best first."""
    pool, least = fit.pool, least_distance(fit.value.dtype)
    inside = fit.whitener @ pool.gram[fit.places.unsqueeze(-1), offered]
    gram = pool.gram[offered.unsqueeze(-1), offered] - inside.mH @ inside

    def most_useful(correlation: Tensor, distance: Tensor, is_open: Tensor) -> int | None:
        gain, place = torch.where(is_open & (distance > least), groups.energy(correlation) / distance, 0).max(
            0
        )
        return int(place) if float(gain) > bar else None

    chosen, _ = _eliminate(
        gram, fit.correlation[pool.column[offered]] * pool.scale[offered], most_useful, most
    )
    return (
        fit.on(torch.cat([fit.places, offered[chosen]]), pad(fit.value, (0, len(chosen)))) if chosen else fit
    )


def pruned(fit: PoolFit, groups: Groups, bar: float) -> PoolFit:
    """Without the columns that gain no more than `bar`, or are negative where none may be."""

    def least_useful(value: Tensor, variance: Tensor, is_open: Tensor) -> int | None:
        loss = squared(value) / variance * (value.sign() if groups.nonnegative else 1)
        least, place = torch.where(is_open & (variance > 0), loss, torch.inf).min(0)
        return int(place) if float(least) <= bar else None

    while size := len(fit.places):
        dropped, value = _eliminate(fit.whitener.mH @ fit.whitener, fit.value, least_useful, size)
        if not dropped:
            break
        kept = sorted(set(range(size)) - set(dropped))
        fit = fit.on(fit.places[kept], value[kept])
    return fit


def _eliminate(matrix: Tensor, vector: Tensor, pick: _Pick, most: int) -> tuple[list[int], Tensor]:
    """Pivoted Cholesky elimination, of the places that `pick(vector, diagonal, not yet picked)` names.

    On a Gram matrix and correlations, a pivot enters a column. On its inverse and the values, it drops one.
    """
    rows, diagonal = matrix.new_empty(min(most, len(matrix)), len(matrix)), matrix.diagonal().real
    is_open, places = torch.ones_like(diagonal, dtype=torch.bool), list[int]()
    while len(places) < len(rows) and (place := pick(vector, diagonal, is_open)) is not None:
        earlier, per_pivot = rows[: len(places)], diagonal[place].rsqrt()
        rows[len(places)] = row = (matrix[place].conj() - earlier.mT @ earlier[:, place].conj()) * per_pivot
        vector, diagonal = vector - row * (vector[place] * per_pivot), diagonal - squared(row)
        is_open[place] = False
        places.append(place)
    return places, vector
