"""What the stages of `recover` are given, and what they hand on."""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import in_precision
from ..core.entry import Layout
from ..core.groups import Groups
from ..core.model import Model
from ..core.sensing import Sensing
from ..core.system import System
from ..engines.choice import Engine
from ..engines.fit import Fit, FitTask
from ..engines.task import Task
from ..noise import NOISES, Noises
from .policy import Policy


class Method(IntEnum):
    """The kind of an answer. Results hold one per problem: `result.method == Method.LEAST_SQUARES`."""

    LEAST_SQUARES = 0
    """The least-squares fit on a few columns, with exact zeros elsewhere."""
    POSTERIOR_MEAN = 1
    """A shrinkage estimate under a prior learned from b. It aims at the least error, not at sparsity."""
    LASSO = 2
    """The lasso at a large `lam`, where A seems a little wrong."""
    SHRINKAGE = 3
    """With `shape` or `transform`: the coefficients are shrunk as far as the data's noise calls for."""


class Problem(NamedTuple):
    """A batch in which b has unit length. Signals are for unit columns, and scalars are `(count, 1)`."""

    system: System
    groups: Groups
    noise_variance: Tensor | None  # where it is known
    rounding: float  # a residual this short is as good as 0
    effort: int | None
    engine: Engine
    policy: Policy
    noises: Noises = NOISES  # the kinds to try, besides white
    lengths: Tensor | None = None  # that b had

    @property
    def chunk_size(self) -> int:
        """Problems that share a support stay together."""
        channels = self.groups.channels
        return channels * self.system.chunk_size(channels * self.system.n)

    @property
    def starts_whole(self) -> bool:
        """After each tensor operation, torch's idle threads spin for some milliseconds on the cores that a
        kernel needs. So the first kernel, whose results take little room, gets many problems at once.
        """
        return self.engine.pivots and self.system.sensing.is_shared and self.groups.partition is None

    @property
    def threshold(self) -> float:
        """The squared t-statistic that makes a column significant."""
        return self.groups.chance_level(self.policy.log_rarity)

    @property
    def is_noise_imposed(self) -> bool:
        """Whether the caller has named the kind of noise, which then needs no evidence."""
        return len(self.noises) == 1

    @property
    def is_coherent(self) -> Tensor:
        return self.system.sensing.coherence > self.policy.coherent

    @property
    def may_err(self) -> Tensor | bool:
        """False where the caller has called the data exact, and so ruled out an error in the model."""
        return True if self.noise_variance is None else self.noise_variance > 0

    def ungrouped(self) -> "Problem":
        """With each entry of each channel on its own."""
        return self._replace(groups=replace(self.groups, partition=None, channels=1))

    def dimensions(self) -> Tensor:
        """How many independent measurements lie at each eigenvalue of the spectrum.

        Where rows repeat, noise and all, b has nothing outside A's range, and those dimensions do not count.
        """
        sensing = self.system.sensing
        spectrum = sensing.unit.spectrum
        if spectrum.has_full_rank:
            return spectrum.counts
        rank = (spectrum.counts * spectrum.resolved).sum(-1, keepdim=True)
        repeats = (rank < (sensing.column_scale > 0).sum(-1, keepdim=True)) & (
            spectrum.null_energy(self.system.b) <= (self.policy.repeated_noise * self.rounding) ** 2
        )
        return spectrum.counts * (spectrum.resolved | ~repeats)

    def has_repeats(self) -> Tensor:
        """Whether rows repeat, noise and all. No measurement is wild then, and the residual is not white."""
        return self.task(with_rank=True).rank < self.system.m

    def task(self, *, with_rank: bool) -> FitTask:
        """What an engine needs for a fit. A's rank costs its spectrum, so a first try takes it to be m."""
        system = self.system
        rank = system.b.real.new_full((len(system), 1), system.m)
        if with_rank and system.matrix is not None:
            rank = self.dimensions().sum(-1, keepdim=True).expand_as(rank)
        noise_energy = torch.full_like(rank, self.rounding**2)
        if self.noise_variance is not None:
            noise_energy = torch.maximum(noise_energy, system.m * self.noise_variance)
        return FitTask(system, self.groups, rank, noise_energy, self.threshold, self.rounding)

    def residual(self, x: Tensor) -> Tensor:
        return self.system.residual(x * self.system.sensing.column_scale)

    def solve(self, model: Model, start: Tensor, steps: int, tol: float | None = None) -> Tensor:
        """A solution for unit columns, by default a rough one. `steps` is the torch engine's budget."""
        budget = self.policy.most_pivots if self.engine.pivots else steps
        task = Task(self.system.with_unit_columns(), model, tol or self.policy.solver_tol, budget)
        return self.engine.solve(task, start).without_run_off().x

    def onto_exact_data(self, sensing: Sensing, x: Tensor) -> Tensor:
        """Exact data puts the signal on the plane `Ax = b`, so a projection on it can only come closer."""
        if self.noise_variance is None or self.groups.nonnegative or self.noise_variance.all():
            return x
        return torch.where(self.noise_variance == 0, self.onto_data(sensing, x), x)

    def onto_data(self, sensing: Sensing, x: Tensor) -> Tensor:
        """The nearest point at which `Ax` is as close to b as it can be."""
        return x - sensing.spectrum.least_norm(sensing.spectrum.rotate(sensing.A(x) - self.system.b))


class Estimate(NamedTuple):
    """The estimate for a signal that need not be sparse."""

    x: Tensor
    error: Tensor  # its expected squared distance from the signal; 0 if unknown, infinite after a breakdown
    measured_error: Tensor  # the same between their measurements
    noise_variance: Tensor
    risk: Tensor  # the expected squared error in predicting a measurement that was left out


class Best(NamedTuple):
    """The best sparse fit so far, and the estimate that stands in for it where `method` says so."""

    fit: Fit
    exact: Tensor
    clear: Tensor  # whether the fit is known to be significant, with only noise left
    estimate: Estimate | None = None
    method: Tensor | None = None

    def concluded(self, problem: Problem) -> "Draft":
        fit, estimate = self.fit, self.estimate
        x, variance = fit.signal(problem.system.n), torch.zeros_like(fit.energy)
        if not self.exact.all():
            variance = problem.task(with_rank=False).residual_variance(fit.energy, fit.size)
            variance = variance * (fit.energy > problem.rounding**2)
        if estimate is None or self.method is None:
            method = torch.full_like(variance, Method.LEAST_SQUARES.value, dtype=torch.int64)
            return Draft(x, self.exact, self.clear, variance, method, fit)
        shrinks, estimated = self.method != Method.LEAST_SQUARES, estimate.noise_variance
        if (
            problem.noise_variance is None
            and problem.system.m < problem.policy.few_rows[1] * problem.threshold
        ):
            # With few rows a dense estimate can explain the noise away, so the fit's counts for half.
            estimated = torch.maximum(estimated, (estimated * variance).sqrt())
        x, variance = torch.where(shrinks, estimate.x, x), torch.where(shrinks, estimated, variance)
        return Draft(x, self.exact, self.clear & ~shrinks, variance, self.method, fit)


class Draft(NamedTuple):
    """What the stages have settled on, with the best sparse fit whether or not that is x."""

    x: Tensor
    exact: Tensor
    clear: Tensor  # whether x is the fit, and that fit is clear
    noise_variance: Tensor  # as estimated
    method: Tensor
    fit: Fit


class Answer(NamedTuple):
    x: Tensor
    exact: Tensor
    residual_norm: Tensor
    noise: Tensor  # as estimated
    method: Tensor
    noise_model: Tensor
    fault: Tensor

    @staticmethod
    def of_fit(x: Tensor, residual_norm: Tensor, noise: Tensor, exact: Tensor | None = None) -> "Answer":
        """Least squares under white noise, with no fault."""
        method, model, fault = noise.new_zeros(3, *noise.shape, dtype=torch.int64)
        return Answer(x, fault.bool() if exact is None else exact, residual_norm, noise, method, model, fault)

    def laid_out(self, layout: Layout) -> "Answer":
        return Answer(layout.signals(self.x), *map(layout.scalars, self[1:]))

    def flat(self, precision: torch.dtype) -> "Answer":
        """From any batch shape to a row for each problem."""
        fields = self.x.reshape(-1, self.x.shape[-1]), *(field.reshape(-1, 1) for field in self[1:])
        is_number = (field.is_floating_point() or field.is_complex() for field in fields)
        return Answer(
            *(
                in_precision(field, precision) if is_so else field
                for field, is_so in zip(fields, is_number, strict=True)
            )
        )


def bare_fit(problem: Problem, draft: Draft) -> Answer:
    """The best sparse fit, even where an estimate would come closer."""
    x = draft.fit.signal(problem.system.n)
    return Answer.of_fit(x, draft.fit.energy.sqrt(), draft.noise_variance.sqrt(), draft.exact)
