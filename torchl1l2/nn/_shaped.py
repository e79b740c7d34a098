"""The layers of `LearnedPPGA` for a sampled recording, image or volume.

Each shrinks the estimate in a bank of filters, and then takes a PPGA step towards the data.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import divide, dot, lifted, norm
from ..operators import Operator
from ..operators.filterbank import axes_to_filter
from ..step import PPGAStep
from ._filters import FilterBank
from ._least_squares import constant_signal, damped_least_squares
from .schedule import MEMORY, AdaptiveSchedule

_DATA_STEPS = 1  # of conjugate gradients; a second gains 0.2 dB on Fourier samples, for two more products
_FEATURES = 4
_HOTTEST, _COLDEST = 1.0, 0.06  # the error that the first and the last layer expect, in the signal's unit


class Settings(NamedTuple):
    """The parameters of one layer for each signal, `(..., 1)`."""

    ridge: Tensor  # of the step towards the data, relative to A's gain
    step_size: Tensor
    temperature: Tensor  # a factor on the error that this layer expects
    momentum: Tensor
    memory: Tensor  # the share of what the last shrinkage took that is given back before this one
    overshoot: Tensor  # the share of what this one took that is taken again before the step


_RANGES = {
    "ridge": (1e-4, 0.02, 30.0),
    "step_size": (0.2, 1.0, 3.0),
    "temperature": (0.02, 1.0, 20.0),
    "momentum": (-0.5, 0.4, 1.3),
    "memory": (-0.7, 0.3, 1.3),
    "overshoot": (-0.7, 0.3, 1.3),
}


class ShapedSchedule(AdaptiveSchedule):
    """With the filters, which suit any size of signal that has as many axes."""

    log_scaled = 3

    def __init__(self, layers: int, shape: tuple[int, ...]) -> None:
        super().__init__(layers, True, _RANGES, _FEATURES)
        self.filters = FilterBank(layers, len(axes_to_filter(shape)))


def shaped_layers(
    step: PPGAStep,
    schedule: ShapedSchedule,
    b: Tensor,
    shape: tuple[int, ...],
    nonnegative: bool,
    joint: bool,
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each layer's estimate, and the factor that brings it to the units of b."""
    A, b, constant, unit = _in_units(step.A, b)
    x = constant + damped_least_squares(A, b - A.forward(constant), _RANGES["ridge"][1], _DATA_STEPS)
    previous, taken, layers = x, torch.zeros_like(x), len(schedule.base)
    features, memory = (unit.new_zeros(*unit.shape[:-1], size) for size in (_FEATURES, MEMORY))
    for layer in range(layers):
        values, memory = schedule(layer, features, memory)
        settings = Settings(*values.split(1, -1))
        error = settings.temperature * _HOTTEST * (_COLDEST / _HOTTEST) ** ((layer + 1) / layers)
        y = torch.lerp(previous, x, (1 + settings.momentum).to(x.dtype)) + settings.memory * taken
        taken = error * _filtered(schedule.filters, layer, y / error, shape, joint)
        start = y - (1 + settings.overshoot) * taken
        residual = A.forward(start) - b
        gradient = damped_least_squares(A, residual, settings.ridge, _DATA_STEPS)
        step_size = settings.step_size[..., 0]  # lam is 0: the samples themselves are not sparse
        previous, x = x, step(start, b, step_size, 0.0, damping=0, nonnegative=nonnegative, gradient=gradient)
        energies = [dot(each, each) / each.shape[-1] for each in (residual, taken, x - previous)]
        features = lifted(torch.cat([*energies, error.square()], -1), 1e-10).log() / 4 + 1.5
        yield x, unit


class _Scaled(NamedTuple):
    """A, times a factor for each signal."""

    A: Operator
    factor: Tensor

    def forward(self, x: Tensor) -> Tensor:
        return self.A(x) * self.factor

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y * self.factor)


def _in_units(A: Operator, b: Tensor) -> tuple[_Scaled, Tensor, Tensor, Tensor]:
    """A with a gain near 1, and b for a signal that varies by about 1; the best constant; and that unit."""
    n, rounding = A.shape[1], torch.finfo(b.dtype).eps ** 0.5
    size = b.detach().abs().amax(-1, keepdim=True)  # keeps the squares in range
    b = divide(b, size)
    back = A.adjoint(b)
    peak = back.detach().abs().amax(-1, keepdim=True)  # likewise
    scale = divide(norm(b), peak * norm(divide(back, peak)))
    ones = constant_signal(A, b)
    flat = A(ones) * scale
    # An A that is blind to constants, but for rounding, says nothing of the mean.
    level = (flat.conj() * b).sum(-1, keepdim=True) / (dot(flat, flat) + rounding * n)
    varying = b - level * flat
    floor = lifted(rounding**2 * dot(b, b), 1e-20)
    energy, back = dot(varying, varying) + floor, A.adjoint(varying) * scale
    gain = ((dot(back, back) + floor) / energy).sqrt()
    unit = (energy / n).sqrt()
    return _Scaled(A, scale / gain), b / unit, ones * (level * gain / unit), size * unit * scale / gain


def _filtered(filters: FilterBank, layer: int, y: Tensor, shape: tuple[int, ...], joint: bool) -> Tensor:
    """Lay y out as the bank takes it. Channels, real and imaginary parts, and joint signals are its parts."""
    batch = y.shape[:-1]
    parts = torch.view_as_real(y).movedim(-1, -2) if y.is_complex() else y.unsqueeze(-2)
    parts = parts.unflatten(-1, shape)
    long = axes_to_filter(shape)
    last = tuple(range(-len(long), 0))
    moved = parts.movedim(long, last)
    count = math.prod(moved.shape[len(batch) - joint : -len(long)])
    taken = filters(layer, moved.reshape(-1, count, *moved.shape[-len(long) :]))
    taken = taken.reshape(moved.shape).movedim(last, long).flatten(-len(shape))
    return torch.complex(*taken.unbind(-2)) if y.is_complex() else taken.squeeze(-2)
