"""Shrinkage in tight frames, with each threshold set by the coefficient's neighbourhood."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..common.tensors import in_precision
from ..operators.filterbank import Level, axes_to_filter, cosines, cropped, mirrored, noise_gains
from .problem import Problem
from .thresholds import shrink, thresholds

Frame = tuple[Level, ...]

# Coefficients in one tile. On a CPU they should stay in the cache; a GPU needs more to be kept busy.
_TILE_ENTRIES = 2**19
_GPU_TILE_ENTRIES = 2**26
_LEAST_TILE = 8  # margins; a smaller tile would mostly repeat its neighbours' work


def long_axes(problem: Problem) -> tuple[int, ...]:
    return axes_to_filter(problem.grid)


class FramePrior:
    """Takes its frames in turn, one for each step, which does as well as their mean at each step."""

    def __init__(self, problem: Problem, frames: Sequence[Frame]) -> None:
        self.problem, self.axes, self.calls = problem, long_axes(problem), 0
        self.channels = [axis for axis in range(-len(problem.grid), 0) if axis not in self.axes]
        like = in_precision(problem.gain, torch.float32)
        self.frames = [tuple(Level(like.new_tensor(taps), gap) for taps, gap in frame) for frame in frames]
        self.variances = [
            [
                like.new_tensor(gains[1:] * problem.policy.level_share**depth).view(
                    -1, *[1] * (len(problem.grid) + 2)
                )
                for depth, gains in enumerate(noise_gains(frame, len(self.axes)))
            ]
            for frame in frames
        ]

    def __call__(self, y: Tensor, temperature: Tensor) -> Tensor:
        which, self.calls = self.calls % len(self.frames), self.calls + 1
        frame, grid, mean = self.frames[which], self.problem.grid, y.mean(-1, keepdim=True)
        # Single precision is far finer than any threshold, once the mean is out of the way.
        signal = in_precision(y - mean, torch.float32).unflatten(1, grid)
        parts = torch.view_as_real(signal).movedim(-1, 0) if signal.is_complex() else signal.unsqueeze(0)
        parts = self._mixed(parts, inverse=False)
        energy = temperature.to(parts.dtype).square().view(-1, *[1] * len(grid))
        variances = [variance * energy for variance in self.variances[which]]

        margin, result = 1 + sum(level.reach for level in frame), torch.empty_like(parts)
        bands = len(frame[0].taps) ** len(self.axes)
        for tile, place in self._tiles(mirrored(parts, self.axes, margin), result, margin, bands):
            place.copy_(cropped(self._shrunk(tile, frame, variances), self.axes, margin - 1))
        parts = self._mixed(result, inverse=True)
        signal = torch.complex(*parts) if y.is_complex() else parts[0]
        return self.problem.box.project(signal.flatten(1) + mean)

    def _shrunk(self, x: Tensor, frame: Frame, variances: Sequence[Tensor]) -> Tensor:
        """It comes back one shorter at each end, where the neighbourhoods are incomplete."""
        if not frame:
            return cropped(x, self.axes, 1)
        policy, bands = self.problem.policy, frame[0].split(x, self.axes)
        low = self._shrunk(bands[0], frame[1:], variances[1:])
        energy = bands[1:].square()
        energy = energy if energy.shape[1] == 1 else energy.sum(1, keepdim=True)
        details, bands = cropped(bands[1:], self.axes, 1), low.new_empty(len(bands), *low.shape)
        magnitude = None if details.shape[1] == 1 else cropped(energy, self.axes, 1).sqrt()
        total, size = neighbourhood_sum(energy, self.axes), 3 ** len(self.axes)
        threshold = thresholds(total, variances[0] * size, policy.height / math.sqrt(size), policy.knee)
        bands[0], bands[1:] = low, shrink(details, threshold, magnitude)
        return frame[0].merge(bands, self.axes)

    def _mixed(self, x: Tensor, inverse: bool) -> Tensor:
        """An orthonormal cosine transform across channels, which takes out what they have in common."""
        for axis in self.channels:
            basis = x.new_tensor(cosines(x.shape[axis]).taps * math.sqrt(x.shape[axis]))
            x = (x.movedim(axis, -1) @ (basis if inverse else basis.T)).movedim(-1, axis)
        return x

    def _tiles(self, x: Tensor, result: Tensor, margin: int, bands: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Overlapping pieces of x, each with its piece of the result. They keep time and memory linear."""
        axis = max(self.axes, key=lambda axis: result.shape[axis])
        size, budget = result.shape[axis], _TILE_ENTRIES if x.device.type == "cpu" else _GPU_TILE_ENTRIES
        if bands * result.numel() <= budget or size < 2 * _LEAST_TILE * margin:
            yield x, result
            return
        for first, length in ((0, size // 2), (size // 2, size - size // 2)):
            pieces = x.narrow(axis, first, length + 2 * margin), result.narrow(axis, first, length)
            yield from self._tiles(*pieces, margin, bands)


def neighbourhood_sum(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Over three samples along each axis, which makes it two shorter."""
    for axis in axes:
        before, here, after = (x.narrow(axis, first, x.shape[axis] - 2) for first in range(3))
        x = (before + here).add_(after)
    return x
