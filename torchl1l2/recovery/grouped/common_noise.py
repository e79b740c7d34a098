"""Noise that is correlated between channels looks like a shared signal, unless groups pay more for it."""

import torch
from torch import Tensor

from ...common.tensors import divide, norm
from ...core.batching import put, take
from .fits import GroupFit
from .search import descend
from .selection import fits_to_rounding
from .sets import Sets


def repriced(sets: Sets, fit: GroupFit) -> tuple[GroupFit, Tensor]:
    """The fit at the prices that such noise calls for, and the sets that have it.

    A fit that has taken the noise for signal leaves no trace of it. So the prices start at those of a single
    channel, and come down as far as the residual allows.
    """
    task, has_it = sets.task, torch.zeros_like(fit.chosen[:, :1])
    if sets.b.shape[1] == 1 or task.wants_terms:
        return fit, has_it
    highest = task.prices([1])
    is_doubtful = (fit.margin < (highest / sets.price).amax(-1, keepdim=True)) & ~fits_to_rounding(sets, fit)
    which = is_doubtful.nonzero()[:, 0]
    price, trial = highest.expand(len(which), -1), take(fit, which)
    for _ in range(task.policy.repricings):
        if len(which) == 0:
            return fit, has_it
        some = take(sets, which)._replace(price=price)
        trial = descend(some, trial.chosen)
        channels, is_common = _independent_channels(some, trial)
        kept = is_common.nonzero()[:, 0]
        which, trial, price = which[kept], take(trial, kept), task.prices(channels[kept, 0].tolist())
    return put(fit, which, trial), has_it.index_fill(0, which, True)


def _independent_channels(sets: Sets, fit: GroupFit) -> tuple[Tensor, Tensor]:
    """How many would give a sum of squares the spread that these do, and whether that is really fewer."""
    residual, has_noise = sets.b - sets.measure(fit.x), fit.energy > sets.rounding**2
    units, count = divide(residual, norm(residual)) * has_noise, has_noise.sum(1).to(fit.energy.dtype)
    overlaps = units @ units.mH if units.shape[1] < units.shape[2] else units.mH @ units
    spare, pairs = sets.mean(sets.rank - sets.totals(fit.chosen)[0], fit.chosen), count * (count - 1)
    excess = norm(overlaps.flatten(1)).square() - count - pairs / spare
    deviation = (4 / sets.task.groups.freedom * pairs).sqrt() / spare
    is_common = (pairs > 0) & (excess > sets.task.policy.common_deviations * deviation)
    return (count.square() / (count + excess)).clamp(min=1), is_common
