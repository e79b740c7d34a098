"""Give an answer its place in the graph.

The forward pass runs without autograd, and leaves a recipe: what its searches have decided. The backward pass
replays only the last estimator from that, a chunk of problems at a time, and differentiates the replay.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..common.precision import full_precision
from ..common.torch_internals import has_tangent, is_batched
from ..core.autograd import first_order_only
from ..core.entry import requires_grad
from ..core.preparation import Fingerprint
from ..operators import Operator
from .operator_state import snapshot, tensors_of
from .replay import Replay
from .witness import check_unchanged

# From the inputs, and the gradients of x and of the residual's norm, to those of the inputs.
Pullback = Callable[[Sequence[Tensor], Sequence[Tensor]], Sequence[Tensor | None]]


def attach_replay(
    found: tuple[Tensor, Tensor], A: Operator, b: Tensor, replay: Replay
) -> tuple[Tensor, Tensor]:
    """`found` is a flat x and its residual's norm, in the caller's units. Their values stay as they are."""
    A, b = snapshot(A), b.clone()
    witnesses = [Fingerprint.of(A, replay.form.dtype, b.device)]
    if (T := replay.recipe.transform) is not None:
        witnesses.append(Fingerprint.of(T, b.dtype, b.device))
    if len(b) and requires_grad(snapshot(A, Tensor.detach), b.detach(), replay.form.dtype):
        # A reaches tensors that are not its own, and only a graph that is built now leads to those.
        with full_precision(b.device):
            inputs = list(replay.run(A, b.requires_grad_(), torch.arange(len(b), device=b.device)))
        pullback: Pullback = _passed_on
    else:
        inputs, pullback = [b, *tensors_of(A)], partial(_replayed, replay, A)
    return _Attached.apply(found, witnesses, pullback, *inputs)


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        found: tuple[Tensor, Tensor],
        witnesses: list[Fingerprint],
        pullback: Pullback,
        *inputs: Tensor,
    ) -> tuple[Tensor, Tensor]:
        ctx.witnesses, ctx.pullback = witnesses, pullback
        ctx.save_for_backward(*inputs)
        return found[0].clone(), found[1].clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if any(map(is_batched, grads)) or has_tangent(*grads):
            raise RuntimeError(
                "Recoverer cannot take gradients under vmap or in forward mode, as its loops depend on the "
                "data: take one at a time, with vectorize=False or is_grads_batched=False"
            )
        inputs = ctx.saved_tensors  # raises if a tensor of A was changed in place
        for witness in ctx.witnesses:
            check_unchanged(witness)
        with torch.no_grad(), full_precision(grads[0].device):
            found = ctx.pullback(inputs, grads)
        tied = (None if grad is None else first_order_only(grad, *inputs, *grads) for grad in found)
        return None, None, None, *tied


def _passed_on(inputs: Sequence[Tensor], grads: Sequence[Tensor]) -> Sequence[Tensor]:
    return grads


def _replayed(
    replay: Replay, A: Operator, inputs: Sequence[Tensor], grads: Sequence[Tensor]
) -> list[Tensor | None]:
    """`inputs` are b, and then A's tensors."""
    b = inputs[0].detach().requires_grad_()
    A = snapshot(A, lambda tensor: tensor.detach().requires_grad_(tensor.requires_grad))
    leaves = [b, *tensors_of(A)]
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    # The replay takes a NaN for 0 times infinity, but a loss scaler must still see one that came in.
    overflow = (0 * grads[0]).real.sum(-1, keepdim=True) + 0 * grads[1]
    with torch.enable_grad(), torch.autograd.set_detect_anomaly(False):
        for which in replay.chunks(grads[0].any(-1) | grads[1].any(-1), A.shape[1]):
            torch.autograd.backward(replay.run(A, b, which), [grad[which] for grad in grads], inputs=wanted)
    factors = [1 + overflow, *[1 + overflow.sum()] * (len(leaves) - 1)]
    return [
        (torch.zeros_like(leaf) if leaf.grad is None else leaf.grad) * factor if leaf.requires_grad else None
        for leaf, factor in zip(leaves, factors, strict=True)
    ]
