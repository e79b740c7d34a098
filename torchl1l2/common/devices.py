"""What some devices lack, MPS above all."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

_COMPLETE_DEVICES = ("cpu", "cuda", "meta")  # torch has all of torch.linalg there, for every dtype
# Elsewhere (MPS) these are worth trying on real input. The others are missing, or limited in size.
_WIDESPREAD = (torch.linalg.cholesky_ex, torch.linalg.solve_triangular)


def anywhere(function: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """Call a `torch.linalg` function, by way of the CPU if the tensors' device lacks it. Differentiable."""
    device = tensors[0].device
    if device.type in _COMPLETE_DEVICES:
        return function(*tensors, **options)
    if function in _WIDESPREAD and not any(tensor.is_complex() for tensor in tensors):
        with suppress(NotImplementedError):  # in an older torch
            return function(*tensors, **options)
    result = function(*(tensor.cpu() for tensor in tensors), **options)
    if isinstance(result, Tensor):
        return result.to(device)
    return type(result)([part.to(device) for part in result])


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if device.type in (*_COMPLETE_DEVICES, "xpu") else torch.float32
