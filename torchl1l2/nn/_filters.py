"""Shrinkage in a learned bank of filters, with each threshold set by the coefficient's neighbourhood."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..common.tensors import lifted
from ..operators.filterbank import cosines, mirrored

# The length of a filter along each axis, by the number of axes: 16 filters, or 64 for a volume. On
# photographs, untrained, 6 x 6 did no better than 4 x 4 and took 1.6 times as long.
_TAPS = {1: 16, 2: 4, 3: 4}
_STRIDE = 2  # a quarter of the work on an image; the layers take the phases in turn, which makes up for it
_FILTER_RATE = 0.05  # of the schedule's learning rate; 0.2 lost 0.5 dB on a photograph
_OWN_SHARE = 0.7  # of a coefficient's neighbourhood at the start; the other bands have the rest
_KNEE = 0.5  # the magnitude that halves a threshold at the start, in units of the error


class FilterBank(nn.Module):
    """Filters and thresholds for each layer. They start as the cosine transform of every window.

    A threshold is `1 / (knee + the weighted mean magnitude around it)`, as in reweighted L1.
    """

    start: Tensor

    def __init__(self, layers: int, dimensions: int) -> None:
        super().__init__()
        self.taps = _TAPS[dimensions]
        window, bands = (self.taps,) * dimensions, self.taps**dimensions
        basis = reduce(np.kron, [cosines(self.taps).taps * math.sqrt(self.taps)] * dimensions)
        start = torch.tensor(basis, dtype=torch.float32, device="cpu").view(bands, *window)
        self.register_buffer("start", start, persistent=False)
        self.analysis = nn.Parameter(start.new_zeros(layers, bands, *window))
        self.synthesis = nn.Parameter(torch.zeros_like(self.analysis))
        across_bands = torch.eye(bands, out=start.new_empty(0)) * _OWN_SHARE + (1 - _OWN_SHARE) / bands
        self.log_across_bands = nn.Parameter(across_bands.log().repeat(layers, 1, 1))
        self.log_across_space = nn.Parameter(start.new_zeros(layers, bands, 1, *(3,) * dimensions))
        self.log_height = nn.Parameter(start.new_zeros(layers, bands))

    def forward(self, layer: int, y: Tensor) -> Tensor:
        """What shrinkage takes from y, `(batch, parts, *grid)`, which is in units of its error.

        The parts, such as colours, share their thresholds.
        """
        grid, dimensions = y.shape[2:], y.ndim - 2
        axes = tuple(range(-dimensions, 0))
        # In Gray's order, so that successive layers differ along the fewest axes.
        firsts = [((layer ^ layer >> 1) >> axis) % _STRIDE for axis in range(dimensions)]
        padded = mirrored(y.flatten(0, 1), axes, self.taps)
        for axis, first, size in zip(axes, firsts, grid, strict=True):
            padded = padded.narrow(axis, first, size + 2 * self.taps - 2 + size % 2)
        analysis, synthesis = self._filters(layer, y.dtype)
        coefficients = _convolution(dimensions)(_phases(padded), analysis)
        taken = getattr(functional, f"conv_transpose{dimensions}d")(
            self._clipped(layer, coefficients, y.shape[1]), synthesis
        )
        taken = _interleaved(taken)
        for axis, first, size in zip(axes, firsts, grid, strict=True):
            taken = taken.narrow(axis, self.taps - first, size)
        return taken.reshape(y.shape)

    def _filters(self, layer: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Free of a mean, so that adding a constant to the signal changes nothing else."""
        axes = tuple(range(1, self.start.ndim))
        analysis = self.start + _FILTER_RATE * self.analysis[layer]
        synthesis = (analysis + _FILTER_RATE * self.synthesis[layer]) * (_STRIDE / self.taps) ** len(axes)
        analysis, synthesis = (
            _phases(each - each.mean(axes, keepdim=True)) for each in (analysis, synthesis)
        )
        return analysis.to(dtype), synthesis.to(dtype)

    def _clipped(self, layer: int, coefficients: Tensor, parts: int) -> Tensor:
        dimensions, bands, dtype = coefficients.ndim - 2, coefficients.shape[1], coefficients.dtype
        convolve, each = _convolution(dimensions), coefficients.unflatten(0, (-1, parts))
        size = coefficients.abs() if parts == 1 else lifted(each.square().mean(1), 1e-12).sqrt()
        across_bands = self.log_across_bands[layer].exp().view(bands, bands, *(1,) * dimensions)
        lowness = (-self.log_height[layer]).exp()
        across_space = self.log_across_space[layer].exp() * lowness.view(-1, *(1,) * (dimensions + 1))
        per_threshold = convolve(
            convolve(size, across_bands.to(dtype)),
            across_space.to(dtype) / 3**dimensions,
            _KNEE * lowness.to(dtype),
            padding=1,
            groups=bands,
        )
        if parts == 1:
            return functional.hardtanh(coefficients * per_threshold, inplace=True) / per_threshold
        return (each / (size * per_threshold).clamp(min=1).unsqueeze(1)).flatten(0, 1)


def _convolution(dimensions: int) -> Callable[..., Tensor]:
    return getattr(functional, f"conv{dimensions}d")


def _phases(x: Tensor) -> Tensor:
    """From `(batch, *grid)` to `(batch, phases, *half the grid)`, with the phases last in memory.

    A strided convolution of one channel is several times slower than a plain one of these.
    """
    dimensions = x.ndim - 1
    x = x.reshape(x.shape[0], *(part for size in x.shape[1:] for part in (size // _STRIDE, _STRIDE)))
    x = x.permute(0, *range(1, 2 * dimensions, 2), *range(2, 2 * dimensions + 1, 2))
    return x.flatten(1 + dimensions).movedim(-1, 1)


def _interleaved(phases: Tensor) -> Tensor:
    """The inverse of `_phases`."""
    dimensions = phases.ndim - 2
    x = phases.movedim(1, -1).unflatten(-1, (_STRIDE,) * dimensions)
    x = x.permute(0, *(1 + axis + shift for axis in range(dimensions) for shift in (0, dimensions)))
    return x.reshape(x.shape[0], *(_STRIDE * size for size in phases.shape[2:]))
