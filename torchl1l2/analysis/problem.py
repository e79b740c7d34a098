"""What the parts of this package are given, and what they return."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import squared
from ..core.box import Box
from ..core.system import System
from .gram import Approximation, approximate
from .policy import Policy

# Of probes that stand for noise. Under a seed that people choose, a probe could be the very noise in b.
NOISE_SEED = 0x9E3779B9


class Problem(NamedTuple):
    """A batch of signals with a standard deviation near 1. Scalars are `(count, 1)`."""

    system: System
    grid: tuple[int, ...]
    approximation: tuple[Approximation] | None  # None for a matrix; wrapped, as all problems share it
    gain: Tensor  # `||Ax||^2 / ||x||^2` for signals like these
    level: Tensor  # the constant signal that fits b best
    box: Box
    noise_variance: Tensor | None  # where it is known
    rounding: float  # a residual of this share of b is as good as 0
    effort: int | None
    policy: Policy
    unit: Tensor  # of x, in the caller's
    network: "Network | None" = None  # makes the first estimate, in place of the frames
    starts_whole: bool = False

    @property
    def chunk_size(self) -> int:
        return self.system.chunk_size()

    def noise_in_use(self, estimated: Tensor, least: Tensor) -> Tensor:
        """A given variance holds unless the data shows more, as it does where A is a little wrong."""
        given = self.noise_variance
        return estimated if given is None else torch.maximum(given, least * (given > 0))

    @staticmethod
    def of(
        system: System,
        length: Tensor,
        factor: float,
        grid: tuple[int, ...],
        box: Box,
        noise_variance: Tensor | None,
        rounding: float,
        effort: int | None,
        policy: Policy,
        network: "Network | None" = None,
    ) -> "Problem":
        """For a b that has been divided by `length`, and for A times `factor`. The box is the caller's."""
        if factor != 1:
            system = System(system.sensing.scaled(system.b.real.new_full((1, 1), factor)), system.b)
        approximation = None if system.matrix is not None else (approximate(system.sensing, grid),)
        gain = system.b.real.new_zeros(len(system), 1)  # until the signal's units are known
        return Problem(
            system,
            grid,
            approximation,
            gain,
            gain,
            box.divided(length * factor),
            noise_variance,
            rounding,
            effort,
            policy,
            length * factor,
            network,
        )


class Estimate(NamedTuple):
    x: Tensor
    noise_variance: Tensor  # as estimated
    risk: Tensor  # the expected squared error in predicting a measurement that was left out
    exact: Tensor
    is_smoothed: Tensor  # as the model seems to be wrong


Network = Callable[..., Estimate]  # from a problem, and a start if there is one


def mean_square(x: Tensor) -> Tensor:
    return squared(x).mean(-1, keepdim=True)


def tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny
