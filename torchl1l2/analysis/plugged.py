"""A denoiser as the prox: between flat signals, and the `(batch, channels, *sizes)` that it takes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .frames import long_axes
from .problem import Problem

Denoiser = Callable[[Tensor, Tensor], Tensor]


def check_denoiser(denoiser: Any, shape: Any) -> None:
    if denoiser is not None and not callable(denoiser):
        raise TypeError(f"denoiser must be a function (x, sigma) -> x, got {type(denoiser).__name__}")
    if denoiser is not None and shape is None:
        raise ValueError("denoiser needs shape, the sizes of the signal that it is given")


def plugged(denoiser: Denoiser, problem: Problem) -> Denoiser:
    """It is called in the caller's units, as it may have been trained for those.

    The real and the imaginary part go in as two signals.
    """
    long, unit = long_axes(problem), problem.unit
    last = tuple(range(-len(long), 0))

    def denoise(y: Tensor, sigma: Tensor) -> Tensor:
        signal, sigma = y * unit, (sigma * unit).flatten()
        if y.is_complex():
            signal, sigma = torch.cat([signal.real, signal.imag]), sigma.repeat(2) / 2**0.5
        moved = signal.unflatten(1, problem.grid).movedim(long, last)
        given = moved.reshape(len(moved), -1, *moved.shape[-len(long) :])
        dtype = _precision_of(denoiser) or given.dtype
        found = denoiser(given.to(dtype), sigma.to(dtype))
        if not isinstance(found, Tensor) or found.shape != given.shape:
            got = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(
                f"denoiser must return a tensor of its input's shape {tuple(given.shape)}, got {got}"
            )
        signal = found.to(given.dtype).reshape(moved.shape).movedim(last, long).flatten(1)
        return (torch.complex(*signal.chunk(2)) if y.is_complex() else signal) / unit

    return denoise


def _precision_of(denoiser: Denoiser) -> torch.dtype | None:
    """A module's convolutions take no other than that of its weights."""
    if not isinstance(denoiser, torch.nn.Module):
        return None
    return next((each.dtype for each in denoiser.parameters() if each.is_floating_point()), None)
