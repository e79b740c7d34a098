"""Argument checks shared by the public entry points. Each error names the argument."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def check_number(
    value: Any,
    name: str,
    *,
    positive: bool = False,
    at_most: float | None = None,
    allow_infinite: bool = False,
) -> None:
    """Require a real number that is at least 0."""
    if isinstance(value, bool) or not isinstance(value, (float, int, Real)):
        raise TypeError(f"{name} must be a real number, got {type(value).__name__}")
    number: Any = value
    if not (number > 0 if positive else number >= 0):
        raise ValueError(f"{name} must be {'positive' if positive else 'non-negative'}, got {value}")
    if number == math.inf and not allow_infinite:
        raise ValueError(f"{name} must be finite, got {value}")
    if at_most is not None and number > at_most:
        raise ValueError(f"{name} must be at most {at_most}, got {value}")


def check_integer(value: Any, name: str, *, at_least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {type(value).__name__}")
    if value < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value}")


def as_flag(value: Any, name: str) -> bool:
    """A number or an array is refused, as it is likely to be meant as an axis, a value or a mask."""
    if value is not False and value is not True and not isinstance(value, np.bool_):
        raise TypeError(f"{name} must be True or False, got {type(value).__name__}")
    return bool(value)


def check_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_broadcasts(value: Tensor, shape: Sequence[int], name: str) -> None:
    """Require that `value` expands to `shape`."""
    fits = value.ndim <= len(shape) and all(
        value.shape[-axis] == 1 or value.shape[-axis] == shape[-axis] for axis in range(1, value.ndim + 1)
    )
    if not fits:
        raise ValueError(f"{name} must broadcast to shape {tuple(shape)}, got shape {tuple(value.shape)}")


def check_per_problem(value: Any, batch_shape: Sequence[int], name: str, **bounds: Any) -> None:
    """Require a number within `bounds`, or a tensor of the batch shape, whose values stay on the device."""
    if isinstance(value, Tensor):
        check_broadcasts(value, batch_shape, name)
    else:
        check_number(value, name, **bounds)


def check_last_axis(value: Tensor, length: int, name: str, shape: tuple[int, int]) -> None:
    """Require vectors that fit an operator of the given shape."""
    if value.ndim == 0 or value.shape[-1] != length:
        transposed = value.ndim == 2 and value.shape[0] == length
        hint = f"; the batch comes first, so try {name}.T" if transposed else ""
        raise ValueError(
            f"{name} must have shape (..., {length}) to match A of shape {shape}, "
            f"got {tuple(value.shape)}{hint}"
        )


def check_finite(value: Tensor, name: str, hint: str = "") -> None:
    # A finite sum settles it in one pass; only an overflow needs the slower test.
    if not math.isfinite(abs(value.detach().sum().item())) and not value.isfinite().all():
        raise ValueError(f"{name} must be finite, but it holds NaN or inf, or a value is missing{hint}")


def broadcast_batches(of_A: tuple[int, ...], of_b: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return tuple(torch.broadcast_shapes(of_A, of_b))
    except RuntimeError:
        raise ValueError(f"the batch shapes of A and b must broadcast, got {of_A} and {of_b}") from None
