"""What torch is doing to a call besides running it: forward mode, `torch.func` and `torch.jit.trace`.

torch has no public way to ask, so all uses of its private ones are gathered here.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only


def under_func() -> bool:
    """Whether a `torch.func` transform is running."""
    return torch._C._are_functorch_transforms_active()


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def has_tangent(*values: Any) -> bool:
    return in_forward_mode() and any(
        isinstance(value, Tensor) and forward_ad.unpack_dual(value).tangent is not None for value in values
    )


def is_batched(derivative: Tensor) -> bool:
    """Whether this stands for many derivatives at once, as in a vectorised Jacobian."""
    return under_func() or _functorch.is_legacy_batchedtensor(derivative)


def in_vectorised_forward_mode() -> bool:
    """`torch.autograd.functional` has an older `vmap` of its own, which only entering it again shows."""
    if not in_forward_mode():
        return False
    depth = torch._C._vmapmode_increment_nesting()
    torch._C._vmapmode_decrement_nesting()
    return depth > 1


def is_constant(value: Tensor) -> bool:
    """Whether no derivative of any kind passes through `value`, and no `vmap` runs over it."""
    if torch.compiler.is_compiling():
        return not value.requires_grad
    if under_func() and in_forward_mode():  # a tangent of an outer transform cannot be seen from here
        return False
    while _functorch.is_functorch_wrapped_tensor(value):
        if value.requires_grad or _functorch.is_batchedtensor(value):
            return False
        value = _functorch.get_unwrapped(value)
    return not (value.requires_grad or has_tangent(value))


def without_tangents() -> AbstractContextManager[None]:
    """What `torch.no_grad` is to the backward mode."""
    return forward_ad._set_fwd_grad_enabled(False)


@contextmanager
def untraced() -> Iterator[None]:
    """Hide work from `torch.jit.trace`, which takes its results as constants."""
    if not torch.jit.is_tracing():
        yield
        return
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


@contextmanager
def outside_func(refusal: str = "a constant was expected") -> Iterator[None]:
    """Suspend any `torch.func` transforms, and raise `refusal` on meeting a tensor that they act on."""
    if not under_func():
        yield
        return
    with temporarily_clear_interpreter_stack(), _Unwrapped(refusal):
        yield


class _Unwrapped(TorchFunctionMode):
    """Looks at the operands of every operation, since closures bring tensors that are no arguments."""

    def __init__(self, refusal: str) -> None:
        super().__init__()
        self.refusal, self.is_recording = refusal, torch.is_grad_enabled()

    def __torch_function__(self, function: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._plain, (args, kwargs or {}))
        return function(*args, **kwargs)

    def _plain(self, value: Tensor) -> Tensor:
        while _functorch.is_functorch_wrapped_tensor(value):
            is_differentiated = in_forward_mode() or (self.is_recording and value.requires_grad)
            if is_differentiated or not _functorch.is_gradtrackingtensor(value):
                raise RuntimeError(self.refusal)
            value = _functorch.get_unwrapped(value)
        return value
