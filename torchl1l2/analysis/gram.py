"""`A^H A` in a basis that makes it diagonal, or nearly so. Probes find it, so any operator will do."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import lifted, norm, seeded_normal, squared
from ..core.sensing import Sensing

_GAPS = (1, 3)  # a mean of three at each gives that of nine neighbours


class Gram:
    """The approximation of `A^H A` by `values` in the samples themselves, as for a mask."""

    def __init__(self, values: Tensor, grid: tuple[int, ...]) -> None:
        # What is 0 but for rounding must not pass for a measurement.
        rounding = _RESOLUTION * torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
        self.values, self.grid = values * (values > rounding), grid

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        """Multiply by a function of the approximation, given at `values`."""
        return x * gains

    def sizes(self, x: Tensor) -> Tensor:
        """The root mean square of x around each of `values`."""
        return self._spread(x.unflatten(1, self.grid)).flatten(1)

    def _spread(self, coefficients: Tensor) -> Tensor:
        energy = squared(coefficients)
        for axis, gap in product(range(1, energy.ndim), _GAPS):
            energy = (energy.roll(gap, axis) + energy + energy.roll(-gap, axis)) / 3
        return lifted(energy, torch.finfo(energy.dtype).tiny).sqrt()


class Circulant(Gram):
    """By `values` at each frequency, as for a blur or for Fourier samples."""

    def __init__(self, response: Tensor, grid: tuple[int, ...]) -> None:
        """`response` is that to a spike at the origin."""
        self.grid = grid
        super().__init__(self._spectrum(response).real.flatten(1), grid)

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        spectrum = self._spectrum(x)
        spectrum = spectrum * gains.view(-1, *spectrum.shape[1:])
        return (torch.fft.ifftn if x.is_complex() else torch.fft.irfftn)(spectrum, s=self.grid).flatten(1)

    def sizes(self, x: Tensor) -> Tensor:
        sizes = self._spread(torch.fft.fftn(x.unflatten(1, self.grid), s=self.grid, norm="ortho"))
        return (sizes if x.is_complex() else sizes[..., : self.grid[-1] // 2 + 1]).flatten(1)

    def _spectrum(self, x: Tensor) -> Tensor:
        return (torch.fft.fftn if x.is_complex() else torch.fft.rfftn)(x.unflatten(1, self.grid), s=self.grid)


class Approximation(NamedTuple):
    gram: Gram
    # Unless it is exact, the lengths of the rows of `A^H A` in its basis. As a preconditioner, its own values
    # would send the first steps far into what A does not see.
    sizes: Tensor | None


_RESOLUTION = 16  # machine epsilons, for the few FFTs between a spike and its response


def approximate(sensing: Sensing, grid: tuple[int, ...]) -> Approximation:
    """The better of the two forms."""
    noise = seeded_normal((1, sensing.n), 0, sensing.dtype, sensing.device)
    spike, middle = noise.new_zeros(grid), tuple(size // 2 for size in grid)
    spike[middle] = 1  # far from the borders, where a blur need not be a convolution
    probes = torch.stack([noise, torch.ones_like(noise), spike.view(1, -1)])
    image, row_sums, response = sensing.A.adjoint(sensing.A(probes))
    response = response.unflatten(1, grid).roll([-place for place in middle], list(range(-len(grid), 0)))
    grams = Gram(row_sums.real, grid), Circulant(response.flatten(1), grid)
    misfits = torch.stack(
        [(norm(gram.filter(noise, gram.values) - image) / norm(image)).amax() for gram in grams]
    )
    misfit, best = (value.item() for value in misfits.min(0))
    gram, is_exact = grams[int(best)], misfit < math.sqrt(torch.finfo(sensing.dtype).eps)
    return Approximation(gram, None if is_exact else gram.sizes(image) / gram.sizes(noise))
