"""`L1L2Layer` under `torch.func`, `torch.compile` and `torch.export`."""

from typing import Any

import torch
from torch import Tensor

from .. import _ops  # noqa: F401  (a program that is loaded needs the ops as well)
from ..autodiff.operator_state import tensor_names, tensors_at
from ..common.torch_internals import in_forward_mode, under_func
from ..operators import Operator
from ..solvers import solve
from ..solvers.call import Call, lay_out


def solve_transformed(A: Operator, b: Any, arguments: dict[str, Any]) -> Tensor:
    """`solve(A, b, **arguments).x`, in a form that transforms can follow."""
    if not torch.compiler.is_compiling():
        return _solve_eagerly(A, b, arguments)
    from ._recording import record  # it imports the compiler

    x = None if in_forward_mode() else record(A, b, arguments)
    return torch.compiler.disable(_solve_eagerly)(A, b, arguments) if x is None else x


def _solve_eagerly(A: Operator, b: Any, arguments: dict[str, Any]) -> Tensor:
    if not under_func():
        return solve(A, b, **arguments).x
    tensors, options, dtype = lay_out(A, b, **arguments)
    names = tensor_names(A)
    return Call(A, names, options).differentiable_solution(*tensors, *tensors_at(A, names)).to(dtype)
