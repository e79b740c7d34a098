"""Estimate the signal in each transform that may suit it, keep the best, and look for an exact answer."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..common.tensors import divide, norm
from ..core.batching import choose, concatenate, put, take
from ..operators import Gradient, Operator, UndecimatedWavelet
from ..operators.filterbank import cosines, splines
from .annealing import Prior, anneal
from .exact import can_search, search
from .frames import Frame, FramePrior, long_axes
from .problem import Estimate, Problem, Progress, mean_square
from .start import in_units, smooth_start
from .transform_prior import TransformPrior

# By the number of long axes: the candidates, each a cycle of frames. Haar's suits edges, and cosines texture.
FRAMES: dict[int, list[list[Frame]]] = {
    1: [[splines(1, 5), splines(2, 4)]],
    2: [[splines(1, 2), (cosines(4),)]],
    3: [[splines(1, 2), (cosines(3),)]],
}


def reconstruct(problem: Problem, T: Operator | None, progress: Progress) -> Estimate:
    """`problem` may be in any units, and so is the result. `progress` counts problems."""
    parts = []
    for chunk in problem.system.chunks():
        part, unit, level = in_units(take(problem, chunk))
        found = _reconstruct(part, T, level, lambda share, count=len(unit): progress(share * count))
        parts.append(found._replace(x=found.x * unit, noise_variance=found.noise_variance * unit.square()))
    return concatenate(parts)


def _reconstruct(problem: Problem, T: Operator | None, level: Tensor, progress: Progress) -> Estimate:
    start, priors = smooth_start(problem, level), _priors(problem, T)
    best, *others = (anneal(problem, prior, start, lambda share: progress(share / len(priors))) for prior in priors)
    for other in others:
        best = choose(other.risk < best.risk, other, best)
    is_sparse = torch.ones_like(best.exact)
    if T is None or isinstance(T, Gradient):
        gradient = Gradient(problem.grid)
        is_sparse = _edge_share(gradient, best.x) < problem.policy.most_edges
        which = is_sparse.nonzero()[:, 0]
        if T is None and len(which):
            prior, before = partial(TransformPrior, T=gradient), take(best, which)
            other = anneal(take(problem, which), prior, before.x, lambda share: None)
            best = put(best, which, choose(other.risk < before.risk, other, before))
        T = gradient
    return _or_exact(problem, T, best, is_sparse) if can_search(T) else best


def _priors(problem: Problem, T: Operator | None) -> list[Callable[[Problem], Prior]]:
    if T is None:
        return [partial(FramePrior, frames=frames) for frames in FRAMES[len(long_axes(problem))]]
    if type(T) is UndecimatedWavelet:
        return [partial(FramePrior, frames=[T.banks])]
    return [partial(TransformPrior, T=T)]


def _edge_share(gradient: Gradient, x: Tensor) -> Tensor:
    """The squared L1/L2 ratio, which counts non-zeros of equal size, over the number of differences."""
    differences = gradient(x)
    return divide(differences.abs().sum(-1, keepdim=True), norm(differences)).square() / gradient.shape[0]


def _or_exact(problem: Problem, T: Operator, best: Estimate, is_sparse: Tensor) -> Estimate:
    if problem.noise_variance is None:
        may_be_exact = best.noise_variance < problem.policy.most_noise**2 * problem.gain
    else:
        may_be_exact = problem.noise_variance == 0
    for place in (may_be_exact & (is_sparse | (problem.effort is not None))).nonzero()[:, 0].tolist():
        one = slice(place, place + 1)
        x, is_exact = search(take(problem, one), T, best.x[one])
        if is_exact:
            best.x[one], best.exact[one], best.noise_variance[one] = x, True, 0
    return best
