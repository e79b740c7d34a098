"""Differentiating a sparse product. Torch's own rules would hold batch x entries, and add in any order.

The product and its gradient to the entries are both bilinear, and each one's derivatives are made of the two.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..common.torch_internals import in_forward_mode, under_func
from ._sparse_kernels import multiply, sample


def sparse_product(vectors: Tensor, values: Tensor, *rest: Any) -> Tensor:
    """`multiply`, with derivatives of every order."""
    if torch.compiler.is_compiling():  # the compiler refuses a function that has a rule for forward mode
        return _Product.apply(vectors, values, *rest)
    is_watched = (
        (torch.is_grad_enabled() and (vectors.requires_grad or values.requires_grad))
        or in_forward_mode()
        or under_func()
        or torch.jit.is_tracing()
    )
    # Going through autograd costs about as much as a small product.
    return (_TransformableProduct.apply if is_watched else multiply)(vectors, values, *rest)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(
        vectors: Tensor, values: Tensor, indices: Tensor, row_starts: Tensor, n: int, adjoint: bool
    ) -> Tensor:
        return multiply(vectors, values, indices, row_starts, n, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        vectors, values, indices, row_starts, ctx.n, ctx.adjoint = inputs
        ctx.save_for_backward(vectors if values.requires_grad else None, values, indices, row_starts)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        (grad,), (vectors, values, *pattern) = gradients, ctx.saved_tensors
        to_vectors = to_values = None
        if ctx.needs_input_grad[0]:
            to_vectors = sparse_product(grad, values, *pattern, ctx.n, not ctx.adjoint)
        if ctx.needs_input_grad[1]:
            left, right = (vectors, grad) if ctx.adjoint else (grad, vectors)
            is_compiling = torch.compiler.is_compiling()
            sums = sample(left, right, pattern[0]) if is_compiling else _Sample.apply(left, right, *pattern)
            to_values = (sums if values.dtype.is_complex else sums.real).to(values.dtype)
        return to_vectors, to_values, None, None, None, None


class _TransformableProduct(_Product):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Product.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:4])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _product_rule(sparse_product, tangents, *ctx.saved_tensors, ctx.n, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        if any(dim is not None for dim in in_dims[1:]):
            return _one_by_one(sparse_product, info.batch_size, in_dims, inputs), 0
        vectors = inputs[0].movedim(in_dims[0], 0)
        return sparse_product(vectors.flatten(0, 1), *inputs[1:]).unflatten(0, vectors.shape[:2]), 0


class _Sample(torch.autograd.Function):
    @staticmethod
    def forward(left: Tensor, right: Tensor, indices: Tensor, row_starts: Tensor) -> Tensor:
        return sample(left, right, indices)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        left, right, *pattern = ctx.saved_tensors
        matrix = (gradients[0], *pattern, right.shape[-1])
        return sparse_product(right, *matrix, False), sparse_product(left, *matrix, True), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _product_rule(_Sample.apply, tangents, *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        return _one_by_one(_Sample.apply, info.batch_size, in_dims, inputs), 0


def _product_rule(bilinear: Callable, tangents: Any, first: Tensor, second: Tensor, *rest: Any) -> Tensor:
    return bilinear(tangents[0], second, *rest) + bilinear(first, tangents[1], *rest)


def _one_by_one(function: Callable, count: int, in_dims: Any, inputs: tuple[Any, ...]) -> Tensor:
    columns = [
        [value] * count if dim is None else value.unbind(dim)
        for value, dim in zip(inputs, in_dims, strict=True)
    ]
    return torch.stack([function(*row) for row in zip(*columns, strict=True)])
