"""Shrinkage of short-time spectra, for recordings whose tones outlast a bank of short filters."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.tensors import divide, lifted, squared
from .frames import long_axes
from .problem import Problem, mean_square
from .thresholds import shrink, thresholds

LONGEST_FILTER = 64  # of the frames that other recordings get
_SIZES = [2**power for power in range(4, 14)]  # up to a fifth of a second at 44 kHz
_OVERLAP = 4  # windows at each sample
_PADDING = 2  # of each spectrum, so that a tone between two frequencies is still near one


def window_size(problem: Problem, x: Tensor) -> Tensor:
    """The window in which a rough estimate is sparsest, `(count, 1)`, or 0 if a filter is as good.

    It is the differences that count, or any slow signal would favour long windows.
    """
    changes = _lines(problem, x).diff()
    changes = divide(changes, mean_square(changes.flatten(1)).sqrt().unsqueeze(-1))
    sizes, costs = [size for size in _SIZES if size <= max(LONGEST_FILTER, changes.shape[-1] // 2)], []
    for size in sizes:
        energy = squared(_spectra(pad(changes, (size, size)), _window(size, changes), size))
        costs.append(energy.log1p().mean(-1).sum((1, 2)) * size / _OVERLAP)
    least, best = torch.stack(costs, -1).min(-1, keepdim=True)
    of_filters = torch.stack(costs[: sizes.index(LONGEST_FILTER) + 1], -1).amin(-1, keepdim=True)
    # Each of n samples' costs varies by less than 1, so chance saves less than the root of n.
    return best.new_tensor(sizes)[best] * (of_filters - least > math.sqrt(problem.system.n))


class SpectrumPrior:
    """A threshold is set by the energy at its frequency in the windows before and after.

    That is the persistent shrinkage of Siedenburg, Kowalski and Dörfler (2014). Channels share it.
    """

    def __init__(self, problem: Problem, size: int) -> None:
        self.problem, self.size, self.window = problem, size, _window(size, problem.gain)
        self.extended: Tensor | None = None

    def __call__(self, y: Tensor, temperature: Tensor) -> Tensor:
        policy, mean, hop = self.problem.policy, y.mean(-1, keepdim=True), self.size // _OVERLAP
        lines, first = _lines(self.problem, y - mean), self.size - hop
        end = first + lines.shape[-1]
        # What lies beyond the ends is unknown, so it is filled in as any gap is.
        if self.extended is None:
            self.extended = pad(lines, (first, first + -end % hop))
        extended = torch.cat([self.extended[..., :first], lines, self.extended[..., end:]], -1)
        spectra = _spectra(extended, self.window, _PADDING * self.size)
        energy = squared(spectra).mean(1, keepdim=True)
        around = energy + pad(energy[..., 1:, :], (0, 0, 0, 1)) + pad(energy[..., :-1, :], (0, 0, 1, 0))
        threshold = thresholds(around / 3, temperature.square().view(-1, 1, 1, 1), policy.height, policy.knee)
        spectra = shrink(spectra, threshold, lifted(energy, 1e-30).sqrt())
        pieces = (torch.fft.ifft if y.is_complex() else torch.fft.irfft)(spectra)[..., : self.size]
        quarters = (pieces * (hop * self.window)).split(hop, -1)
        shifted = [pad(each, (0, 0, j, _OVERLAP - 1 - j)) for j, each in enumerate(quarters)]
        self.extended = sum(shifted[1:], shifted[0]).flatten(-2)
        (axis,), grid = long_axes(self.problem), self.problem.grid
        signal = self.extended[..., first:end].reshape(len(y), *grid[:axis], *grid[axis:][1:], -1)
        return self.problem.box.project(signal.movedim(-1, axis).flatten(1) + mean)


def _lines(problem: Problem, x: Tensor) -> Tensor:
    """`(count, channels, samples)`."""
    (axis,) = long_axes(problem)
    return x.unflatten(1, problem.grid).movedim(axis, -1).reshape(len(x), -1, problem.grid[axis])


def _window(size: int, like: Tensor) -> Tensor:
    """Of length 1, so that white noise keeps its variance."""
    window = torch.hann_window(size, dtype=like.real.dtype, device=like.device)
    return window / window.norm()


def _spectra(lines: Tensor, window: Tensor, frequencies: int) -> Tensor:
    pieces = lines.unfold(-1, len(window), len(window) // _OVERLAP) * window
    return (torch.fft.fft if lines.is_complex() else torch.fft.rfft)(pieces, frequencies)
