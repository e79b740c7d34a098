"""Functions whose loops depend on the data, as single operations that `torch.func` does not look into."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..common.torch_internals import under_func, without_tangents

Tensors = tuple[Tensor, ...]
Kernel = Callable[..., Sequence[Tensor]]


def opaque(kernel: Kernel, rule: Callable[..., Tensors], *tensors: Tensor | None) -> Tensors:
    """Call `kernel` on plain tensors. No derivative may pass through them.

    Under `vmap`, `rule(kernel, size, axes, *tensors)` gives the results, with the mapped axis first.
    """
    if under_func():
        return _Opaque.apply(kernel, rule, *tensors)
    with torch.no_grad(), without_tangents():  # the same, at less cost
        return _Opaque.forward(kernel, rule, *tensors)


def one_by_one(kernel: Kernel, size: int, axes: Sequence[int | None], *tensors: Any) -> Tensors:
    """The rule that always works."""
    pairs = list(zip(tensors, axes, strict=True))
    results = [
        kernel(*(tensor if axis is None else tensor.select(axis, index) for tensor, axis in pairs))
        for index in range(size)
    ]
    return tuple(map(torch.stack, zip(*results, strict=True)))


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(kernel: Kernel, rule: Callable[..., Tensors], *tensors: Tensor | None) -> Tensors:
        if "torch._dynamo" in sys.modules:  # after a graph break, it would compile each function it meets
            kernel = torch.compiler.disable(kernel)
        return tuple(kernel(*tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensors, int]:
        kernel, rule, *tensors = inputs
        return rule(partial(opaque, kernel, rule), info.batch_size, in_dims[2:], *tensors), 0
