"""Undecimated filter banks on mirrored signals.

Each bank is a tight frame whose filters are even or odd. Those of a mirrored signal give mirrored
coefficients, so the frame stays tight without joining one border to the other.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .vectors import MOST_CHANNELS


class Level(NamedTuple):
    """A square bank of filters, the low-pass first, with this many samples between their taps."""

    taps: Any  # an array, or for `split` and `merge` a tensor like the signal
    dilation: int

    @property
    def reach(self) -> int:
        return (len(self.taps) - 1) * self.dilation

    def split(self, x: Tensor, axes: tuple[int, ...]) -> Tensor:
        """Put the bands on a new first axis. The `axes`, which count from the end, shrink by `reach`."""
        bands, taps = x.unsqueeze(0), self.taps
        for axis in axes:
            length = bands.shape[axis] - self.reach
            shifted = torch.stack([bands.narrow(axis, j * self.dilation, length) for j in range(len(taps))])
            bands = (taps @ shifted.flatten(1)).view(-1, *shifted.shape[2:])
        return bands

    def merge(self, bands: Tensor, axes: tuple[int, ...]) -> Tensor:
        """The adjoint of `split`."""
        taps = self.taps.T
        for axis in reversed(axes):
            shifted = (taps @ bands.reshape(len(taps), -1)).view(len(taps), -1, *bands.shape[1:])
            shape, length = list(shifted.shape[1:]), bands.shape[axis]
            shape[axis] += self.reach
            bands = shifted.new_zeros(shape)
            for j in range(len(taps)):
                bands.narrow(axis, j * self.dilation, length).add_(shifted[j])
        return bands[0]


def splines(order: int, levels: int) -> tuple[Level, ...]:
    """Ron and Shen's B-spline framelets: `order` Haar steps at each dilation. Order 1 is Haar's frame."""
    factors = [np.array([[0.5, 0.5]] * (order - j) + [[0.5, -0.5]] * j) for j in range(order + 1)]
    taps = np.array([math.sqrt(math.comb(order, j)) * reduce(np.convolve, f) for j, f in enumerate(factors)])
    return tuple(Level(taps, 2**level) for level in range(levels))


def cosines(length: int, dilation: int = 1) -> Level:
    """The cosine transform of every window of this length."""
    taps = np.cos(np.pi / length * np.outer(np.arange(length), np.arange(length) + 0.5))
    return Level(taps / np.linalg.norm(taps, axis=1, keepdims=True) / math.sqrt(length), dilation)


def noise_gains(levels: tuple[Level, ...], dimensions: int) -> list[np.ndarray]:
    """For each level, the variance that unit white noise has in each band."""
    gains, low = [], np.ones(1)
    for level in levels:
        dilated = np.zeros((len(level.taps), level.reach + 1))
        dilated[:, :: level.dilation] = level.taps
        filters = np.array([np.convolve(low, taps) for taps in dilated])
        gains.append(reduce(np.kron, [np.square(filters).sum(1)] * dimensions))
        low = filters[0]
    return gains


def axes_to_filter(grid: tuple[int, ...]) -> tuple[int, ...]:
    """Counted from the end. The others hold channels, such as colours."""
    return tuple(
        axis for axis in range(-len(grid), 0) if grid[axis] > MOST_CHANNELS or grid[axis] == max(grid)
    )


def mirrored(x: Tensor, axes: tuple[int, ...], margin: int) -> Tensor:
    """Extend x on both sides of each axis, by reflection about its ends."""
    for axis in axes:
        size = x.shape[axis]
        if margin <= size:
            ends = x.narrow(axis, 0, margin).flip(axis), x.narrow(axis, size - margin, margin).flip(axis)
            x = torch.cat([ends[0], x, ends[1]], axis)
        else:
            x = mirrored(mirrored(x, (axis,), size), (axis,), margin - size)
    return x


def folded(x: Tensor, axes: tuple[int, ...], margin: int) -> Tensor:
    """The adjoint of `mirrored`."""
    for axis in axes:
        size = x.shape[axis] - 2 * margin
        if margin <= size:
            before, x, after = x.split([margin, size, margin], axis)
            x = x.clone()
            x.narrow(axis, 0, margin).add_(before.flip(axis))
            x.narrow(axis, size - margin, margin).add_(after.flip(axis))
        else:
            x = folded(folded(x, (axis,), margin - size), (axis,), size)
    return x


def cropped(x: Tensor, axes: tuple[int, ...], margin: int) -> Tensor:
    for axis in axes:
        x = x.narrow(axis, margin, x.shape[axis] - 2 * margin)
    return x
