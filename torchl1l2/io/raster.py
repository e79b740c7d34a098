"""An image or a volume as a file holds it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .source import Source, describe

MAX_SAMPLES = 2**26  # 22 megapixels in colour
MOST_CHANNELS = 4  # as in `recover`, a longer axis is one of space
SEVERAL_FRAMES = "holds several frames; save one of them, or the stack as .npy"


class Decoded(NamedTuple):
    """A picture as a library returns it, with any alpha as its last channel."""

    pixels: np.ndarray
    orientation: int  # as in EXIF
    profile: bytes | None
    dpi: tuple[float, ...]
    loss: float = 0.0


@dataclass(frozen=True)
class Raster:
    """Samples in the file's own units.

    Attributes:
        values: Floats, real or complex: `(height, width)`, with channels last or first, or a volume.
        depth: 8 or 16 if the file stores unsigned integers of that many bits.
        alpha: From 0 to 1, `(height, width)`, if any pixel is less than opaque.
        metadata: The colour profile and the resolution, as keywords of Pillow's `save`.
        loss: The level of white noise that stands for what JPEG's compression has changed, or 0.
    """

    values: np.ndarray
    depth: int | None = None
    alpha: np.ndarray | None = None
    metadata: Mapping[str, Any] = field(default_factory=dict)
    loss: float = 0.0

    @property
    def planes(self) -> np.ndarray:
        """The values with three axes, of which the first is channels or slices."""
        if self.values.ndim == 2:
            return self.values[None]
        return np.moveaxis(self.values, -1, 0) if self._has_channels_last else self.values

    @property
    def is_volume(self) -> bool:
        return len(self.planes) > MOST_CHANNELS

    def laid_out(self, planes: np.ndarray) -> np.ndarray:
        """The inverse of `planes`."""
        return (np.moveaxis(planes, 0, -1) if self._has_channels_last else planes).reshape(self.values.shape)

    @property
    def _has_channels_last(self) -> bool:
        return self.values.ndim == 3 and self.values.shape[-1] <= MOST_CHANNELS


def depth_of(dtype: np.dtype) -> int | None:
    return 8 * dtype.itemsize if dtype.kind == "u" and dtype.itemsize <= 2 else None


def check_samples(source: Source, shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_SAMPLES:
        raise source.error(f"is too large: {describe(shape)}; the limit is {MAX_SAMPLES:,} samples")
