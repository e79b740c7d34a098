"""The pivots of `engines.torch` for a band, where each changes the support all along its length."""

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import divide, dot, norm
from ...core.batching import take
from ...core.model import ROUNDING_UNITS
from ..published import MEMORY
from ..task import Outcome, Task
from ..torch import at_point, solve_with_torch, whitened_step
from ._band_support import Array, BandSupport, Columns

# Entries, of which one may leave at a time. With all at once, smooth kernels take 30 times the pivots.
_NEIGHBOURHOOD = 17


def solve_with_band(task: Task, x0: Tensor) -> Outcome:
    return solve_with_torch(task, x0, _take_pivots)


def _take_pivots(task: Task, x: Tensor, pivots: int, budget: Tensor, width: int) -> tuple[Tensor, Tensor]:
    found = [_pivots(take(task, slice(i, i + 1)), x[i : i + 1], int(most)) for i, most in enumerate(budget)]
    return torch.cat([x for x, _ in found]), torch.cat([shift for _, shift in found])


def _pivots(task: Task, x: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """For one problem. A bold pivot that ends above the last few is redone up to the first sign change."""
    model, rounding = task.model, 1 + ROUNDING_UNITS * torch.finfo(x.dtype).eps
    recent, is_bold, shift = deque[_Point](maxlen=MEMORY["ppga-nl"] + 1), False, model.lam
    for number in range(most + 1):
        point = _Point.at(task, x)
        is_bold = not (is_bold and point.merit > rounding * max(earlier.merit for earlier in recent))
        if is_bold:
            recent.append(point)
        point = recent[-1]
        x, shift = point.x, shift if number else point.shift
        if number == most or (len(point.entering) == 0 and point.is_balanced and not model.beyond_ball(x)):
            break
        x, shift = _pivot(task, point, is_bold)
    return x, shift


class _Point(NamedTuple):
    x: Tensor
    residual: Tensor
    correlation: Array
    shift: Tensor
    pull: Tensor
    merit: float  # the objective, continued beyond the ball as in `_descent.py`
    entering: Array
    is_balanced: bool  # on its support

    @staticmethod
    def at(task: Task, x: Tensor) -> "_Point":
        model, columns, goal = task.model, Columns.of(task.system.sensing), task.tol * float(task.model.lam)
        residual, correlation, gradient, shift, pull = at_point(task, x)
        value, slopes, costs = (
            part[0].double().numpy() for part in (x, gradient, model.penalty().expand(x.shape))
        )
        inside, slack = np.flatnonzero(value), (-slopes if model.nonnegative else abs(slopes)) - costs
        imbalance = slopes[inside] + np.copysign(costs[inside], value[inside]) - float(shift) * value[inside]
        slack[inside], slack[columns.lengths == 0] = 0, 0
        _, damping, radius = model.filled_in()
        merit = float(model.numerator(x, model.excess(residual)) / norm(x).clamp(max=radius) ** damping)
        entering = columns.best_of_cells(slack - goal, inside, apart=False)
        is_balanced = abs(imbalance).max(initial=0) <= goal
        return _Point(x, residual, correlation[0].double().numpy(), shift, pull, merit, entering, is_balanced)


def _pivot(task: Task, point: _Point, is_bold: bool) -> tuple[Tensor, Tensor]:
    """A bold one drops the first entry to change sign in each neighbourhood, again and again."""
    from scipy.ndimage import minimum_filter1d

    columns, value = Columns.of(task.system.sensing), point.x[0].double().numpy()
    column = np.union1d(np.flatnonzero(value), point.entering)
    support, is_in = BandSupport(columns, column), np.ones(len(column), bool)
    lengths = np.where(columns.lengths[column] > 0, columns.lengths[column], 1.0)
    value, correlation = value[column], point.correlation[column]
    sign = np.sign(np.where(value != 0, value, -correlation))
    cost = task.model.penalty().expand(point.x.shape)[0].double().numpy()[column] * sign
    vectors, start, slope = np.stack([correlation, cost, value]) / lengths, value * lengths, None
    while True:
        if slope is None or not start[~is_in].any():
            slope, shift = _slope(task, point, support, vectors)
        moved = (start - support.solve((slope - support.times(start * ~is_in))[None])[0]) * is_in
        reach = np.divide(start, start - moved, out=np.full(len(start), np.inf), where=sign * moved < 0)
        leaves = (
            (reach == minimum_filter1d(reach, _NEIGHBOURHOOD)) & (reach < np.inf) if is_bold else reach == 0
        )
        if not leaves.any():
            break
        support.keep(is_in := is_in & ~leaves)
    share, x = reach.min(initial=1), torch.zeros_like(point.x)
    x.numpy()[0, column] = (start + share * (moved - start)) * (reach > share) / lengths
    return x, shift.to(x.dtype)


def _slope(task: Task, point: _Point, support: BandSupport, vectors: Array) -> tuple[Array, Tensor]:
    """The local quadratic's, and its shift. `vectors` are the fit's slope, the penalty's, and x."""
    model, (of_fit, of_cost, size), shift = task.model, vectors, point.shift
    if model.eps is None and point.pull == 0:
        return of_fit + of_cost, shift
    parts = torch.from_numpy(support.lower(np.stack([of_fit, of_cost - float(shift) * size, size]))).split(1)
    right, fraction, shift = whitened_step(task, parts, norm(point.x), shift, point.pull, point.residual)
    slope = of_fit + (of_cost - float(shift) * size) / float(fraction)
    if model.damping is not None and shift == point.pull:  # as in `take_pivots`
        radial = (1 - model.damping) * shift * divide(dot(parts[2], right), norm(point.x)).square()
        slope /= 1 + float(divide(radial, fraction * dot(right, right)))
    return slope, shift
