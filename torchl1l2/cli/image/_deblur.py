"""A known blur. The pixels near a border saw things beyond it, so the unknown image is larger."""

import math
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from ...io.images import is_array, read_image
from ...io.raster import Raster
from ...io.source import Source, describe
from ._request import Request
from ._task import Task, pixel_range, visible

if TYPE_CHECKING:
    from ...operators import Operator

_GAUSSIAN_REACH = 4  # standard deviations, as in scipy.ndimage
_LEAST_SUM = 1e-3  # of the sum of magnitudes; less is an edge detector, not a blur


def pose(request: Request) -> Task:
    if (request.kernel is None) == (request.gaussian is None):
        raise ValueError("give the blur either as --kernel FILE or as --gaussian SIGMA")
    image = read_image(request.input_source)
    planes, known = image.planes, visible(image)
    if not known.any():
        raise request.input_source.error("every pixel is transparent or NaN")
    if request.kernel_source is None:
        kernel = _gaussian(request.gaussian or 0.0, image)
    else:
        kernel = _read_kernel(request.kernel_source, image, request.keep_gain)
    shape = tuple(size + reach - 1 for size, reach in zip(planes.shape, kernel.shape, strict=True))

    def operator() -> "Operator":
        from ...operators import Convolution, Mask

        blur = Convolution(shape, kernel.astype(planes.real.dtype), mode="valid")
        return blur if known.all() else Mask(known.shape, known) @ blur

    def finish(x: np.ndarray) -> tuple[np.ndarray, str]:
        inside = (slice(k // 2, k // 2 + size) for size, k in zip(planes.shape, kernel.shape, strict=True))
        return x[tuple(inside)], f"undid a blur of {describe(kernel.shape[len(kernel) == 1 :])}"

    return Task(image, shape, operator, planes[known], request.noise, pixel_range(request, image), finish)


def _gaussian(sigma: float, image: Raster) -> np.ndarray:
    sizes = image.planes.shape
    spreads = [size > 1 and (axis > 0 or image.is_volume) for axis, size in enumerate(sizes)]
    if any(_GAUSSIAN_REACH * sigma > size for size, spread in zip(sizes, spreads, strict=True) if spread):
        raise ValueError(f"--gaussian {sigma:g} is too wide for an image of {describe(image.values.shape)}")
    reach = math.floor(_GAUSSIAN_REACH * sigma + 0.5)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return reduce(np.multiply.outer, [bell / bell.sum() if spread else np.ones(1) for spread in spreads])


def _read_kernel(source: Source, image: Raster, keep_gain: bool) -> np.ndarray:
    """With three axes, like the image's planes."""
    stored = read_image(source)
    if np.iscomplexobj(stored.values):
        raise source.error("the kernel must be real; for a transfer function, save its inverse transform")
    if image.is_volume and is_array(source.path):
        kernel = stored.values.reshape(-1, *stored.values.shape[-2:]).astype(float)
    elif stored.is_volume or (stored.planes != stored.planes[0]).any():
        raise source.error(f"the kernel must be one grey plane, but is {describe(stored.values.shape)}")
    else:
        kernel = stored.planes[:1].astype(float) * (1 if stored.alpha is None else stored.alpha)
    if abs(kernel.sum()) <= _LEAST_SUM * abs(kernel).sum() and not (keep_gain and kernel.any()):
        raise source.error("the kernel sums to 0, so it is no blur")
    if not is_array(source.path) and kernel.min() < kernel.max() == np.median(kernel) == kernel[0, 0, 0]:
        source.note("the kernel is mostly white; a blur is drawn bright on black")
    kernel = _trimmed(kernel if keep_gain else kernel / kernel.sum())
    if any(reach > size for reach, size in zip(kernel.shape, image.planes.shape, strict=True)):
        raise source.error(
            f"the kernel of {describe(stored.values.shape)} is larger than the image of "
            f"{describe(image.values.shape)}"
        )
    return kernel


def _trimmed(kernel: np.ndarray) -> np.ndarray:
    """Without the zeros round it, which would add unknowns. Both sides lose as many, to keep the centre."""
    used = np.argwhere(kernel)
    margins = np.minimum(used.min(0), kernel.shape - used.max(0) - 1)
    return kernel[tuple(slice(cut, size - cut) for cut, size in zip(margins, kernel.shape, strict=True))]
