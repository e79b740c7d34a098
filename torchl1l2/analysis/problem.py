"""What the parts of this package are given, and what they return."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import squared
from ..core.system import System
from .gram import Approximation
from .policy import Policy

Progress = Callable[[float], object]  # is told what share of a task has just been done


class Box(NamedTuple):
    """Bounds on x, each `(count, 1)` or `(count, n)`, or None."""

    low: Tensor | None = None
    high: Tensor | None = None

    def clamp(self, x: Tensor) -> Tensor:
        return x if self.low is None and self.high is None else x.clamp(self.low, self.high)

    def divided(self, unit: Tensor) -> "Box":
        return Box(*(None if bound is None else bound / unit for bound in self))


class Problem(NamedTuple):
    """A batch of signals with a standard deviation near 1. Scalars are `(count, 1)`."""

    system: System
    grid: tuple[int, ...]
    approximation: tuple[Approximation] | None  # None for a matrix; wrapped, as all problems share it
    gain: Tensor  # `||Ax||^2 / ||x||^2` for signals like these
    box: Box
    noise_variance: Tensor | None  # where it is known
    rounding: float  # a residual of this share of b is as good as 0
    effort: int | None
    policy: Policy


class Estimate(NamedTuple):
    x: Tensor
    noise_variance: Tensor  # as estimated
    risk: Tensor  # the expected squared error in predicting a measurement that was left out
    exact: Tensor
    is_cautious: Tensor  # as the model seems to be wrong


def mean_square(x: Tensor) -> Tensor:
    return squared(x).mean(-1, keepdim=True)


def tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny
