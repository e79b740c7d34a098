"""Estimate the signal in each transform that may suit it, keep the best, and look for an exact answer."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from ..common.tensors import divide, norm
from ..core.batching import choose, concatenate, put, take
from ..operators import Gradient, Operator, UndecimatedWavelet
from ..operators.filterbank import cosines, splines
from .annealing import Prior, anneal
from .exact import can_search, search
from .frames import Frame, FramePrior, long_axes
from .problem import Estimate, Problem, Progress
from .schedule import Schedule, for_flat_signals, schedule_for
from .start import in_units, smooth_start
from .transform_prior import TransformPrior

# By the number of long axes: the candidates, each one or two frames that take turns. Haar's suits edges, and
# cosines suit texture. Recordings differ far more than images do, and are cheaper to try several frames on.
FRAMES: dict[int, list[list[Frame]]] = {
    1: [[splines(1, 5), splines(2, 4)], [splines(4, 3), (cosines(16),)], [(cosines(64),)]],
    2: [[splines(1, 2), (cosines(4),)]],
    3: [[splines(1, 2), (cosines(3),)]],
}
_FIRST_SHARE = 0.9  # of the progress bar; most signals need nothing after the first estimate


def reconstruct(problem: Problem, T: Operator | None, progress: Progress) -> Estimate:
    """`problem` may be in any units, and so is the result. `progress` counts problems."""
    parts = []
    for chunk in problem.system.chunks():
        part, unit, level = in_units(take(problem, chunk))
        schedule = schedule_for(part)
        found = _first_estimate(part, T, level, schedule, _scaled(progress, _FIRST_SHARE * len(unit)))
        found = _sharpened(part, Gradient(part.grid) if T is None else T, found, schedule)
        progress((1 - _FIRST_SHARE) * len(unit))
        parts.append(found._replace(x=found.x * unit, noise_variance=found.noise_variance * unit.square()))
    return concatenate(parts)


def _first_estimate(
    problem: Problem, T: Operator | None, level: Tensor, schedule: Schedule, progress: Progress
) -> Estimate:
    start, priors = smooth_start(problem, level), _priors(problem, T)
    best, *others = (
        anneal(problem, prior, start, schedule, _scaled(progress, 1 / len(priors))) for prior in priors
    )
    for other in others:
        best = choose(other.risk < best.risk, other, best)
    return best


def _priors(problem: Problem, T: Operator | None) -> list[Callable[[Problem], Prior]]:
    if T is None:
        return [partial(FramePrior, frames=frames) for frames in FRAMES[len(long_axes(problem))]]
    if type(T) is UndecimatedWavelet:
        return [partial(FramePrior, frames=[T.banks])]
    return [partial(TransformPrior, T=T)]


def _sharpened(problem: Problem, T: Operator, best: Estimate, schedule: Schedule) -> Estimate:
    """Where `T x` looks truly sparse, try for the exact signal, or else for a far stronger prior."""
    is_sparse = _sparsity(T, best.x) < problem.policy.sparse_share
    if can_search(T):
        best = _or_exact(problem, T, best, is_sparse | (problem.effort is not None))
    which = (is_sparse & ~best.exact).nonzero()[:, 0]
    if len(which) == 0 or type(T) is UndecimatedWavelet:
        return best
    problem, before = take(problem, which), take(best, which)
    schedule = for_flat_signals(problem, take(schedule, which))
    other = anneal(problem, partial(TransformPrior, T=T), before.x, schedule, lambda share: None)
    return put(best, which, choose(other.risk < before.risk, other, before))


def _sparsity(T: Operator, x: Tensor) -> Tensor:
    """The squared L1/L2 ratio of `T x`, which counts non-zeros of equal size, as a share of all."""
    coefficients = T(x)
    return divide(coefficients.abs().sum(-1, keepdim=True), norm(coefficients)).square() / T.shape[0]


def _or_exact(problem: Problem, T: Operator, best: Estimate, is_worth_it: Tensor) -> Estimate:
    if problem.noise_variance is None:
        may_be_exact = best.noise_variance < problem.policy.most_noise**2 * problem.gain
    else:
        may_be_exact = problem.noise_variance == 0
    for place in (may_be_exact & is_worth_it).nonzero()[:, 0].tolist():
        one = slice(place, place + 1)
        x = search(take(problem, one), T, best.x[one])
        if x is not None:
            best.x[one], best.exact[one], best.noise_variance[one] = x, True, 0
    return best


def _scaled(progress: Progress, factor: float) -> Progress:
    return lambda share: progress(share * factor)
