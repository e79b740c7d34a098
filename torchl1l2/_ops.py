"""`L1L2Layer` as custom ops, for compiled and exported graphs.

Their names and schemas are in saved programs. The solvers are imported on first use, as importing the package
registers the ops.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

if TYPE_CHECKING:
    from .solvers.call import Call


# The ops wait for the host, which a CUDA graph cannot capture. Torch has had a tag for that since 2.8.
_UNCAPTURABLE: dict[str, Any] = (
    {"tags": (torch.Tag.cudagraph_unsafe,)} if hasattr(torch.Tag, "cudagraph_unsafe") else {}
)


def without_gaps(tensors: Sequence[Any]) -> list[Tensor]:
    """Autograd skips a list that holds None, so an empty mask stands in for it."""
    return [
        torch.empty(0, dtype=torch.bool, device=tensors[0].device) if tensor is None else tensor
        for tensor in tensors
    ]


def _with_gaps(tensors: list[Tensor]) -> list[Tensor | None]:
    return [None if tensor.dtype == torch.bool and tensor.numel() == 0 else tensor for tensor in tensors]


@contextmanager
def _running(description: str, tensors: list) -> Iterator["Call"]:
    from .common.torch_internals import as_in_eager_code, in_forward_mode
    from .solvers.description import described_call

    if in_forward_mode():  # a custom op would drop the tangents
        raise RuntimeError("L1L2Layer has no forward-mode derivatives in a graph: call the layer itself")
    with as_in_eager_code():
        yield described_call(description, tensors)


@torch.library.custom_op(
    "torchl1l2::solve",
    mutates_args=(),
    schema="(Tensor[] tensors, str call) -> (Tensor, Tensor, Tensor)",
    **_UNCAPTURABLE,
)
def solve(tensors: list, call: str) -> tuple[Tensor, Tensor, Tensor]:
    with _running(call, tensors) as running:
        return running.solution(*_with_gaps(tensors))


@torch.library.custom_op(
    "torchl1l2::solve_backward",
    mutates_args=(),
    schema="(Tensor[] tensors, str call, int[] wanted) -> Tensor[]",
    **_UNCAPTURABLE,
)
def solve_backward(tensors: list, call: str, wanted: list[int]) -> list[Tensor]:
    with _running(call, tensors) as running:
        return running.gradients(wanted, *_with_gaps(tensors))


@solve.register_fake
def _fake_solution(tensors: list, call: str) -> tuple[Tensor, Tensor, Tensor]:
    from .solvers.description import described_options

    (n, options), b = described_options(call), tensors[0]
    shape = (*b.shape[:-1], n)
    dtype = b.dtype.to_real() if options.real or options.nonnegative else b.dtype
    return b.new_empty(shape, dtype=dtype), b.new_empty(shape), b.new_empty(*shape[:-1], 2 * n, dtype=dtype)


@solve_backward.register_fake
def _fake_gradients(tensors: list, call: str, wanted: list[int]) -> list[Tensor]:
    return [tensors[place].new_empty(tensors[place].shape) for place in wanted]


def save_solution(ctx: Any, inputs: tuple[list, str], output: tuple[Tensor, Tensor, Tensor]) -> None:
    (tensors, ctx.call), (_, witness, point) = inputs, output
    ctx.mark_non_differentiable(witness, point)
    ctx.save_for_backward(witness, point, *tensors)


def gradients(ctx: Any, grad: Tensor, needed: list[bool]) -> list[Tensor | None]:
    from .core.autograd import FirstOrderOnly
    from .solvers.call import detached, with_rows

    witness, point, *tensors = ctx.saved_tensors
    wanted = [place for place, is_needed in enumerate(needed) if is_needed]
    inputs = with_rows(tensors, witness=witness, point=point, right=grad)
    found = dict(zip(wanted, solve_backward(detached(inputs), ctx.call, wanted), strict=True))
    if torch.is_grad_enabled():
        found = {place: FirstOrderOnly.apply(gradient, *inputs) for place, gradient in found.items()}
    return [found.get(place) for place in range(len(tensors))]


solve.register_autograd(
    lambda ctx, grad, *_: (gradients(ctx, grad, ctx.needs_input_grad[0]), None), setup_context=save_solution
)


@solve.register_vmap
def _map_solution(info: Any, in_dims: Any, tensors: list, call: str) -> Any:
    from .solvers.call import mapped

    found = mapped(lambda *each: solve(list(each), call), info.batch_size, in_dims[0], *tensors)
    return found, (0, 0, 0)


@solve_backward.register_vmap
def _map_gradients(info: Any, in_dims: Any, tensors: list, call: str, wanted: list[int]) -> Any:
    from .autodiff.opaque import one_by_one
    from .solvers.call import ROWS, mapped

    rule = mapped if max(wanted) < ROWS else one_by_one  # one batch would add up its gradients to A
    found = rule(
        lambda *each: solve_backward(list(each), call, wanted), info.batch_size, in_dims[0], *tensors
    )
    return list(found), [0] * len(found)
