"""One PPGA iteration as a module."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .common.checks import check_broadcasts, check_last_axis, check_per_problem
from .common.grouping import count_channels, join_channels, split_channels, unread_grouping
from .common.tensors import Scalar, as_tensor, divide, dot, per_problem, real_dtype
from .core.model import Model
from .operators import Operator, as_operator
from .prox import shrink_groups_and_stretch

__all__ = ["PPGAStep"]


class PPGAStep(nn.Module):
    """One iteration of the parameterized proximal-gradient algorithm.

        h(x) = (||Ax - b|| - eps)_+^2 / 2
        C    = damping (lam ||x||_1 + h(x)) / ||x||_2
        x+   = prox_l1_minus_l2(x - step_size grad h(x), step_size lam, C / lam, radius)

    At `x = 0`, where the ratio is undefined, `C` is 0. The step never synchronises with the host, so the
    values inside tensor arguments are not checked. It supports double backward, `torch.func` and
    `torch.compile(fullgraph=True)`.

    The torch engine, `recover` and `LearnedPPGA` call this module, so a forward hook sees their steps.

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
        joint: bool = False,
        groups: Any = None,
        preconditioner: Callable[[Tensor], Tensor] | None = None,
        residual: Tensor | None = None,
        gradient: Tensor | None = None,
        C: Scalar | None = None,
        prox: Callable[[Tensor], Tensor] | None = None,
    ) -> Tensor:
        """Take one step. A real `x` stays real, even where `A` and `b` are complex.

        Args:
            x: The iterate, `(..., n)`.
            b: The measurements, `(..., m)`.
            step_size: A number or one value per problem, `(...)`. Below `1 / ||A||^2`, Q cannot rise.
            lam: The weight of the L1 norm, a number or `(...)`.
            eps: The residual norm that costs nothing, a number or `(...)`.
            radius: A bound on `||x||_2`, a number or `(...)`.
            damping: From 0 (the lasso's step) to 1 (L1/L2), a number or `(...)`. The number 0 skips all the
                work on the ratio.
            weights: Factors of the entries in the L1 norm, `(..., n)`. A group takes the mean of its own.
            nonnegative: Keep `x >= 0`.
            joint: The signals along axis -2 share one support. Each `(channels, n)` block is then one
                problem, with Frobenius norms, and values per problem have no axis for the channels.
            groups: Integer labels, `(n,)`. Entries with the same label are zero or non-zero together:
                `||x||_1` becomes the sum of the groups' Euclidean norms.
            preconditioner: A function `r -> P r` on `(..., m)`, for a Hermitian positive definite P. The
                residual's squared norm is then `r^H P r`, as if A and b had been multiplied by `P^(1/2)`.
            residual: `Ax - b`, `(..., m)`, if it is known. It saves the product with A.
            gradient: `grad h(x)`, `(..., n)`, if it is known. It saves the product with A's adjoint.
            C: A value to use in place of `damping Q(x)`, a number or `(...)`.
            prox: A function `y -> x` on `(..., n)` in place of the model's prox, such as a denoiser. Only the
                arguments that concern h then play a part.

        Returns:
            The next iterate, `(..., n)`.
        """
        x, b = as_tensor(x, "x"), as_tensor(b, "b")
        A = self.A  # looking up a submodule is slow beside a small step
        m, n = A.shape
        signal_shape = _batch_shape(A, x, b)
        channels = count_channels(joint, b, "b", signal_shape)
        grouping = unread_grouping(channels, groups, n, x.device)
        batch_shape = signal_shape if channels is None else signal_shape[:-1]
        for name, value in (("step_size", step_size), ("lam", lam), ("eps", eps)):
            check_per_problem(value, batch_shape, name)
        check_per_problem(damping, batch_shape, "damping", at_most=1)
        if radius is not None:
            check_per_problem(radius, batch_shape, "radius", allow_infinite=True)
        if C is not None:
            check_per_problem(C, batch_shape, "C")
        if weights is not None:
            check_broadcasts(weights, (*signal_shape, n), "weights")
            if channels is not None or not grouping.is_trivial:
                weights = weights.to(real_dtype(x.dtype)).expand(*weights.shape[:-1], n)
                weights = grouping.mean(join_channels(weights, channels))
        if residual is not None:
            _check_vectors(residual, (*signal_shape, m), "residual")
        if gradient is not None:
            _check_vectors(gradient, (*signal_shape, n), "gradient")
        for name, function in (("preconditioner", preconditioner), ("prox", prox)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of one tensor, got {type(function).__name__}")
        if nonnegative and x.is_complex():
            raise ValueError(f"x must be real when nonnegative=True, got {x.dtype}")

        needs_ratio = C is None and prox is None and not _is_number(damping, 0)
        model = Model(
            lam=per_problem(lam, x),
            eps=None if _is_number(eps, 0) else per_problem(eps, x),
            damping=per_problem(damping, x) if needs_ratio and not _is_number(damping, 1) else None,
            weights=weights,
            radius=None if radius is None else per_problem(radius, x),
            nonnegative=nonnegative,
            grouping=grouping,
        )
        parameter = None if C is None else per_problem(C, x)
        point = join_channels(x, channels)
        if gradient is None or needs_ratio:
            residual = A(x) - b if residual is None else residual
            excess, weighted = _excess(model, residual, preconditioner, channels)
            gradient = A.adjoint(split_channels(weighted, channels)) if gradient is None else gradient
            parameter = model.parameter(point, excess) if needs_ratio else parameter

        size, gradient = per_problem(step_size, x), join_channels(gradient, channels)
        y = torch.addcmul(point, size, gradient if x.is_complex() else gradient.real, value=-1)
        if prox is not None:
            moved = prox(split_channels(y, channels))
            _check_vectors(moved, (*signal_shape, n), "the prox's result")
            return moved
        threshold = size * model.penalty()
        if parameter is None:
            return split_channels(model.shrink(y, threshold), channels)
        moved = shrink_groups_and_stretch(grouping, y, threshold, size * parameter, model.radius, nonnegative)
        return split_channels(moved, channels)


def _batch_shape(A: Operator, x: Tensor, b: Tensor) -> tuple[int, ...]:
    check_last_axis(x, A.shape[1], "x", A.shape)
    check_last_axis(b, A.shape[0], "b", A.shape)
    shapes = x.shape[:-1], b.shape[:-1], A.batch_shape
    # Spare the usual case the general rule, which is slow beside a small step.
    if not shapes[2] and len(shapes[0]) == len(shapes[1]) and shapes[0] == shapes[1]:
        return shapes[0]
    return torch.broadcast_shapes(*shapes)


def _is_number(value: Scalar, number: float) -> bool:
    return not isinstance(value, Tensor) and value == number


def _check_vectors(value: Any, shape: tuple[int, ...], name: str) -> None:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(value).__name__}")
    if value.ndim == 0 or value.shape[-1] != shape[-1]:
        raise ValueError(f"{name} must have shape (..., {shape[-1]}), got {tuple(value.shape)}")
    check_broadcasts(value, shape, name)


def _excess(
    model: Model, residual: Tensor, preconditioner: Callable[[Tensor], Tensor] | None, channels: int | None
) -> tuple[Tensor, Tensor]:
    """A vector of length `sqrt(2 h)`, and the one that A's adjoint maps to `grad h`. Channels are joined."""
    if preconditioner is None:
        excess = model.excess(join_channels(residual, channels))
        return excess, excess
    weighted = preconditioner(residual)
    _check_vectors(weighted, residual.shape, "the preconditioner's result")
    residual, weighted = join_channels(residual, channels), join_channels(weighted, channels)
    energy = dot(residual, weighted)
    misfit = divide(energy, torch.where(energy > 0, energy, 1.0).sqrt())  # a root with a finite gradient at 0
    fraction = model.excess_fraction(misfit)
    return fraction * misfit, fraction * weighted
