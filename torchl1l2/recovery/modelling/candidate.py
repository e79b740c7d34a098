"""A sparse fit with a noise model, and the code length by which such pairs are compared."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, norm
from ...core.batching import choose
from ...noise import Code, Selection, Whitening
from ..problem import Problem


class Point(NamedTuple):
    """x, for unit columns, with `Ax` and `b - Ax`."""

    x: Tensor
    fitted: Tensor
    residual: Tensor

    @staticmethod
    def at(problem: Problem, x: Tensor) -> "Point":
        """x is `(count, n)`, or `(points, count, n)` for several each, which then become one batch."""
        fitted = problem.system.sensing.unit.A(x)
        return Point(*(field.flatten(0, -2) for field in (x, fitted, problem.system.b - fitted)))

    def selection(self, problem: Problem) -> Selection:
        size = self.x.count_nonzero(-1).unsqueeze(-1)
        code = Code(size, problem.groups.freedom / 2 * problem.threshold, problem.rounding)
        owed = sum(problem.noises) if problem.is_noise_imposed else 0
        return Selection(
            problem.noises, code, self.residual, self.fitted, problem.policy.fault_evidence, owed
        )


class Candidate(NamedTuple):
    point: Point
    whitening: Whitening
    length: Tensor  # in nats

    @staticmethod
    def white(problem: Problem, point: Point) -> "Candidate":
        whitening = Whitening.white(point.residual)
        return Candidate.of(problem, point, whitening, point.selection(problem).length(whitening))

    @staticmethod
    def of(problem: Problem, point: Point, whitening: Whitening, length: Tensor) -> "Candidate":
        """Values that are large only to cancel each other add digits to the `Selection`'s length."""
        digits = divide(norm(point.x), norm(point.fitted)).clamp(min=1).log()
        length = length + problem.groups.freedom * point.x.count_nonzero(-1).unsqueeze(-1) * digits
        return Candidate(point, whitening, torch.where(length.isfinite(), length, torch.inf))

    def ruled_out(self, where: Tensor) -> "Candidate":
        return self._replace(length=self.length.masked_fill(where, torch.inf))

    def or_shorter(self, other: "Candidate") -> "Candidate":
        return choose(other.length < self.length, other, self)

    def with_one_more_kind(self, problem: Problem) -> "Candidate":
        return Candidate.of(
            problem, self.point, *self.point.selection(problem).with_one_more_kind(self.whitening)
        )

    def with_best_kinds(self, problem: Problem) -> "Candidate":
        return Candidate.of(problem, self.point, *self.point.selection(problem).best(self.whitening))
