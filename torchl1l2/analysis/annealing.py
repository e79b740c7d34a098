"""The estimator: steps towards the data and shrinkage in turn, at a falling temperature.

The temperature is the size of the error that the shrinkage takes out. The noise level sets the balance of the
two steps, and comes from a twin of each problem, whose b is nudged by white noise. The share of that nudge
which the twin's residual keeps is the share of the noise that the problem's own residual keeps.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import dot, norm, seeded_normal
from ..core.batching import take
from ..core.system import System
from .data_step import DataStep
from .problem import Estimate, Problem, Progress, mean_square, tiny

Prior = Callable[[Tensor, Tensor], Tensor]  # from a signal and its temperature to a sparser signal


def anneal(
    problem: Problem, prior_for: Callable[[Problem], Prior], start: Tensor, progress: Progress
) -> Estimate:
    policy, count, b = problem.policy, len(problem.system), problem.system.b
    probe = seeded_normal((1, problem.system.m), 1, b.dtype, b.device).sgn()
    nudge = policy.nudge * problem.gain.sqrt()
    twins = take(problem, torch.arange(count, device=b.device).repeat(2))
    twins = twins._replace(system=System(twins.system.sensing, torch.cat([b, b + nudge * probe])))
    prior, towards_data, schedule = prior_for(twins), DataStep(twins), _temperatures(problem)

    x = previous = start.repeat(2, 1)
    removed, total = torch.zeros_like(x), mean_square(problem.system.residual(start))
    high = low = torch.minimum(total, schedule[0] ** 2 * problem.gain)
    risks = []
    for coldest in schedule:
        variance = _in_use(problem, policy.strength * high, low).repeat(2, 1)
        temperature = (coldest**2 + policy.noise_temperature**2 * variance / twins.gain).sqrt()
        ahead = torch.lerp(previous, x, 1 + policy.momentum).sub_(removed, alpha=policy.memory)
        y = towards_data(ahead, variance / temperature.square()).add_(removed, alpha=policy.memory)
        previous, x = x, prior(y, temperature)
        removed = y.sub_(x)

        residual, nudged = twins.system.residual(x).chunk(2)
        kept, energy = (residual - nudged) / nudge, mean_square(residual)
        spare = (dot(kept, probe) / problem.system.m).clamp(min=1 / problem.system.m)
        # The first counts what the estimate misses of the signal as noise. The second is unbiased if the
        # prior is right, but the iteration can drive it to 0.
        high = torch.minimum(energy / mean_square(kept).clamp(min=tiny(energy)), total)
        low = torch.minimum(energy / spare, total)
        risks.append(energy / spare.square())
        progress(1 / len(schedule))

    variance = low if problem.noise_variance is None else problem.noise_variance
    weight = policy.last_caution * _in_use(problem, variance, low) / temperature[:count].square()
    x = DataStep(problem)((x + previous)[:count] / 2, weight, effort=4)
    risk = torch.stack(risks[-4:]).mean(0)
    return Estimate(problem.box.clamp(x), low, risk, norm(x) < 0)


def _in_use(problem: Problem, estimated: Tensor, least: Tensor) -> Tensor:
    """A given noise level holds unless the data shows more, as it does where A is a little wrong."""
    given = problem.noise_variance
    return estimated if given is None else torch.maximum(given, least * (given > 0))


def _temperatures(problem: Problem) -> list[float]:
    """A small problem's steps cost little, so it gets more, and colder ones."""
    policy = problem.policy
    steps = min(policy.most_steps, round(policy.steps * math.sqrt(max(1, policy.small / problem.system.n))))
    first, last = policy.temperatures
    return np.geomspace(first, max(policy.coldest, last * policy.steps / steps), steps).tolist()
