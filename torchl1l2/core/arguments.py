"""Validate the arguments that vary by problem, and lay them out with one row per problem."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..common.checks import check_broadcasts, check_finite, check_last_axis, check_number
from ..common.grouping import Grouping
from ..common.partition import Partition, as_labels
from ..common.tensors import as_tensor, in_precision, real_dtype
from .entry import Layout
from .system import System

Schedule = Callable[[int], float]


def _on_device(value: Any, name: str, system: System) -> Tensor:
    tensor, device = as_tensor(value, name), system.b.device
    # As in torch itself, a CPU scalar goes with any device.
    if isinstance(value, Tensor) and tensor.device != device and (tensor.ndim or tensor.device.type != "cpu"):
        raise ValueError(f"{name} and b must be on the same device, got {tensor.device} and {device}")
    if tensor.device == device:
        return tensor
    return in_precision(tensor, system.b.dtype).to(device)  # an array's float64 may not exist there


def _check_real_values(tensor: Tensor, name: str, **bounds: Any) -> None:
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if tensor.numel():
        for extreme in torch.stack(tensor.detach().aminmax()).tolist():
            check_number(extreme, name, **bounds)


def scalar_rows(value: Any, name: str, system: System, layout: Layout, **bounds: Any) -> Tensor:
    """A number, or one value per problem, as `(count, 1)`. `bounds` go to `check_number`."""
    dtype = real_dtype(system.b.dtype)
    if isinstance(value, Real | str | None):
        check_number(value, name, **bounds)
        return system.b.new_full((len(system), 1), float(value), dtype=dtype)  # type: ignore[arg-type]
    tensor = _on_device(value, name, system)
    check_broadcasts(tensor, layout.batch_shape, name)
    _check_real_values(tensor, name, **bounds)
    return tensor.to(dtype).expand(layout.batch_shape).reshape(-1, 1)


def _signal_rows(value: Any, name: str, system: System, layout: Layout) -> Tensor:
    tensor = _on_device(value, name, system)
    check_last_axis(tensor, system.n, name, system.A.shape)
    check_broadcasts(tensor, (*layout.batch_shape, system.n), name)
    return tensor.expand(*layout.batch_shape, -1).reshape(-1, system.n)


def weight_rows(weights: Any, system: System, layout: Layout) -> Tensor:
    rows = _signal_rows(weights, "weights", system, layout)
    _check_real_values(rows, "weights")
    return rows.to(real_dtype(system.b.dtype))


def start_rows(x0: Any, system: System, layout: Layout) -> Tensor:
    rows = _signal_rows(x0, "x0", system, layout).detach()
    check_finite(rows, "x0")
    if rows.is_complex() and not system.b.is_complex():
        raise TypeError(f"x0 must be real, as the signal is, got {rows.dtype}")
    return rows.to(system.b.dtype)


def grouping_of(channels: int, groups: Any, system: System) -> Grouping:
    """Labels that all differ are dropped, which opens the ways that only single entries have."""
    partition = None if groups is None else Partition(as_labels(groups, system.n), system.b.device)
    return Grouping(channels, partition if partition is not None and partition.count < system.n else None)


def checked_schedule(schedule: Any, max_iter: int, dtype: torch.dtype) -> Schedule:
    """Check each value as it is used. One that has decayed to 0 becomes the smallest positive number."""

    def lam_at(iteration: int) -> float:
        iteration = min(iteration, max_iter)
        value = schedule(iteration)
        if isinstance(value, Tensor) and value.requires_grad:
            raise ValueError("a lam schedule passes no gradients: give lam as a tensor, or detach its values")
        value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
        check_number(value, f"lam({iteration})", positive=iteration == 0)
        return max(float(value), torch.finfo(dtype).tiny)

    lam_at(0)
    return lam_at
