"""Two plane waves on a uniform linear array, and whether a spectrum resolves them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import find_peaks

SENSORS = 16


class Scene(NamedTuple):
    """`separation` is in degrees, and `snr` in dB for each source at one sensor."""

    separation: float
    snapshots: int
    snr: float
    is_coherent: bool = False

    def draw(self, seed: int) -> tuple[NDArray, NDArray]:
        """The true angles, which lie on no grid, and the snapshots as `(snapshots, sensors)`."""
        random = np.random.default_rng(seed)

        def gaussian(columns: int) -> NDArray:
            return random.normal(size=(self.snapshots, columns, 2)) @ [1, 1j] / 2**0.5

        angles = random.uniform(-30, 30) + self.separation * np.array([-0.5, 0.5])
        waves = gaussian(1) * np.exp(2j * np.pi * random.random(2)) if self.is_coherent else gaussian(2)
        return angles, waves @ steering(angles).T + 10 ** (-self.snr / 20) * gaussian(SENSORS)


def steering(degrees: NDArray) -> NDArray:
    """One column for each direction, with sensors half a wavelength apart."""
    return np.exp(1j * np.pi * np.outer(np.arange(SENSORS), np.sin(np.radians(degrees))))


def is_resolved(spectrum: NDArray, grid: NDArray, angles: NDArray) -> bool:
    """Whether each of the two highest peaks is within half the separation of a source of its own."""
    peaks = find_peaks(spectrum)[0]
    highest = np.sort(grid[peaks[spectrum[peaks].argsort()[-2:]]])
    return len(highest) == 2 and bool((abs(highest - angles) < np.ptp(angles) / 2).all())
