"""Images with grey levels from 0 to 1, and ways to measure them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pywt.data
import torch
from torch import Generator, Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchl1l2.operators import FFT, Operator

from ._calls import Recipe

PHOTOGRAPHS = ("camera", "ascent", "aero")

# Shepp and Logan's head with Toft's contrasts: grey level, half axes, centre, and turn in degrees.
HEAD = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def photograph(name: str, size: int) -> Tensor:
    """Averaged down from 512 x 512, or tiled up."""
    image = torch.tensor(getattr(pywt.data, name)() / 255, dtype=torch.float32)
    if size > len(image):
        return image.repeat(size // len(image), size // len(image)).flatten()
    return adaptive_avg_pool2d(image[None], size).flatten()


def phantom(size: int) -> Tensor:
    across, up = np.meshgrid(np.linspace(-1, 1, size), np.linspace(1, -1, size))
    image = np.zeros((size, size))
    for level, width, height, right, high, turn in HEAD:
        place = (across - right + 1j * (up - high)) * np.exp(-1j * np.radians(turn))
        image += level * (np.hypot(place.real / width, place.imag / height) <= 1)
    return torch.tensor(image.round(6) + 0.0).flatten()


def radial_lines(size: int, lines: int) -> FFT:
    return FFT((size, size), radial_mask(size, lines))


def radial_mask(size: int, lines: int) -> np.ndarray:
    """A line has one sample in each row or column."""
    mask, half = np.zeros((size, size), bool), size // 2 - 1
    for angle in np.pi * np.arange(lines) / lines:
        direction = np.array([[np.sin(angle)], [np.cos(angle)]])
        steps = np.arange(-half, half + 1) / abs(direction).max()
        mask[tuple((direction * steps).round().astype(int))] = True
    return mask


def _fourier(size: int, generator: Generator) -> Recipe:
    """A quarter of the frequencies, with a density that falls as their inverse square."""
    frequencies = torch.fft.fftfreq(size)
    density = (torch.hypot(frequencies[:, None], frequencies).flatten() + 1 / size) ** -2
    return Recipe("FFT", (size, size), torch.multinomial(density, size**2 // 4, generator=generator).numpy())


def _half(size: int, generator: Generator) -> Recipe:
    return Recipe("Mask", (size, size), torch.rand(size, size, generator=generator).numpy() < 0.5)


def _blur(mode: str) -> Callable[[int, Generator], Recipe]:
    bell = torch.exp(-0.5 * (torch.arange(-5, 6) / 1.5) ** 2)
    kernel = (bell.outer(bell) / bell.sum() ** 2).numpy()
    return lambda size, generator: Recipe("Convolution", (size, size), kernel, mode=mode)


class Workload(NamedTuple):
    operator: Callable[[int, Generator], Recipe]
    noise: float

    def measure(self, x: Tensor, seed: int) -> tuple[Operator, Tensor]:
        A, b = self.pose(x, seed)
        return A.build(), b

    def pose(self, x: Tensor, seed: int) -> tuple[Recipe, Tensor]:
        generator = Generator().manual_seed(seed)
        A = self.operator(round(len(x) ** 0.5), generator)
        b = A.build()(x)
        return A, b + self.noise * torch.randn(b.shape, dtype=b.dtype, generator=generator)


WORKLOADS = {
    "25% of Fourier samples": Workload(_fourier, 0.0),
    "half the pixels": Workload(_half, 0.0),
    "blur, noise 0.01": Workload(_blur("circular"), 0.01),
}
FURTHER_WORKLOADS = {
    "25% of Fourier samples, noise 0.03": Workload(_fourier, 0.03),
    "half the pixels, noise 0.05": Workload(_half, 0.05),
    "blur, unknown surroundings, noise 0.01": Workload(_blur("valid"), 0.01),
    "noise 0.1 alone": Workload(lambda size, generator: Recipe("Identity", (size, size)), 0.1),
}
