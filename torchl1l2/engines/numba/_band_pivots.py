"""The pivots of `engines.torch` for a band, where each changes the support all along its length."""

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ...core.batching import take
from ..task import Outcome, Task
from ..torch import at_point, solve_with_torch, whitened_step
from ._band_support import Array, BandSupport, Columns


def solve_with_band(task: Task, x0: Tensor) -> Outcome:
    return solve_with_torch(task, x0, _take_pivots)


def _take_pivots(task: Task, x: Tensor, pivots: int, budget: Tensor, width: int) -> tuple[Tensor, Tensor]:
    found = [_pivots(take(task, slice(i, i + 1)), x[i : i + 1], int(most)) for i, most in enumerate(budget)]
    return torch.cat([x for x, _ in found]), torch.cat([shift for _, shift in found])


def _pivots(task: Task, x: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """For one problem. Vectors on the support are for unit columns."""
    model, columns, shift = task.model, Columns.of(task.system.sensing), task.model.lam * 0
    penalty, goal = model.penalty().expand(x.shape), task.tol * float(model.lam)
    for _ in range(most):
        residual, correlation, gradient, shift, pull = at_point(task, x)
        value, slopes, costs = (part[0].numpy().astype(np.float64) for part in (x, gradient, penalty))
        inside, slack = np.flatnonzero(value), (-slopes if model.nonnegative else abs(slopes)) - costs
        imbalance = slopes[inside] + np.copysign(costs[inside], value[inside]) - float(shift) * value[inside]
        slack[inside], slack[columns.lengths == 0] = 0, 0
        if max(slack.max(), abs(imbalance).max(initial=0)) <= goal and not model.beyond_ball(x):
            break
        column = np.union1d(inside, columns.best_of_cells(slack - goal, inside, apart=False))
        support, value, lengths = BandSupport(columns, column), value[column], columns.lengths[column]
        lengths = np.where(lengths > 0, lengths, 1.0)
        sign = np.sign(np.where(value != 0, value, -slopes[column]))
        of_fit, of_cost = correlation[0].numpy()[column], costs[column] * sign
        fraction, length = 1.0, 1.0
        if model.eps is not None or pull > 0:
            vectors = support.lower(np.stack([of_fit, of_cost - float(shift) * value, value]) / lengths)
            parts = torch.from_numpy(vectors).split(1)
            right, share, shift = whitened_step(task, parts, norm(x), shift, pull, residual)
            fraction = float(share)
            if model.damping is not None and shift == pull:  # as in `take_pivots`
                radial = (1 - model.damping) * shift * divide(dot(parts[2], right), norm(x)).square()
                length = 1 / (1 + float(divide(radial, fraction * dot(right, right))))
        slope = length * (of_fit + (of_cost - float(shift) * value) / fraction) / lengths
        moved = _minimum(support, value * lengths, sign, slope)
        x = torch.zeros_like(x)
        x.numpy()[0, column] = moved / lengths
    return x, shift.to(x.dtype)


def _minimum(support: BandSupport, x: Array, sign: Array, slope: Array) -> Array:
    """A point with these signs at which `slope . d + d^T G d / 2` is below 0, for the step d from x.

    All entries that change sign leave at once, which takes a few factorisations however long the band is.
    Should that go uphill, they leave in the order of Lawson and Hanson, which cannot.
    """
    for is_bold in (True, False):
        is_in, point = np.ones(len(x), bool), x
        while True:
            target = (x - support.solve((slope - support.times(x * ~is_in))[None])[0]) * is_in
            leaves = sign * target < 0
            if not leaves.any():
                break
            if not is_bold:
                reach = np.divide(point, point - target, out=np.full(len(x), np.inf), where=leaves)
                point, leaves = point + reach.min() * (target - point), reach <= reach.min()
            support.keep(is_in := is_in & ~leaves)
        if is_in.all() or ((target - x) * (2 * slope + support.times(target - x))).sum() < 0:
            break
        support.keep(np.ones(len(x), bool))
    return target
