"""One PPGA iteration as a module."""

from typing import Any

import torch
from torch import Tensor, nn

from .common.checks import check_broadcasts, check_last_axis, check_per_problem
from .common.tensors import Scalar, as_tensor, per_problem
from .core.model import Model
from .operators import Operator, as_operator

__all__ = ["PPGAStep"]


class PPGAStep(nn.Module):
    """One iteration of the parameterized proximal-gradient algorithm.

        h(x) = (||Ax - b|| - eps)_+^2 / 2
        C    = damping (lam ||x||_1 + h(x)) / ||x||_2
        x+   = prox_l1_minus_l2(x - step_size grad h(x), step_size lam, C / lam, radius)

    At `x = 0`, where the ratio is undefined, `C` is 0. The step never synchronises with the host, so the
    values inside tensor arguments are not checked. It supports double backward, `torch.func` and
    `torch.compile(fullgraph=True)`.

    Args:
        A: A matrix `(m, n)` or `(..., m, n)`, or anything else that `operators.as_operator` takes.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> step = tl.PPGAStep(torch.eye(2))
        >>> step(torch.tensor([2.0, 0.0]), torch.tensor([2.0, 0.0]), 0.5, 0.1)
        tensor([2., 0.])
    """

    def __init__(self, A: Any) -> None:
        super().__init__()
        self.A: Operator = as_operator(A)

    def forward(
        self,
        x: Tensor,
        b: Tensor,
        step_size: Scalar,
        lam: Scalar,
        eps: Scalar = 0.0,
        *,
        radius: Scalar | None = None,
        damping: Scalar = 1.0,
        weights: Tensor | None = None,
        nonnegative: bool = False,
        residual: Tensor | None = None,
        gradient: Tensor | None = None,
    ) -> Tensor:
        """Take one step. A real `x` stays real, even where `A` and `b` are complex.

        Args:
            x: The iterate, `(..., n)`.
            b: The measurements, `(..., m)`.
            step_size: A number or one value per problem, `(...)`. Below `1 / ||A||^2`, Q cannot rise.
            lam: The weight of the L1 norm, a number or `(...)`.
            eps: The residual norm that costs nothing, a number or `(...)`.
            radius: A bound on `||x||_2`, a number or `(...)`.
            damping: From 0 (the lasso's step) to 1 (L1/L2), a number or `(...)`.
            weights: Factors of the entries in the L1 norm, `(..., n)`.
            nonnegative: Keep `x >= 0`.
            residual: `Ax - b`, `(..., m)`, if it is known. It saves the product with A.
            gradient: `grad h(x)`, `(..., n)`, if it is known. It saves the product with A's adjoint.

        Returns:
            The next iterate, `(..., n)`.
        """
        x, b = as_tensor(x, "x"), as_tensor(b, "b")
        check_last_axis(x, self.A.shape[1], "x", self.A.shape)
        check_last_axis(b, self.A.shape[0], "b", self.A.shape)
        batch_shape = torch.broadcast_shapes(x.shape[:-1], b.shape[:-1], self.A.batch_shape)
        for name, value in (("step_size", step_size), ("lam", lam), ("eps", eps)):
            check_per_problem(value, batch_shape, name)
        check_per_problem(damping, batch_shape, "damping", at_most=1)
        if radius is not None:
            check_per_problem(radius, batch_shape, "radius", allow_infinite=True)
        if weights is not None:
            check_broadcasts(weights, (*batch_shape, x.shape[-1]), "weights")
        if nonnegative and x.is_complex():
            raise ValueError(f"x must be real when nonnegative=True, got {x.dtype}")
        model = Model(
            lam=per_problem(lam, x),
            eps=None if not isinstance(eps, Tensor) and eps == 0 else per_problem(eps, x),
            damping=per_problem(damping, x),
            weights=weights,
            radius=None if radius is None else per_problem(radius, x),
            nonnegative=nonnegative,
        )
        excess = model.excess(self.A(x) - b if residual is None else residual)
        if gradient is None:
            gradient = self.A.adjoint(excess)
        gradient = gradient if x.is_complex() else gradient.real
        return model.step(x, gradient, model.parameter(x, excess), per_problem(step_size, x))


def ppga_step(A: Operator, model: Model, x: Tensor, b: Tensor, step_size: Tensor) -> Tensor:
    """`PPGAStep` without the checks."""
    excess = model.excess(A(x) - b)
    gradient = A.adjoint(excess)
    return model.step(x, gradient if x.is_complex() else gradient.real, model.parameter(x, excess), step_size)
