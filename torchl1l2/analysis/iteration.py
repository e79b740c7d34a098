"""The iteration for shaped signals: a `PPGAStep` whose prox is the prior's shrinkage.

Its gradient is preconditioned, so that the move ends at `argmin ||Ax - b||^2 + weight ||x - start||^2`.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..common.tensors import divide
from ..core.autograd import is_tracked, variation
from ..core.linalg import conjugate_gradients
from ..step import PPGAStep
from .problem import Problem

LAST_EFFORT = 4


class ShapedStep:
    """Exact for a matrix and where `A^H A` is diagonal in a known basis. Otherwise each call goes on from the
    last one's result, so that a few conjugate gradients suffice.
    """

    def __init__(self, problem: Problem, step: PPGAStep | None = None) -> None:
        self.problem, self.system, self.step = problem, problem.system, step or PPGAStep(problem.system.A)
        # The step divides rounding errors by the weight.
        self.least_weight = math.sqrt(torch.finfo(problem.gain.dtype).eps) * problem.gain
        if problem.approximation is None:
            self.target = self.system.sensing.spectrum.rotate(self.system.b)
        else:
            self.target = self.system.A.adjoint(self.system.b)
        self.move: Tensor | None = None
        self.least_norm: Tensor | None = None

    def __call__(
        self,
        x: Tensor,
        removed: Tensor,
        weight: Tensor,
        prox: Callable[[Tensor], Tensor],
        size: Tensor | float = 1.0,
    ) -> tuple[Tensor, Tensor]:
        """The next x, and what the prox has removed. The gradient is taken at `x - removed`."""
        gradient = -size * self.move_from(x - removed, weight)
        after = self.step(x, self.system.b, 1.0, 0.0, gradient=gradient, prox=prox)
        return after, (x - gradient).sub_(after)

    def move_from(self, start: Tensor, weight: Tensor, effort: int = 0) -> Tensor:
        """An `effort` is for a move that no later one corrects: so many times the steps, from the start."""
        weight = torch.maximum(weight, self.least_weight)
        if self.problem.approximation is None:
            spectrum = self.system.sensing.spectrum
            whitened = spectrum.whiten(self.target - spectrum.A(start), torch.ones_like(weight), weight)
            return spectrum.A.adjoint(whitened * spectrum.resolved)
        gram, sizes = self.problem.approximation[0]
        if sizes is not None:
            return self._iterated(start, weight, effort)
        if self.least_norm is None:
            self.least_norm = gram.filter(self.target, divide(torch.ones_like(gram.values), gram.values))
        move = gram.filter(self.least_norm - start, gram.values / (gram.values + weight))
        if not is_tracked(gram.values):
            return move
        # A change of A need not keep `A^H A` diagonal in this basis, so the derivative is the implicit one.
        y = (start + move).detach()
        imbalance = self.system.A.adjoint(self.system.residual(y)) + weight * (y - start)
        return y - start - gram.filter(variation(imbalance), (gram.values + weight).detach().reciprocal())

    def _iterated(self, start: Tensor, weight: Tensor, effort: int) -> Tensor:
        assert self.problem.approximation is not None
        A, policy, (gram, sizes) = self.system.A, self.problem.policy, self.problem.approximation[0]
        assert sizes is not None
        weight = torch.maximum(weight, policy.least_rough_weight / max(1, effort) ** 2 * self.problem.gain)
        move = torch.zeros_like(start) if self.move is None or effort else self.move
        remainder = self.target - A.adjoint(A(start + move)) - weight * move
        gains = (sizes + weight).reciprocal()
        move = move + conjugate_gradients(
            lambda x: torch.addcmul(A.adjoint(A(x)), weight, x),
            remainder,
            max(1, effort) * policy.linear_steps,
            lambda x: gram.filter(x, gains),
        )
        self.move = self.move if effort else move
        return move


def back_to_exact_data(problem: Problem, x: Tensor) -> Tensor:
    """Where the noise is given as 0, steps to the data in turn with the bounds."""
    given = problem.noise_variance
    if given is None or given.all():
        return x
    step, no_weight = ShapedStep(problem), torch.zeros_like(given)
    for _ in range(problem.policy.exact_projections):
        x = torch.where(given == 0, problem.box.project(x + step.move_from(x, no_weight, LAST_EFFORT)), x)
    return x
