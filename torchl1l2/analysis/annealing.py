"""The estimator: steps towards the data and shrinkage in turn, at a falling temperature.

The temperature is the size of the error that the shrinkage takes out. The noise level sets the balance of the
two steps, and comes from Monte Carlo degrees of freedom: a copy of each problem has its b perturbed by white
noise, and its residual keeps the same share of that as the problem's own residual keeps of the noise.
"""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import divide, dot, seeded_normal
from ..core.autograd import checkpointed
from ..core.batching import choose, take
from ..core.driver import Progress
from ..core.system import System
from .frames import long_axes
from .iteration import LAST_EFFORT, ShapedStep, back_to_exact_data
from .problem import NOISE_SEED, Estimate, Problem, mean_square
from .schedule import Schedule

Prior = Callable[[Tensor, Tensor], Tensor]  # from a signal and its temperature to a sparser signal


class _Perturbed:
    """Each problem, followed by all their perturbed copies."""

    def __init__(self, problem: Problem, start: Tensor) -> None:
        system, b = problem.system, problem.system.b
        self.probe = seeded_normal((1, system.m), NOISE_SEED, b.dtype, b.device).sgn()
        self.nudge = problem.policy.nudge * problem.gain.sqrt()
        both = take(problem, torch.arange(len(b), device=b.device).repeat(2))
        self.problem = both._replace(
            system=System(both.system.sensing, torch.cat([b, b + self.nudge * self.probe]))
        )
        self.most_noise = problem.policy.start_slack * mean_square(system.residual(start))

    def judge(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Two estimates of the noise variance, and the risk by generalised cross-validation.

        The first is MacKay's, which is unbiased if the prior is right, but which the iteration can drive to
        0. The second cannot collapse so, as it counts what x misses of the signal as noise.
        """
        residual, nudged = self.problem.system.residual(x).chunk(2)
        kept, energy, m = (residual - nudged) / self.nudge, mean_square(residual), residual.shape[-1]
        spare = (dot(kept, self.probe) / m).clamp(min=1 / m)
        upper_noise = divide(energy, mean_square(kept))
        # Texture that x has missed fades towards the finest scale, and white noise does not.
        fine, fine_kept = mean_square(self._finest(torch.cat([residual, kept]))).chunk(2)
        whiteness = (
            (self.problem.policy.fine_trust * fine / (fine_kept * upper_noise)).nan_to_num(1.0).clamp(max=1)
        )
        noise, upper_noise = (
            (whiteness * value).minimum(self.most_noise) for value in (energy / spare, upper_noise)
        )
        return noise, upper_noise, energy / spare**2

    def _finest(self, residual: Tensor) -> Tensor:
        x = self.problem.system.A.adjoint(residual).unflatten(1, self.problem.grid)
        for axis in long_axes(self.problem):
            x = x.diff(dim=axis)
        return x.flatten(1)


class _State(NamedTuple):
    """Signals are those of the problems and of their perturbed copies."""

    prior: Prior
    step: ShapedStep
    x: Tensor
    previous: Tensor
    mean: Tensor
    removed: Tensor  # by the last shrinkage
    noise: Tensor
    upper_noise: Tensor
    done: Tensor  # the share of the cooling
    found: Estimate


def anneal(
    problem: Problem,
    prior_for: Callable[[Problem], Prior],
    start: Tensor,
    schedule: Schedule,
    progress: Progress,
) -> Estimate:
    perturbed, x, done = _Perturbed(problem, start), start.repeat(2, 1), torch.zeros_like(problem.gain)
    noise = torch.minimum(perturbed.most_noise, schedule.hottest**2 * problem.gain)
    found, told = Estimate(start, noise, noise, done.bool(), done.bool()), 0.0
    steps = prior_for(perturbed.problem), ShapedStep(perturbed.problem)
    state = _State(*steps, x, x, x, torch.zeros_like(x), noise, noise, done, found)
    del steps, x  # or they would outlive the first round
    cooled = checkpointed(_cooled, problem.system.b)
    while told < 1:
        state = cooled(problem, perturbed, schedule, state)
        least = state.done.min().item()
        progress(least - told)
        told = least
    return state.found._replace(x=_back_to_data(problem, state.found, schedule.coldest))


def risk_of_network(problem: Problem, x: Tensor) -> Tensor:
    """Judged like `anneal`'s, before the return to the data, which leaves too little residual to judge by."""
    assert problem.network is not None
    with torch.no_grad():
        perturbed = _Perturbed(problem, x)
        return perturbed.judge(problem.network(perturbed.problem, returns_to_data=False).x)[2]


def _cooled(problem: Problem, perturbed: _Perturbed, schedule: Schedule, state: _State) -> _State:
    """One round of two steps."""
    prior, step, x, previous, before, removed, noise, upper_noise, done, found = state
    prior, step = copy(prior), copy(step)  # they carry state, and a round may be repeated
    policy, count = problem.policy, len(done)
    reach = (1 + schedule.momentum).repeat(2, 1).to(x.dtype)
    coldest = schedule.hottest * (schedule.coldest / schedule.hottest) ** done
    variance = schedule.strength * problem.noise_in_use(
        torch.maximum(upper_noise, policy.guard * noise), noise
    )
    temperature = _temperature(problem, coldest, variance)
    warmth = (temperature / _temperature(problem, schedule.coldest, variance)) ** policy.continuation
    weight, both = (variance * warmth / temperature**2).repeat(2, 1), temperature.repeat(2, 1)
    for _ in range(2):  # once with each of two frames
        ahead, previous = torch.lerp(previous, x, reach), x
        x, removed = step(ahead, policy.memory * removed, weight, lambda y: prior(y, both))
    mean = (x + previous) / 2
    noise, upper_noise, risk = perturbed.judge(mean)
    found = choose(done < 1, found._replace(x=mean[:count], noise_variance=noise, risk=risk), found)

    # The cooling waits for an iterate that is still on its way.
    speed = mean_square(mean[:count] - before[:count]).sqrt() / temperature
    pace = (policy.settled_speed / speed).nan_to_num(1.0).clamp(policy.slowest_pace, 1)
    done = (done + pace * (2 / schedule.steps)).clamp(max=1)
    return _State(prior, step, x, previous, mean, removed, noise, upper_noise, done, found)


def _back_to_data(problem: Problem, found: Estimate, coldest: Tensor) -> Tensor:
    """Restore what the last shrinkage took from the measured part, as far as that is not noise."""
    policy, step = problem.policy, ShapedStep(problem)
    variance = problem.noise_in_use(found.noise_variance, found.noise_variance)
    weight = policy.last_caution * variance / _temperature(problem, coldest, variance) ** 2
    x = problem.box.project(found.x + step.move_from(found.x, weight, LAST_EFFORT))
    return back_to_exact_data(problem, x)


def _temperature(problem: Problem, coldest: Tensor | float, variance: Tensor) -> Tensor:
    return (coldest**2 + problem.policy.noise_temperature**2 * variance / problem.gain).sqrt()
