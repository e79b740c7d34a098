"""K-space from several coils: telling it from a volume's, and the coils' sensitivities."""

from functools import reduce

import numpy as np

from ...io.raster import Raster
from ...io.source import Source, describe

_GATHERED = (
    1 / 3
)  # of an axis; an image's energy lies in a tenth of its frequencies, and in most of the coils
_LEAST_CENTRE = 2  # frequencies to each side of 0; fewer cannot tell one coil's side from another's


def coil_axis(source: Source, spectrum: Raster, has_coils: bool | None) -> int | None:
    """The first or the last axis of the values, if the energy gathers along the other two alone."""
    if has_coils is False or (has_coils is None and not spectrum.is_volume):
        return None
    values = np.nan_to_num(spectrum.values)
    if values.ndim != 3:
        raise source.error(f"needs an axis of coils for --coils, but is {describe(values.shape)}")
    energy = (abs(values) / (abs(values).max() or 1)) ** 2 + np.finfo(np.float32).tiny
    profiles = [np.moveaxis(energy, axis, 0).sum((1, 2), dtype=float) for axis in range(3)]
    spreads = [each.mean() ** 2 / np.mean(each**2) for each in profiles]
    axis = 0 if len(values) <= values.shape[2] else 2
    is_plain = [spread > _GATHERED for spread in spreads] == [each == axis for each in range(3)]
    return axis if has_coils or is_plain else None


def sensitivities(source: Source, planes: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """Each coil's blurred image, from the fully sampled centre, over their root sum of squares."""
    distances = [abs(np.fft.fftfreq(size, 1 / size)) for size in sampled.shape]
    reach = np.maximum.outer(*distances)[~sampled].min(initial=min(sampled.shape) // 8)
    if reach <= _LEAST_CENTRE:
        raise source.error("has no fully sampled centre, from which to estimate the coils' sensitivities")
    window = reduce(
        np.multiply.outer, [np.cos(np.pi / 2 * np.minimum(each / reach, 1)) for each in distances]
    )
    blurred = np.fft.ifft2(planes * window)
    return (blurred / np.linalg.norm(blurred, axis=0).clip(min=np.finfo(float).tiny)).astype(planes.dtype)
