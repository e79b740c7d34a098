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

_LAST_EFFORT = 4  # times the steps, for a call that no later one corrects


class ShapedStep:
    """Exact for a matrix and where `A^H A` is diagonal in a known basis. Otherwise each call goes on from the
    last one's result, so that a few conjugate gradients suffice.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.system, self.step = problem, problem.system, PPGAStep(problem.system.A)
        # The step divides rounding errors by the weight.
        self.least_weight = math.sqrt(torch.finfo(problem.gain.dtype).eps) * problem.gain
        if problem.approximation is None:
            self.target = self.system.sensing.spectrum.rotate(self.system.b)
        else:
            self.target = self.system.A.adjoint(self.system.b)
        self.move: Tensor | None = None
        self.least_norm: Tensor | None = None

    def __call__(
        self, x: Tensor, removed: Tensor, weight: Tensor, prox: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The next x, and what the prox has removed. The gradient is taken at `x - removed`."""
        gradient = -self.move_from(x - removed, weight)
        after = self.step(x, self.system.b, 1.0, 0.0, gradient=gradient, prox=prox)
        return after, (x - gradient).sub_(after)

    def move_from(self, start: Tensor, weight: Tensor, is_last: bool = False) -> Tensor:
        weight = torch.maximum(weight, self.least_weight)
        if self.problem.approximation is None:
            spectrum = self.system.sensing.spectrum
            whitened = spectrum.whiten(self.target - spectrum.A(start), torch.ones_like(weight), weight)
            return spectrum.A.adjoint(whitened * spectrum.resolved)
        gram, _, is_exact = self.problem.approximation[0]
        if not is_exact:
            return self._iterated(start, weight, _LAST_EFFORT if is_last else 1)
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
        A, policy, (gram, misfit, _) = self.system.A, self.problem.policy, self.problem.approximation[0]
        weight = torch.maximum(weight, policy.least_rough_weight / effort**2 * self.problem.gain)
        move = torch.zeros_like(start) if self.move is None or effort > 1 else self.move
        remainder = self.target - A.adjoint(A(start + move)) - weight * move
        gains = (gram.values + weight).reciprocal()
        self.move = move + conjugate_gradients(
            lambda x: torch.addcmul(A.adjoint(A(x)), weight, x),
            remainder,
            effort * policy.linear_steps,
            (lambda x: gram.filter(x, gains)) if misfit < policy.roughest_preconditioner else None,
        )
        return self.move
