"""Every use of torch's private names, so that a new release of torch is checked in one place.

Most ask what torch is doing to a call besides running it, for which it has no public way.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch._subclasses import FakeTensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._device import DeviceContext
from torch.utils._pytree import tree_leaves, tree_map_only

assert_async = torch._assert_async
without_func = torch._C._DisableFuncTorch
# The public attributes do not reach every switch for TF32. The first two are None before torch 2.9.
get_fp32_precision: Any = getattr(torch._C, "_get_fp32_precision_getter", None)
set_fp32_precision: Any = getattr(torch._C, "_set_fp32_precision_setter", None)
set_cudnn_allow_tf32 = torch._C._set_cudnn_allow_tf32

_EAGER_KEYS = (
    *("Conjugate", "Negative", "ZeroTensor"),
    *("ADInplaceOrView", "AutogradFunctionality", "AutogradOther"),
    *("FuncTorchDynamicLayerFrontMode", "FuncTorchDynamicLayerBackMode"),
    *("FuncTorchGradWrapper", "FuncTorchBatched"),
)


class Members(NamedTuple):
    """A module's own, by name. Unlike the public iterators, these keep None and repeats, and are quick."""

    parameters: Mapping[str, Any]
    buffers: Mapping[str, Any]
    modules: Mapping[str, Any]

    @staticmethod
    def of(module: nn.Module) -> "Members":
        return Members(module._parameters, module._buffers, module._modules)

    def give_to(self, clone: nn.Module) -> None:
        """A shallow copy shares these dictionaries, so setting an attribute would change its original."""
        vars(clone).update(_parameters=self.parameters, _buffers=self.buffers, _modules=self.modules)


def tensors_in(nested: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(nested) if isinstance(leaf, Tensor)]


def map_tensors(function: Callable[[Tensor], Tensor], nested: Any) -> Any:
    return tree_map_only(Tensor, function, nested)


def has_values(tensor: Tensor) -> bool:
    return not (tensor.is_meta or isinstance(tensor, FakeTensor))


def stored_entries(sparse: Tensor) -> int:
    """Without coalescing it first."""
    return sparse._nnz()


def sequence_number(node: Any) -> int:
    """Autograd numbers its nodes as it makes them."""
    return node._sequence_nr()


def is_intercepted() -> bool:
    """Whether a mode may change what operations do."""
    modes = _get_current_function_mode_stack()
    return bool(torch._C._len_torch_dispatch_stack()) or not all(isinstance(m, DeviceContext) for m in modes)


def is_making_fx() -> bool:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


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


def through_legacy_vmap(function: Callable[[Tensor], Tensor], derivative: Tensor) -> Tensor:
    """Call a function that has a rule for `torch.vmap`, also under the older `vmap` of `torch.autograd`."""
    if not _functorch.is_legacy_batchedtensor(derivative):
        return function(derivative)
    with _outside_legacy_vmap() as level:
        stacked = torch._remove_batch_dim(derivative, level, 1, 0)
        return torch._add_batch_dim(through_legacy_vmap(torch.vmap(function), stacked), 0, level)


@contextmanager
def _outside_legacy_vmap() -> Iterator[int]:
    """Leave its innermost level, in which no random vector can be drawn, and yield that level's number."""
    level = _legacy_vmap_level()
    if level == 0:  # a device's backward thread, which the first level has not been entered on
        yield 1
        return
    torch._C._vmapmode_decrement_nesting()
    try:
        yield level
    finally:
        torch._C._vmapmode_increment_nesting()


def in_vectorised_forward_mode() -> bool:
    """`torch.autograd.functional` has an older `vmap` of its own."""
    return in_forward_mode() and _legacy_vmap_level() > 0


def _legacy_vmap_level() -> int:
    """Only entering it once more shows how deep it is."""
    torch._C._vmapmode_increment_nesting()
    return torch._C._vmapmode_decrement_nesting()


def may_break_graph() -> bool:
    """While the compiler traces: whether it was called without `fullgraph=True`."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return not InstructionTranslator.current_tx().one_graph


def may_be_differentiated(value: Tensor) -> bool:
    """Unlike `requires_grad`, this looks beneath `vmap`. Tangents of outer transforms cannot be seen."""
    while not value.requires_grad and _functorch.is_functorch_wrapped_tensor(value):
        value = _functorch.get_unwrapped(value)
    return in_forward_mode() or (value.requires_grad and torch.is_grad_enabled())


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
def with_outer_tangents(saved: Sequence[Tensor | None]) -> Iterator[list[Any]]:
    """Inside a Function's `jvp`, whose result is otherwise a constant to any forward mode around this one.

    Yields the `saved` tensors without the tangents that the rule is being asked about.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [None if tensor is None else forward_ad.unpack_dual(tensor).primal for tensor in saved]


@contextmanager
def as_in_eager_code() -> Iterator[None]:
    """Undo what a custom op's kernel starts with: no autograd and, under a dispatch mode, no `conj`."""
    with ExitStack() as stack:
        for key in _EAGER_KEYS:
            stack.enter_context(
                torch._C._SetExcludeDispatchKeyGuard(getattr(torch._C.DispatchKey, key), False)
            )
        yield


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
    with temporarily_clear_interpreter_stack(), _Unwrapped(refusal, drops_derivatives=False):
        yield


def on_values(refusal: str, rehearsal: Callable[[], Any]) -> AbstractContextManager:
    """Beneath `torch.func`: take the values of tensors that it differentiates, and refuse those it maps.

    That slows every operation, so it is done only if `rehearsal` meets such a tensor.
    """
    with _Unwrapped(refusal, drops_derivatives=True) as mode:
        rehearsal()
    return mode if mode.has_unwrapped else nullcontext()


class _Unwrapped(TorchFunctionMode):
    """Looks at the operands of every operation, since closures bring tensors that are no arguments."""

    def __init__(self, refusal: str, drops_derivatives: bool) -> None:
        super().__init__()
        self.refusal, self.drops_derivatives = refusal, drops_derivatives
        self.is_recording, self.has_unwrapped = torch.is_grad_enabled(), False

    def __torch_function__(self, function: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tensors(self._plain, (args, kwargs or {}))
        return function(*args, **kwargs)

    def _plain(self, value: Tensor) -> Tensor:
        while _functorch.is_functorch_wrapped_tensor(value):
            is_differentiated = in_forward_mode() or (self.is_recording and value.requires_grad)
            is_mapped = not _functorch.is_gradtrackingtensor(value)
            if is_mapped or (is_differentiated and not self.drops_derivatives):
                raise RuntimeError(self.refusal)
            value, self.has_unwrapped = _functorch.get_unwrapped(value), True
        return value
