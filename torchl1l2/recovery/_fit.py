"""The normalised problem that `recover` works on, and sparse least-squares fits to it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core.linalg import Padded
from ..core.system import System
from ..operators import Dense, Operator

CHEAP_WORK = 2**23
LOOKAHEAD = 64  # the most insignificant columns in a row that persistent growth takes


def work(system: System) -> int:
    """About the cost of one pass over A for each column that a fit can hold."""
    return system.m * min(system.m, system.n) * system.n


def is_cheap(system: System) -> bool:
    return work(system) <= CHEAP_WORK


def significance_threshold(system: System) -> float:
    """The squared t-statistic that the best of n useless columns reaches a few times in a hundred."""
    return (math.log(system.n) + 2) * (1 if system.b.is_complex() else 2)


def largest_support(system: System) -> int:
    """The most columns worth trying. The fewer there are to choose from, the closer it comes to m."""
    m, n = system.m, system.n
    return max(1, min(n, m - 1, math.ceil(m * max(0.5, (m / n) ** 0.17))))


class Target(NamedTuple):
    """A batch in which b has unit length, as do A's columns once they are multiplied by `scale`.

    Signals are in the same units throughout. Scalars are `(count, 1)`.
    """

    system: System
    scale: Tensor  # (count, n); 0 for a zero column
    noise: Tensor | None  # the standard deviation, where it is known
    rows: Tensor  # how many of the measurements are independent
    rounding: float  # a residual this short is as good as 0
    nonnegative: bool
    numba: bool
    rank_known: bool = False  # until then, `rows` is just m

    @property
    def threshold(self) -> float:
        return significance_threshold(self.system)

    @property
    def capacity(self) -> int:
        return largest_support(self.system)

    @property
    def noise_energy(self) -> Tensor:
        """The squared residual that the true signal is known to leave, at least."""
        if self.noise is None:
            return torch.full_like(self.rows, self.rounding**2)
        return (self.system.m * self.noise.square()).clamp(min=self.rounding**2)

    def cost(self, energy: Tensor, size: Tensor) -> Tensor:
        """What ranks sparse fits: `log ||r||^2 - threshold log(1 - size / rows)`.

        A column lowers it just when its squared t-statistic exceeds the threshold, with the noise estimated
        from the residual. Below a known noise level the logarithm continues as a line, so that level is used.
        """
        floor = self.noise_energy
        misfit = torch.maximum(energy, floor).log() + (energy / floor).clamp(max=1)
        return misfit - self.threshold * (1 - size / self.rows).clamp(min=0).log()

    def unit_columns(self, fit: "Fit") -> Tensor:
        """The fitted columns of a matrix as rows, `(count, width, m)`, with zeros as padding."""
        support = fit.support
        return self.system.columns(support.column) * support.gather(self.scale).unsqueeze(-1)

    def with_unit_columns(self) -> System:
        """The system itself, scaled. For a matrix this makes a copy."""
        system = self.system
        if system.matrix is None:  # an operator has one scale for all columns
            return System(_Scaled(system.A, self.scale[:1, :1]), system.b)
        scale = self.scale[0] if system.is_shared else self.scale.unsqueeze(-2)
        return System(Dense(system.matrix * scale), system.b)


class Fit(NamedTuple):
    """Least-squares fits on few columns: `(count, width)`, or `(count, chains, width)` for several each."""

    column: Tensor  # the fitted columns, then those that were tried and pruned, best first; then -1
    value: Tensor  # 0 beyond the fitted columns
    variance: Tensor  # of each value, per unit of noise variance
    energy: Tensor  # ||r||^2, with a last axis of 1
    clearance: Tensor  # likewise; 0 unless the fit is exact to rounding: see `_clearance.py`
    spare: Tensor  # likewise

    @property
    def size(self) -> Tensor:
        return (self.value != 0).sum(-1, keepdim=True)

    @property
    def support(self) -> Padded:
        return Padded(self.column.clamp(min=0), self.value != 0)

    def signal(self, n: int) -> Tensor:
        return self.support.scatter(self.value, n)

    def leading(self, width: int) -> "Fit":
        column, value, variance = (field[..., :width] for field in self[:3])
        return Fit(column, value, variance, self.energy, self.clearance, self.spare)

    def padded(self, width: int) -> "Fit":
        extra = (0, width - self.column.shape[-1])
        return Fit(
            pad(self.column, extra, value=-1),
            pad(self.value, extra),
            pad(self.variance, extra),
            self.energy,
            self.clearance,
            self.spare,
        )

    def trimmed(self) -> "Fit":
        """Without the padding that no problem needs."""
        return self.leading(max(1, int(self.size.max())))


class _Scaled(Operator):
    def __init__(self, A: Operator, factor: Tensor) -> None:
        super().__init__(A.shape, is_complex=A.is_complex)
        self.A, self.factor = A, factor

    def forward(self, x: Tensor) -> Tensor:
        return self.A(x) * self.factor

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y * self.factor)
