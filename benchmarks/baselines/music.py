"""MUSIC, for directions of arrival on a uniform linear array."""

import numpy as np
from numpy.typing import NDArray

from ._common import Array


def music(steering: NDArray, snapshots: NDArray, sources: int) -> Array:
    """The pseudo-spectrum at the columns of `steering`, from `snapshots` of shape `(count, sensors)`."""
    return _spectrum(steering, snapshots.T @ snapshots.conj(), sources)


def smoothed_music(steering: NDArray, snapshots: NDArray, sources: int) -> Array:
    """With forward-backward smoothing over subarrays of two thirds of the sensors, for coherent sources."""
    length = round(2 / 3 * len(steering))
    parts = np.lib.stride_tricks.sliding_window_view(snapshots, length, axis=1).reshape(-1, length)
    forward = parts.T @ parts.conj()
    return _spectrum(steering[:length], forward + forward[::-1, ::-1].conj(), sources)


def _spectrum(steering: NDArray, covariance: NDArray, sources: int) -> Array:
    noise_space = np.linalg.eigh(covariance).eigenvectors[:, :-sources]
    return 1 / np.square(abs(noise_space.conj().T @ steering)).sum(0)
