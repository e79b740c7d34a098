"""Put a call of `L1L2Layer` into the graph that is being compiled or exported."""

import ctypes
import math
from typing import Any

import torch
from torch import Tensor

from .. import _ops
from ..autodiff.operator_state import is_learned_sparse, pinned, runs_foreign_code, tensor_names, tensors_at
from ..common.torch_internals import may_break_graph, under_func
from ..operators import Dense, Operator
from ..solvers.call import Options, detached, fingerprint, lay_out, with_rows
from ..solvers.description import describe


def record(A: Operator, b: Any, arguments: dict[str, Any]) -> Tensor | None:
    """The solution, or None if A may depend on a tensor that the op cannot be given."""
    arguments = arguments | {name: _as_constant(arguments[name]) for name in ("tol", "radius")}
    tensors, options, dtype = lay_out(A, b, **arguments)
    address = None if type(A) is Dense else id(A)  # all matrices can share a graph
    description, names, is_watched = _inspect(
        address, A.shape[1], torch.compiler.is_dynamo_compiling(), *options
    )
    of_A, b = tensors_at(A, names), tensors[0]
    if any(map(is_learned_sparse, of_A)):
        return None
    if is_watched and _may_break_graph():  # the op would miss a change that this graph makes to a closure
        return None
    if is_watched:  # the op runs A's code outside the graph, and so checks that it agrees with this product
        witness = fingerprint(A, b.dtype, b.device)
        if witness.requires_grad and (
            not any(tensor.requires_grad for tensor in of_A) or _learns_outside(id(A), b.dtype, b.device)
        ):
            return None
        tensors = with_rows(tensors, witness=witness.detach().expand(*b.shape[:-1], -1))
    return _solve(description, *_ops.without_gaps(tensors), *of_A).to(dtype)


def _as_constant(value: Any) -> Any:
    """With dynamic shapes a float is a symbol, until its digits are asked for."""
    if not isinstance(value, float):
        return value
    if value == math.inf:
        return math.inf
    numerator, denominator = value.as_integer_ratio()
    return numerator / denominator


def _operator_at(address: int) -> Operator:
    """A constant function is handed `id(A)`, while its caller holds A.

    That ties the graph to this A, whose attributes the compiler does not see being read. Besides, torch 2.6
    cannot pass a module.
    """
    return ctypes.cast(address, ctypes.py_object).value


@torch.compiler.assume_constant_result
def _inspect(address: int | None, n: int, is_dynamo: bool, *options: Any) -> tuple[str, tuple, bool]:
    A = None if address is None else _operator_at(address)
    # torch 2.6 cannot tell a strict export from a compilation.
    portable = not is_dynamo or getattr(torch.compiler, "is_exporting", lambda: False)()
    description, names = describe(A, n, Options(*options), portable=portable)
    return description, names, A is not None and not portable and runs_foreign_code(A)


@torch.compiler.assume_constant_result
def _may_break_graph() -> bool:
    return may_break_graph()


@torch.compiler.assume_constant_result
def _learns_outside(address: int, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether A reaches a tensor that requires grad, other than by holding it."""
    A = _operator_at(address)
    names = tensor_names(A)
    clone = pinned(A, dict(zip(names, detached(tensors_at(A, names)), strict=True)))
    with torch.enable_grad():
        return fingerprint(clone, dtype, device).requires_grad


@torch.compiler.allow_in_graph
def _solve(description: str, *tensors: Tensor) -> Tensor:
    return (_Solve.apply if under_func() else _Solve.forward)(description, *tensors)[0]


class _Solve(torch.autograd.Function):
    """The op with its own rules again, as `torch.func.grad` refuses those of a custom op."""

    generate_vmap_rule = True

    @staticmethod
    def forward(description: str, *tensors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return _ops.solve(list(tensors), description)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _ops.save_solution(ctx, (list(inputs[1:]), inputs[0]), output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        return None, *_ops.gradients(ctx, grads[0], ctx.needs_input_grad[1:])
