"""`A^H A` in a basis that makes it diagonal, or nearly so. Probes find it, so any operator will do."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import norm, seeded_normal
from ..core.sensing import Sensing


class Gram:
    """The approximation of `A^H A` by `values` in the samples themselves, as for a mask."""

    def __init__(self, values: Tensor) -> None:
        # What is 0 but for rounding must not pass for a measurement.
        self.values = values * (values > _RESOLUTION * torch.finfo(values.dtype).eps * values.amax())

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        """Multiply by a function of the approximation, given at `values`."""
        return x * gains


class Circulant(Gram):
    """By `values` at each frequency, as for a blur or for Fourier samples."""

    def __init__(self, response: Tensor, grid: tuple[int, ...]) -> None:
        """`response` is that to a spike at the origin."""
        self.grid = grid
        super().__init__(self._spectrum(response).real.flatten(1))

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        spectrum = self._spectrum(x)
        spectrum = spectrum * gains.view(-1, *spectrum.shape[1:])
        return (torch.fft.ifftn if x.is_complex() else torch.fft.irfftn)(spectrum, s=self.grid).flatten(1)

    def _spectrum(self, x: Tensor) -> Tensor:
        return (torch.fft.fftn if x.is_complex() else torch.fft.rfftn)(x.unflatten(1, self.grid), s=self.grid)


class Approximation(NamedTuple):
    gram: Gram
    misfit: float  # relative, on white noise
    is_exact: bool


_RESOLUTION = 16  # machine epsilons, for the few FFTs between a spike and its response


def approximate(sensing: Sensing, grid: tuple[int, ...]) -> Approximation:
    """The better of the two forms."""
    noise = seeded_normal((1, sensing.n), 0, sensing.dtype, sensing.device)
    spike, middle = noise.new_zeros(grid), tuple(size // 2 for size in grid)
    spike[middle] = 1  # far from the borders, where a blur need not be a convolution
    probes = torch.cat([noise, torch.ones_like(noise), spike.view(1, -1)])
    image, row_sums, response = sensing.A.adjoint(sensing.A(probes)).split(1)
    response = response.reshape(grid).roll([-place for place in middle], list(range(len(grid))))
    grams = Gram(row_sums.real), Circulant(response.view(1, -1), grid)
    misfits = torch.cat([norm(gram.filter(noise, gram.values) - image) / norm(image) for gram in grams])
    misfit, best = (value.item() for value in misfits.flatten().min(0))
    return Approximation(grams[int(best)], misfit, misfit < math.sqrt(torch.finfo(sensing.dtype).eps))
