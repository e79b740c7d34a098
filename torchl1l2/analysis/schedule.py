"""How long and how hard to shrink, as far as that depends on A alone."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import dot, norm, seeded_normal
from ..core.box import Box
from ..core.system import System
from .iteration import ShapedStep
from .problem import Problem
from .spectra import LONGEST_FILTER
from .start import smooth_start, twice_blurred

_SMOOTH_SHARE = 32  # the probe's features span this part of the signal, well beyond the frames' reach


class Schedule(NamedTuple):
    """The temperature falls geometrically, over at least `steps` steps. Each field is `(count, 1)`."""

    hottest: Tensor
    coldest: Tensor
    steps: Tensor
    momentum: Tensor
    strength: Tensor  # of the prior, per unit of noise variance
    fullness: Tensor  # the share of the directions of x that A sees well
    is_blind: Tensor  # whether it misses much of a smooth signal, even at the samples that it sees


def schedule_for(problem: Problem) -> Schedule:
    policy, system = problem.policy, problem.system
    noise = seeded_normal((1, system.n), 0, system.b.dtype, system.b.device)
    blindness, where_seen = _blindness(problem, noise)
    length = (policy.longest * blindness / policy.blindness).clamp(1, policy.longest)
    # A small problem's steps cost little, so it gets more, and colder ones.
    cheapness = min(policy.longest, max(1, policy.small / system.n) ** 0.5)
    fullness = fullness_of(system)
    fields = (
        policy.hottest * length.sqrt(),
        torch.full_like(length, policy.coldest / cheapness),
        policy.steps * length.clamp(min=cheapness),
        1 - (1 - policy.momentum) / length,
        policy.strength + policy.full_strength * fullness,
        fullness,
        where_seen > policy.blind_network,
    )
    return Schedule(*(field.expand_as(problem.gain) for field in fields))


def fullness_of(system: System) -> Tensor:
    """The share of the directions of x that A sees well."""
    noise = seeded_normal((1, system.n), 0, system.b.dtype, system.b.device)
    image = system.A.adjoint(system.A(noise))
    return (dot(noise, image) / (norm(noise) * norm(image))).square()


def for_flat_signals(problem: Problem, schedule: Schedule) -> Schedule:
    """Where nearly all differences are 0, a stronger prior harms little, and the error gets far lower."""
    policy = problem.policy
    return schedule._replace(
        coldest=schedule.coldest / policy.flat_cooling,
        steps=schedule.steps.clamp(min=policy.flat_length * policy.steps),
        strength=schedule.strength * policy.flat_strength,
    )


def for_spectra(problem: Problem, schedule: Schedule, size: int) -> Schedule:
    """A tone's coefficient grows as the root of the window, and a gap fills by a little in each step."""
    policy = problem.policy
    return for_flat_signals(problem, schedule)._replace(
        hottest=schedule.hottest * (size / LONGEST_FILTER) ** 0.5,
        steps=schedule.steps.clamp(min=policy.longest * policy.steps),
        momentum=torch.full_like(schedule.momentum, 1 - (1 - policy.momentum) / policy.flat_cooling),
        strength=schedule.strength,
    )


def for_second_opinion(problem: Problem, schedule: Schedule) -> Schedule:
    """A run that starts from a good estimate skips the hot steps."""
    share = problem.policy.second_share
    return schedule._replace(hottest=schedule.hottest * share, steps=schedule.steps * share)


def _blindness(problem: Problem, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The share of a smooth signal that linear steps miss: of all of it, and of the samples that A sees."""
    sensing, width = problem.system.sensing, max(1, max(problem.grid) // _SMOOTH_SHARE)
    smooth = twice_blurred(problem, noise, width)
    smooth = smooth - smooth.mean()
    b = sensing.A(smooth)
    probe = problem._replace(system=System(sensing, b), box=Box(), gain=sensing.column_norm.square())
    found = smooth_start(probe, probe.system.zeros(), finest=width // 2)
    is_seen = sensing.A.adjoint(b) != 0
    fitted = found + ShapedStep(probe).move_from(found, 0 * probe.gain, effort=1)
    return _share(found - smooth, smooth, torch.ones_like(is_seen)), _share(fitted - smooth, smooth, is_seen)


def _share(miss: Tensor, signal: Tensor, counts: Tensor) -> Tensor:
    level = (miss * counts).sum(-1, keepdim=True) / counts.sum(-1, keepdim=True)
    return (norm((miss - level) * counts) / norm(signal * counts)).nan_to_num(0.0)
