"""Replacing clusters of coherent columns by the fewest that do as well.

Two close spikes that are both off by a place cannot be mended one at a time. More and more neighbours enter
instead, until they imitate the pair to rounding. So each cluster is taken out, and a beam search tries the
small subsets of the columns around it.
"""

import torch
from torch import Tensor

from ...common.devices import anywhere
from ...common.tensors import squared
from ...core.groups import Groups
from ...core.linalg import solve_triangular
from ._moves import least_distance
from ._pool import PoolFit

_CROWDED = 20.0  # times a lone column's variance; imitations reach it with their third column
_COUPLED = 0.3  # the squared correlation of a member's value with that of the most crowded column
_MEMBERS = 3, 14  # two may well be right; more imitate more spikes than the beam can find
_HOPS = 2, 4  # from neighbour to neighbour
_AROUND = 40  # columns that are tried
_BEAMS = 256, 4096  # a third of all pairs among those or, in a thorough search, of all triples
_RESOLUTION = 4096  # in machine epsilons of what a cluster explains: a smaller gain is rounding


def regrouped(fit: PoolFit, groups: Groups, price: float, *, thorough: bool) -> PoolFit:
    """With each cluster replaced by the subset that has the least `||r||^2 + price * size`."""
    clusters = _clusters(fit)
    if not clusters:
        return fit
    places = fit.places[torch.cat(clusters)]
    for _ in range(_HOPS[thorough]):
        fit, places = fit.offering(fit.pool.neighbours[places].flatten())
    pool = fit.pool
    kept, new = torch.ones_like(fit.places, dtype=torch.bool), []
    is_free = torch.ones_like(pool.column, dtype=torch.bool).index_fill_(0, fit.places, False)
    for members in clusters:
        places = fit.places[members]
        likeness = squared(pool.gram[places]).amax(0) * is_free.index_fill(0, places, True)
        likeness, around = likeness.topk(min(_AROUND, len(likeness)))
        around = around[likeness > 0]
        inside = fit.whitener @ pool.gram[fit.places.unsqueeze(-1), around]
        # The directions that only the members provide, and what the columns and b have along them
        directions, factor = anywhere(torch.linalg.qr, fit.whitener[:, members])
        along = directions.mH @ inside
        lost = solve_triangular(factor.mH, fit.value[members].unsqueeze(-1), upper=False)[:, 0]
        gram = pool.gram[around.unsqueeze(-1), around] - inside.mH @ inside + along.mH @ along
        correlation = fit.correlation[pool.column[around]] * pool.scale[around] + along.mH @ lost
        loss = float(squared(lost).sum())
        each = max(price, _RESOLUTION * torch.finfo(gram.dtype).eps * loss)
        subset, worth = best_subset(gram, correlation, groups, len(members), each, _BEAMS[thorough])
        if worth > loss - (len(members) - 0.5) * each:
            kept[members] = False
            is_free.index_fill_(0, around[subset], False)
            new.append(around[subset])
    if not new:
        return fit
    places = torch.cat([fit.places[kept], *new])
    return fit.on(places, fit.value.new_zeros(len(places)))


def _clusters(fit: PoolFit) -> list[Tensor]:
    variance, clusters = squared(fit.whitener).sum(0), []
    is_open = torch.ones_like(variance, dtype=torch.bool)
    while len(variance) and float((crowded := (variance * is_open).max(0)).values) > _CROWDED:
        covariance = fit.whitener.mH @ fit.whitener[:, crowded.indices]
        coupling = squared(covariance) / (variance * crowded.values) * is_open
        coupling, members = coupling.topk(min(_MEMBERS[1], len(coupling)))
        members = members[coupling > _COUPLED]
        is_open[members] = is_open[crowded.indices] = False
        if len(members) >= _MEMBERS[0]:
            clusters.append(members)
    return clusters


def best_subset(
    gram: Tensor, correlation: Tensor, groups: Groups, most: int, price: float, beam: int
) -> tuple[Tensor, float]:
    """The subset that a beam search finds worth most, and that worth: its gain less its price."""
    count, least = len(gram), least_distance(gram.dtype)
    subsets = torch.zeros(1, 0, dtype=torch.int64, device=gram.device)
    rows, distance, correlation = gram.new_zeros(1, 0, count), gram.diagonal().real[None], correlation[None]
    gain, best = distance.new_zeros(1, 1), (subsets[0], 0.0)
    for size in range(1, most + 1):
        is_open = (distance > least).scatter_(-1, subsets, False)
        gains = torch.where(is_open, gain + groups.energy(correlation) / distance, -1.0).flatten()
        gain, choice = gains.topk(min(size * beam, len(gains)))
        choice = choice[gain > 0]
        if len(choice) == 0:
            break
        grown = torch.cat([subsets[choice // count], (choice % count).unsqueeze(-1)], -1)
        # A subset turns up once for each order of its columns.
        keys, order = (2**grown).sum(-1).sort(stable=True)
        first = order[keys.diff(prepend=keys[:1] - 1) != 0].sort().values[:beam]
        subsets, gain, parent = grown[first], gain[first].unsqueeze(-1), choice[first] // count
        place, rows, distance, correlation = (
            subsets[:, -1:],
            rows[parent],
            distance[parent],
            correlation[parent],
        )
        per_pivot = distance.gather(-1, place).rsqrt()
        overlap = rows.take_along_dim(place.unsqueeze(-1), -1).conj()
        row = (gram[place[:, 0]].conj() - (overlap * rows).sum(1)) * per_pivot
        correlation = correlation - row * (correlation.gather(-1, place) * per_pivot)
        rows, distance = torch.cat([rows, row.unsqueeze(1)], 1), distance - squared(row)
        worth = float(gain[0]) - size * price
        if worth <= best[1]:
            break
        best = subsets[0], worth
    return best
