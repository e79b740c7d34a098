"""Checks of single settings, shared by the command's keys and the public classes' arguments."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any

Range = float | tuple[float, float] | list[float]
AUTO = "auto"  # a setting that the data decides


class ConfigError(ValueError):
    """A mistake in the settings, which the command reports without a traceback."""


class DataError(ConfigError):
    """A fault in the data. The message starts with an argument's name, which is also its key under `data`."""


def is_range(value: Any) -> bool:
    return isinstance(value, (list, tuple))


def bounds(value: Any) -> tuple[float, float]:
    """The ends of a range, which is `[low, high]` or one number."""
    return (value[0], value[1]) if is_range(value) else (value, value)


def check_number(value: Any, name: str, low: float, high: float = math.inf, strict: bool = False) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ConfigError(f"{name} must be a finite number, got {value}")
    if not low <= float(value) <= high or (strict and value == low):
        limit = "" if high == math.inf else f" and at most {high}"
        raise ConfigError(f"{name} must be {'above' if strict else 'at least'} {low}{limit}, got {value}")


def check_range(value: Any, name: str, low: float, high: float, strict: bool = False) -> None:
    if is_range(value) and len(value) != 2:
        raise ConfigError(f"{name} must be a number or [low, high], got {value}")
    ends = bounds(value)
    for end in ends:
        check_number(end, name, low, high, strict)
    if ends[0] > ends[1]:
        raise ConfigError(f"{name} must have its low end first, got {value}")


def check_count(value: Any, name: str, low: int = 1) -> None:
    check_number(value, name, low)
    if not isinstance(value, Integral):
        raise ConfigError(f"{name} must be an integer, got {value}")


def check_settings(prefix: str = "", **values: Any) -> None:
    """Check each value by the rule for its name, if there is one."""
    for name, value in values.items():
        if name in _RULES and not (value is None and name in _OPTIONAL):
            _RULES[name](value, prefix + name)


def _check_shape(value: Any, name: str) -> None:
    if not is_range(value) or not 1 <= len(value) <= 3:
        raise ConfigError(f"{name} must list one to three lengths, such as [32,32], got {value}")
    for length in value:
        check_count(length, f"each length in {name}")


def _check_split(value: Any, name: str) -> None:
    if not is_range(value) or len(value) != 3:
        raise ConfigError(f"{name} must be three shares, [training, validation, test], got {value}")
    for share in value:
        check_number(share, f"each share in {name}", 0, 1, strict=True)
    if not math.isclose(sum(value), 1, abs_tol=1e-6):
        raise ConfigError(f"{name} must add up to 1, got {value}")


def _check_fit(value: Any, name: str) -> None:
    if value not in ("crop", "resize"):
        raise ConfigError(f"{name} must be crop or resize, got {value}")


_RULES: dict[str, Callable[[Any, str], None]] = {
    **dict.fromkeys(("matrices", "batch_size", "validation_size", "test_size", "m", "n"), check_count),
    **dict.fromkeys(("steps", "validate_every", "devices", "num_nodes"), check_count),
    **dict.fromkeys(("workers", "seed", "denoising_steps"), partial(check_count, low=0)),
    "noise_free": partial(check_number, low=0, high=1),
    "density": partial(check_range, low=0, high=1, strict=True),
    "row_factor": partial(check_range, low=0, high=100, strict=True),
    "decades": partial(check_range, low=0, high=10),
    "snr_db": partial(check_range, low=-40, high=300),
    "shape": _check_shape,
    "split": _check_split,
    "fit": _check_fit,
    "learning_rate": partial(check_number, low=0, high=1, strict=True),
    "gradient_clip": partial(check_number, low=0),
    "floor_db": partial(check_number, low=-200, high=0),
}
_OPTIONAL = ("m", "n", "decades", "snr_db", "shape")
