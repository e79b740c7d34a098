"""A sparse fit with a noise model, and the code length by which such pairs are compared."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import divide, norm
from ...core.batching import choose
from ...noise import Code, Whitening, count_kinds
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


class Candidate(NamedTuple):
    point: Point
    whitening: Whitening
    length: Tensor  # in nats

    @staticmethod
    def of(problem: Problem, point: Point, whitening: Whitening | None = None) -> "Candidate":
        """By default with white noise."""
        whitening = Whitening.white(point.residual) if whitening is None else whitening
        code = _code(problem, point)
        length = code.of_residual(whitening, point.residual)
        # Values that are large only to cancel each other take more digits.
        digits = divide(norm(point.x), norm(point.fitted)).clamp(min=1).log()
        length = length + problem.groups.freedom * code.size * digits
        if not problem.is_noise_imposed:  # each kind must outweigh what chance gains
            length = length + problem.policy.fault_evidence * count_kinds(whitening.model)
        return Candidate(point, whitening, torch.where(length.isfinite(), length, torch.inf))

    def ruled_out(self, where: Tensor) -> "Candidate":
        return self._replace(length=self.length.masked_fill(where, torch.inf))

    def or_shorter(self, other: "Candidate") -> "Candidate":
        return choose(other.length < self.length, other, self)

    def with_one_more_kind(self, problem: Problem) -> "Candidate":
        """With the further kind of noise that shortens the code most, if any does or one is imposed."""
        point, model, code = self.point, self.whitening.model, _code(problem, self.point)
        best = self.ruled_out(model == 0) if problem.is_noise_imposed else self
        for kind, noise in problem.noises.items():
            whitening = noise.fit(self.whitening, point.residual, point.fitted, code)._replace(
                model=model | int(kind)
            )
            trial = Candidate.of(problem, point, whitening)
            best = best.or_shorter(trial.ruled_out(((model & int(kind)) > 0) | self.length.isinf()))
        return best


def _code(problem: Problem, point: Point) -> Code:
    size = point.x.count_nonzero(-1).unsqueeze(-1)
    return Code(size, problem.groups.freedom / 2 * problem.threshold, problem.rounding)
