"""What lets an estimator that was written for speed run again under autograd."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..common.precision import full_precision
from .linalg import Linear, shortest_solution

Result = TypeVar("Result")

_NO_SECOND = "solve, L1L2Layer and Recoverer have no second derivatives: unroll PPGAStep, or use LearnedPPGA"


def is_tracked(value: Tensor) -> bool:
    return value.requires_grad and torch.is_grad_enabled()


def writable(value: Tensor) -> Tensor:
    """`value` to be overwritten, or a copy if autograd may still need it."""
    return value.clone() if torch.is_grad_enabled() else value


def variation(value: Tensor) -> Tensor:
    """Zero, with the derivative of `value`."""
    return value - value.detach()


def checkpointed(step: Callable[..., Result], like: Tensor) -> Callable[..., Result]:
    """If `like` is tracked, `step` keeps only its arguments, and runs again for its gradient.

    It must change none of them, and fill no cache with a tensor that has a graph.
    """
    if not is_tracked(like):
        return step
    # Bound beforehand, as `checkpoint` would search them for devices, and does not know every one.
    return lambda *given: checkpoint(partial(step, *given), use_reentrant=False, preserve_rng_state=False)


def linear_in(change: Tensor, transposed: Linear, like: Tensor) -> Tensor:
    """A linear map of a `variation`. That is zero, shaped as `like`, so only its transpose is needed."""
    return _Linear.apply(change, transposed, like)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, change: Tensor, transposed: Linear, like: Tensor) -> Tensor:
        ctx.transposed = transposed
        return torch.zeros_like(like)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        with torch.no_grad(), full_precision(grad.device):
            result = ctx.transposed(grad)
        return first_order_only(result, grad), None, None


def first_order_only(derivative: Tensor, *sources: Tensor) -> Tensor:
    return FirstOrderOnly.apply(derivative, *sources) if torch.is_grad_enabled() else derivative


class FirstOrderOnly(torch.autograd.Function):
    """Ties a derivative to all that it depends on, so that differentiating it fails, not misses terms."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Tensor, *sources: Tensor) -> Tensor:
        return derivative.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise RuntimeError(_NO_SECOND)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        raise RuntimeError(_NO_SECOND)


def pseudo_inverse(forward: Linear, adjoint: Linear, b: Tensor, steps: int, goal: float = 0.0) -> Tensor:
    """`shortest_solution`, with the derivative of its limit for a b in the range: its steps can be many."""
    with torch.no_grad():
        x = shortest_solution(forward, adjoint, b, steps, goal)
    if not is_tracked(b):
        return x
    transposed = partial(shortest_solution, adjoint, forward, steps=steps)
    with torch.no_grad():
        multipliers = transposed(x)
    turned = x + variation(adjoint(multipliers))  # x stays in the adjoint's range
    return turned + linear_in(variation(b - forward(turned)), transposed, x)
