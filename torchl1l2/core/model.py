"""The model Q, its gradient and its stationarity residual."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import divide, dot, norm
from ..prox import soft_threshold

# The relative difference that counts as rounding between two values of a norm or of the objective, in
# machine epsilons. A sum of non-negative terms loses no digits to cancellation, so a few suffice.
ROUNDING_UNITS = 16


class Model(NamedTuple):
    """`(lam sum_i w_i |x_i| + h(x)) / ||x||^damping`, with `h(x) = (||Ax - b|| - eps)_+^2 / 2`.

    Per-problem parameters are `(..., 1)`. The methods take the residual `Ax - b`, so that the caller decides
    when to pay for a product with A.
    """

    lam: Tensor
    eps: Tensor | None = None
    damping: Tensor | None = None  # None is 1, the plain ratio
    weights: Tensor | None = None  # (..., n)
    radius: Tensor | None = None
    nonnegative: bool = False

    def penalty(self) -> Tensor:
        """The factor of each `|x_i|`."""
        return self.lam if self.weights is None else self.lam * self.weights

    def excess(self, residual: Tensor) -> Tensor:
        """The part of the residual beyond the eps-ball: `h = ||excess||^2 / 2` and `grad h = A^H excess`."""
        return residual if self.eps is None else residual * self.excess_fraction(norm(residual))

    def excess_fraction(self, misfit: Tensor) -> Tensor:
        """`(1 - eps / ||r||)_+`, given `||r||`."""
        if self.eps is None:
            return torch.ones_like(misfit)
        return torch.where(self.eps > 0, divide(torch.relu(misfit - self.eps), misfit), 1.0)

    def numerator(self, x: Tensor, excess: Tensor) -> Tensor:
        magnitude = x.abs() if self.weights is None else x.abs() * self.weights
        return torch.add(self.lam * magnitude.sum(-1, keepdim=True), dot(excess, excess), alpha=0.5)

    def value(self, x: Tensor, excess: Tensor) -> Tensor:
        """The objective. At x = 0 the ratio is infinite, unless nothing is left to fit."""
        numerator, length = self.numerator(x, excess), norm(x)
        denominator = length if self.damping is None else length**self.damping
        return torch.where((denominator > 0) | (numerator == 0), divide(numerator, denominator), torch.inf)

    def is_singular(self, x: Tensor) -> Tensor:
        """Whether x is 0 and the objective divides by its length."""
        return norm(x) == 0 if self.damping is None else (norm(x) == 0) & (self.damping > 0)

    def denominator_growth(self, x: Tensor, moved: Tensor) -> Tensor:
        """The objective is no higher at `moved` if its numerator has grown by at most this factor."""
        growth = norm(moved) / norm(x)
        return growth if self.damping is None else growth**self.damping

    def parameter(self, x: Tensor, excess: Tensor) -> Tensor:
        """The paper's parameter `C = damping Q(x)`, the weight of `-||x||` in a step. It is 0 at x = 0."""
        ratio = divide(self.numerator(x, excess), norm(x))
        return ratio if self.damping is None else self.damping * ratio

    def shrink(self, y: Tensor, threshold: Tensor) -> Tensor:
        """The prox where `C = 0`: soft thresholding, at a fraction of the cost."""
        if y.is_complex():
            return self.within_ball(y.sgn() * torch.relu(y.abs() - threshold))
        if self.nonnegative:
            return self.within_ball(torch.relu(y - threshold))
        return self.within_ball(soft_threshold(y, threshold))

    def within_ball(self, x: Tensor) -> Tensor:
        if self.radius is None:
            return x
        length = norm(x).clamp(min=torch.finfo(x.dtype).tiny)  # keeps the gradient finite at 0
        return x * (torch.minimum(length, self.radius) / length)

    def imbalance(self, x: Tensor, gradient: Tensor, C: Tensor) -> Tensor:
        """`grad h + penalty sign(x) - C x / ||x||`, which is 0 on the support of a stationary point."""
        return gradient + self.penalty() * x.sgn() - divide(C, norm(x)) * x

    def on_ball(self, x: Tensor) -> Tensor:
        """Whether the radius binds, to rounding."""
        length = norm(x)
        if self.radius is None:
            return torch.zeros_like(length, dtype=torch.bool)
        return length >= self.radius * (1 - ROUNDING_UNITS * torch.finfo(length.dtype).eps)

    def downhill(self, gradient: Tensor) -> Tensor:
        """How steeply h falls as each entry leaves 0 in its best direction."""
        return -gradient if self.nonnegative else gradient.abs()

    def violation(self, x: Tensor, gradient: Tensor, C: Tensor) -> Tensor:
        """The largest entry of the shortest subgradient of `numerator - C ||x||`. 0 means stationary."""
        imbalance = self.imbalance(x, gradient, C)
        if self.radius is not None:
            multiplier = torch.relu(divide(-dot(imbalance, x), dot(x, x))) * self.on_ball(x)
            imbalance = imbalance + multiplier * x
        # At x = 0 the ratio has no gradient; only the lasso can rest there.
        slack = torch.relu(self.downhill(gradient) - self.penalty())
        return torch.where(x == 0, slack, imbalance.abs()).amax(-1, keepdim=True)
