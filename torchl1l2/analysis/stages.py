"""Estimate the signal in each transform that may suit it, keep the best, and look for an exact answer."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import divide, norm
from ..core.batching import choose, for_some, take
from ..core.driver import Progress, run, silent
from ..operators import Gradient, Operator, UndecimatedWavelet
from ..operators.filterbank import cosines, splines
from .annealing import Prior, anneal, risk_of_network
from .exact import can_search, search
from .frames import Frame, FramePrior, long_axes
from .iteration import ShapedStep
from .problem import Estimate, Problem, tiny
from .ringing import without_ringing
from .schedule import Schedule, for_flat_signals, for_second_opinion, for_spectra, schedule_for
from .spectra import LONGEST_FILTER, SpectrumPrior, window_size
from .start import in_units, smooth_start
from .transform_prior import TransformPrior

# By the number of long axes: the candidates, each one or two frames that take turns. Haar's suits edges, and
# cosines suit texture. Recordings differ far more than images do, and are cheaper to try several frames on.
FRAMES: dict[int, list[list[Frame]]] = {
    1: [[splines(1, 5), splines(2, 4)], [splines(4, 3), (cosines(16),)], [(cosines(LONGEST_FILTER),)]],
    2: [[splines(1, 2), (cosines(4),)]],
    3: [[splines(1, 2), (cosines(3),)]],
}
_FIRST_SHARE = 0.9  # of the progress bar; most signals need nothing after the first estimate


class _Best(NamedTuple):
    found: Estimate
    schedule: Schedule

    def concluded(self, problem: Problem) -> Estimate:
        return self.found


def reconstruct(problem: Problem, T: Operator | None, progress: Progress) -> Estimate:
    """`problem` may be in any units, and so is the result."""
    problem, unit = in_units(problem)
    stages = (
        partial(_estimated, T, _scaled(progress, _FIRST_SHARE)),
        partial(_sharper, T),
        partial(_unringing, T),
    )
    found = run(problem, stages, lambda _, found: found, _scaled(progress, 1 - _FIRST_SHARE))
    return found._replace(x=found.x * unit, noise_variance=found.noise_variance * unit.square())


def _estimated(T: Operator | None, progress: Progress, problem: Problem, _: None) -> tuple[_Best, Tensor]:
    schedule = schedule_for(problem)
    found = _first_estimate(problem, T, schedule, _scaled(progress, len(problem.system)))
    return _Best(found, schedule), found.exact


def _sharper(T: Operator | None, problem: Problem, best: _Best) -> tuple[_Best, Tensor]:
    found = _sharpened(problem, T, *best)
    return best._replace(found=found), found.exact


def _unringing(T: Operator | None, problem: Problem, best: _Best) -> tuple[_Best, Tensor]:
    def again(some: Problem, which: Tensor) -> Estimate:
        # A network's controller would make up for a noise level that the residual does not show.
        return _first_estimate(some._replace(network=None), T, take(best.schedule, which), silent)

    found = without_ringing(problem, best.found, again)
    return best._replace(found=found), torch.ones_like(found.exact)


def _first_estimate(problem: Problem, T: Operator | None, schedule: Schedule, progress: Progress) -> Estimate:
    start = smooth_start(problem, problem.level.expand(-1, problem.system.n))
    if problem.network is not None:
        # Its few layers cannot find coarse structure that A barely sees, which many cheap steps can.
        blind = problem, start, schedule
        start = for_some(schedule.is_blind, start, lambda *given: _in_windows(0, silent, *given).x, *blind)
        found = problem.network(problem, start)
        progress(1)
        return found
    if T is not None or len(long_axes(problem)) > 1:
        return _in_frames(problem, T, start, schedule, progress)
    rough = problem.box.project(start + ShapedStep(problem).move_from(start, 0 * problem.gain))
    sizes = window_size(problem, rough.detach())
    found = Estimate(start, problem.gain, problem.gain, sizes < 0, sizes < 0)
    for size in sizes.unique().tolist():
        told = _scaled(progress, float((sizes == size).float().mean()))
        found = for_some(sizes == size, found, partial(_in_windows, size, told), problem, start, schedule)
    return found


def _in_windows(
    size: int, progress: Progress, problem: Problem, start: Tensor, schedule: Schedule
) -> Estimate:
    """A size of 0 stands for the frames."""
    if size == 0:
        return _in_frames(problem, None, start, schedule, progress)
    return anneal(
        problem, partial(SpectrumPrior, size=size), start, for_spectra(problem, schedule, size), progress
    )


def _in_frames(
    problem: Problem, T: Operator | None, start: Tensor, schedule: Schedule, progress: Progress
) -> Estimate:
    priors = _priors(problem, T)
    found = [anneal(problem, prior, start, schedule, _scaled(progress, 1 / len(priors))) for prior in priors]
    if len(found) == 1:
        return found[0]
    # Risks from few measurements are rough, so candidates that come close are averaged.
    x, noise_variance, risk, *_ = (torch.stack(field) for field in zip(*found, strict=True))
    weights = (-problem.policy.risk_sharpness * risk.clamp(min=tiny(risk)).log()).softmax(0)
    return found[0]._replace(
        x=(weights * x).sum(0), noise_variance=(weights * noise_variance).sum(0), risk=risk.amin(0)
    )


def _priors(problem: Problem, T: Operator | None) -> list[Callable[[Problem], Prior]]:
    if T is None:
        return [partial(FramePrior, frames=frames) for frames in FRAMES[len(long_axes(problem))]]
    if type(T) is UndecimatedWavelet:
        return [partial(FramePrior, frames=[T.banks])]
    return [partial(TransformPrior, T=T)]


def sharp_transform(problem: Problem, given: Operator | None) -> Operator:
    """The one in which an exact signal is looked for."""
    return Gradient(problem.grid, axes=long_axes(problem)) if given is None else given


def _sharpened(problem: Problem, given: Operator | None, best: Estimate, schedule: Schedule) -> Estimate:
    """Where `T x` looks truly sparse, try for the exact signal, or else for a far stronger prior."""
    if type(given) is UndecimatedWavelet:
        return best
    T, is_small = sharp_transform(problem, given), problem.system.n <= problem.policy.trial_size
    sparsity = _sparsity(T, best.x)
    is_sparse = (sparsity > 0) & (sparsity < problem.policy.sparse_share)
    if problem.network is not None:
        is_open = (is_sparse | is_small) & (sparsity > 0)
        return for_some(is_open, best, _or_without_network, problem, given, best, schedule)
    rounds = _rounds(problem, best, is_sparse | (given is not None and is_small))
    rounds = rounds * (sparsity > 0) * can_search(T)
    best = for_some(rounds > 0, best, search, problem, T, best, rounds)
    # Along one axis Haar's frame does about as well, and the risks are too rough to choose by.
    if given is None and len(long_axes(problem)) == 1:
        return best
    if given is None:
        sees_little = schedule.fullness < problem.policy.low_fullness
        best = for_some(sees_little & ~is_sparse & ~best.exact, best, _blended, problem, T, best, schedule)
    return for_some(is_sparse & ~best.exact, best, _or_flatter, problem, T, best, schedule)


def _or_without_network(
    problem: Problem, given: Operator | None, best: Estimate, schedule: Schedule
) -> Estimate:
    """A network takes sharp edges and lone pixels for noise, so on a flat picture it has to compete."""
    plain = problem._replace(network=None)
    other = _sharpened(plain, given, _first_estimate(plain, given, schedule, silent), schedule)
    is_flat = _sparsity(sharp_transform(problem, given), other.x) < problem.policy.sparse_share
    risk = for_some(is_flat & ~other.exact, other.risk, risk_of_network, problem, best.x)
    # Unlike `choose`, this leaves a loser out of the graph.
    return for_some(other.exact | (other.risk < risk), best, lambda winner: winner, other)


def _blended(problem: Problem, T: Operator, best: Estimate, schedule: Schedule) -> Estimate:
    """Where A sees little, as under a blur, the gradient keeps edges sharper than frames do."""
    prior = partial(TransformPrior, T=T)
    other = anneal(problem, prior, best.x, for_second_opinion(problem, schedule), silent)
    is_sound = other.risk < problem.policy.worst_blended * best.risk
    return best._replace(x=torch.where(is_sound, torch.lerp(best.x, other.x, problem.policy.blend), best.x))


def _or_flatter(problem: Problem, T: Operator, best: Estimate, schedule: Schedule) -> Estimate:
    prior = partial(TransformPrior, T=T)
    other = anneal(problem, prior, best.x, for_flat_signals(problem, schedule), silent)
    return choose(other.risk < best.risk, other, best)


def _sparsity(T: Operator, x: Tensor) -> Tensor:
    """The squared L1/L2 ratio of `T x`, which counts non-zeros of equal size, as a share of all."""
    coefficients = T(x)
    return divide(coefficients.abs().sum(-1, keepdim=True), norm(coefficients)).square() / T.shape[0]


def _rounds(problem: Problem, best: Estimate, is_sparse: Tensor) -> Tensor:
    """Of the search. A small problem always gets a trial, as its first estimate says little."""
    policy, given = problem.policy, problem.noise_variance
    is_quiet = best.noise_variance < policy.most_noise**2 * problem.gain if given is None else given == 0
    trial = policy.trial_rounds * (problem.system.n <= policy.trial_size)
    rounds = torch.where(is_quiet & is_sparse, policy.rounds, trial)
    rounds = rounds if problem.effort is None else torch.full_like(rounds, problem.effort)
    return rounds if given is None else rounds * is_quiet


def _scaled(progress: Progress, factor: float) -> Progress:
    return lambda share: progress(share * factor)
