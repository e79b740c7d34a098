"""A large A with alike columns is searched as a small matrix: that of its most promising groups."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.devices import anywhere
from ...common.tensors import divide, norm, squared
from ...core.batching import concatenate, take
from .fits import GroupFit
from .search import better_of, descend, search
from .selection import fits_to_rounding
from .sets import Sets


def on_working_sets(sets: Sets, fit: GroupFit, estimate: Tensor) -> GroupFit:
    """One set at a time, as each has columns of its own."""
    fits = []
    for one in map(slice, range(len(estimate)), range(1, len(estimate) + 1)):
        own, best = take(sets, one), take(fit, one)
        for _ in range(sets.task.policy.working_rounds):
            if not fits_to_rounding(own, best) or best.margin < own.task.ungrouped.policy.weak_margin:
                best = better_of(best, _on_working_set(own, best, _promising(own, best, estimate[one])))
        fits.append(best)
    return concatenate(fits)


def _promising(sets: Sets, fit: GroupFit, estimate: Tensor) -> Tensor:
    """The groups that rank best by the fit, by the estimate or by the residual, `(groups,)`."""
    task, (m, n) = sets.task, (sets.sensing.m, sets.sensing.n)
    # `A^H A x` spreads each spike over the neighbours that it could be mistaken for.
    views = fit.x, estimate, sets.correlate(sets.b - sets.measure(fit.x)), sets.correlate(sets.measure(fit.x))
    scores = torch.cat([task.partition.sum(squared(view).sum(1)) / task.size for view in views])
    places = scores.argsort(descending=True, stable=True).argsort().masked_fill(scores == 0, n)
    order = places.amin(0).argsort(stable=True)
    width = min(task.policy.working_columns, task.policy.working_entries // m)
    return torch.zeros_like(fit.chosen[0]).scatter_(0, order, task.partition.size[order].cumsum(0) <= width)


def _on_working_set(sets: Sets, fit: GroupFit, kept: Tensor) -> GroupFit:
    column = sets.task.partition.spread(kept).nonzero()[:, 0]
    if len(column) == 0:  # every group is too large
        return fit
    columns = sets.sensing.columns(column.unsqueeze(0))
    scale = divide(torch.ones_like(norm(columns)), norm(columns))  # an operator's own lengths are estimates
    # In the coordinates of the columns' span, with one last row for the rest of b
    basis, matrix = anywhere(torch.linalg.qr, (columns * scale)[0].mT)
    inside = sets.b @ basis.conj()
    b, matrix = torch.cat([inside, norm(sets.b - inside @ basis.mT)], -1), pad(matrix, (0, 0, 0, 1))
    small = sets._replace(
        task=sets.task.restricted(kept), matrices=matrix[None, None], b=b, price=sets.price[:, kept]
    )
    found = search(small, descend(small, fit.chosen[:, kept]))
    x = torch.zeros_like(fit.x).index_copy_(-1, column, found.x * scale.mT)
    chosen = torch.zeros_like(fit.chosen).masked_scatter_(kept, found.chosen)
    return found._replace(chosen=chosen, x=x, toggled=torch.full_like(fit.toggled, torch.inf))
