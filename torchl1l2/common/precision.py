"""Float32 that is float32: optimality cannot be resolved under autocast, or with TF32's ten bits."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ._switches import CONVOLUTIONS, PRODUCTS, overridden, switched_off
from .devices import NARROWER, WIDER
from .torch_internals import is_intercepted, map_tensors, tensors_in, without_func

_FUNCTIONS = {
    PRODUCTS: {"matmul", "__matmul__", "__rmatmul__", "linalg_matmul", "linalg_multi_dot", "linear"}
    | {"mm", "bmm", "addmm", "addbmm", "baddbmm", "einsum", "tensordot", "inner"},
    CONVOLUTIONS: {f"conv{form}{axes}d" for form in ("", "_transpose") for axes in (1, 2, 3)},
}
_WIDENING_DEVICES = ("cpu", "cuda")  # they have coarse modes, and float64 to escape them
# Each can ask torch or a library beneath it for coarse products, whatever the switches say.
_VARIABLES = (
    "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE",
    "NVIDIA_TF32_OVERRIDE",
    "ONEDNN_DEFAULT_FPMATH_MODE",
    "DNNL_DEFAULT_FPMATH_MODE",
)
_HAS_VARIABLE = any(name in os.environ for name in _VARIABLES)
_PROBE_SIZE = 32  # libraries keep their fast and coarse kernels for matrices of more than 16 x 16 x 16
_PROBE_VALUE = 1 + 2**-18  # shorter formats round it to 1, while float32 sums 32 of them exactly


def full_precision(device: torch.device) -> AbstractContextManager:
    """Suspend autocast, TF32 and oneDNN's bfloat16. In a graph that is being compiled, only autocast.

    Products that are found to round even so are computed in 64 bits.
    """
    return _without_autocast(device) if torch.compiler.is_compiling() else _full_precision(device)


def full_precision_backward(device: torch.device) -> AbstractContextManager:
    """Inside `full_precision`: record a graph whose backward pass is as precise.

    That pass runs later, under the caller's settings, so what these would round is recorded in 64 bits.
    """
    kinds = overridden(device.type) if device.type in _WIDENING_DEVICES else []
    return _In64Bits(kinds, only_recorded=True) if kinds and torch.is_grad_enabled() else nullcontext()


@contextmanager
def _full_precision(device: torch.device) -> Iterator[None]:
    with _without_autocast(device), switched_off(device.type):
        kinds = _still_coarse(device)
        with _In64Bits(kinds) if kinds else nullcontext():
            yield


def _without_autocast(device: torch.device) -> AbstractContextManager:
    # Asking whether autocast is available cannot be compiled in every version of torch.
    available = device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)
    is_active = available and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_active else nullcontext()


def _still_coarse(device: torch.device) -> Sequence[str]:
    """What rounds although the switches are off: an environment variable or a mode can overrule them."""
    if device.type not in _WIDENING_DEVICES or torch.jit.is_tracing():
        return ()
    if is_intercepted():
        return _probe(device)
    return _probe_once(device) if _HAS_VARIABLE else ()


def _probe(device: torch.device) -> Sequence[str]:
    with without_func():  # its wrappers may hide the values
        return _rounded_kinds(device)


def _rounded_kinds(device: torch.device) -> Sequence[str]:
    square = torch.full((_PROBE_SIZE, _PROBE_SIZE), _PROBE_VALUE, dtype=torch.float32, device=device)
    if type(square) is not Tensor:  # such as a fake tensor, which has no values
        return ()
    ones = torch.ones_like(square)
    sums = {PRODUCTS: square @ ones}
    if device.type == "cpu":  # on CUDA this would load cuDNN for those who never use it
        sums[CONVOLUTIONS] = torch.conv1d(square.expand(2, -1, -1), ones.unsqueeze(-1))[0]
    found = torch.stack([total[0, 0] for total in sums.values()]).tolist()
    return [kind for kind, total in zip(sums, found, strict=True) if total != _PROBE_SIZE * _PROBE_VALUE]


_probe_once = cache(_probe)


class _In64Bits(TorchFunctionMode):
    """Computes some kinds of operation in double precision. Autograd sees the casts, and so follows suit."""

    def __init__(self, kinds: Sequence[str], only_recorded: bool = False) -> None:
        super().__init__()
        self.names = {name for kind in kinds for name in _FUNCTIONS[kind]}
        self.only_recorded = only_recorded

    def __torch_function__(self, function: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if getattr(function, "__name__", None) not in self.names or not self._applies(args, kwargs):
            return function(*args, **kwargs)
        args, kwargs = map_tensors(lambda tensor: tensor.to(WIDER[tensor.dtype]), (args, kwargs))
        result = function(*args, **kwargs)
        return result.to(NARROWER[result.dtype])

    def _applies(self, args: Any, kwargs: dict[str, Any]) -> bool:
        tensors = tensors_in((args, kwargs))
        is_recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        is_single = all(tensor.dtype in WIDER for tensor in tensors)
        return is_single and kwargs.get("out") is None and (is_recorded or not self.only_recorded)
