"""Guards for the entry points whose loops depend on the data, which few of torch's transforms can follow."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..common.torch_internals import has_tangent, in_forward_mode, in_vectorised_forward_mode, outside_func
from ..operators import Operator


@contextmanager
def untransformed(name: str) -> Iterator[None]:
    """Refuse to be traced. Under `torch.func`, run only on tensors that are constants to it."""
    if torch.jit.is_tracing():
        raise RuntimeError(
            f"{name} cannot run under torch.jit.trace, which would record this input's answer as a constant: "
            "use torch.compile, export an L1L2Layer with torch.export, or trace a LearnedPPGA"
        )
    if in_vectorised_forward_mode():
        raise RuntimeError(
            f"{name} cannot run in a vectorised forward-mode Jacobian, as its loops depend on the data: pass "
            "vectorize=False, or use torch.func.jacfwd on an L1L2Layer"
        )
    with outside_func(
        f"{name} cannot run under torch.func transforms (vmap, grad, jacrev, jvp and the like) of its "
        "inputs, as its loops depend on the data: pass a batch in place of vmap, or use L1L2Layer, which "
        "runs under all of them"
    ):
        yield


def operator_has_tangent(A: Operator, b: Tensor) -> bool:
    """An operator may reach tensors that are not its own, so ask its output."""
    if not in_forward_mode():
        return False
    return has_tangent(A(b.new_zeros(1, A.shape[1], dtype=torch.promote_types(b.dtype, A.dtype or b.dtype))))


def refuse_tangents(name: str, *inputs: Any, A: Operator | None = None) -> None:
    """For an entry point that has no forward mode. With `A`, the first of the `inputs` is b."""
    if has_tangent(*inputs) or (A is not None and operator_has_tangent(A, inputs[0])):
        raise ValueError(
            f"an input has a forward-mode tangent, which {name} cannot pass on: detach the input, or use "
            "L1L2Layer or solve"
        )
