"""What each command makes of its files, before torch is imported."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...io.raster import Raster
from ._request import Request

if TYPE_CHECKING:
    from ...operators import Operator

_FAINTEST = 0.5  # opacity; the colour stored under a fainter pixel is often lost or arbitrary


class Task(NamedTuple):
    """A problem for `recover`.

    Attributes:
        like: An image with the result's layout, depth, transparency and metadata.
        shape: That of the unknown planes.
        operator: Makes A.
        b: The measurements.
        noise: Their noise level, if it is known.
        bounds: On the unknowns.
        finish: From the unknown planes to those of the result, and words for the summary.
    """

    like: Raster
    shape: tuple[int, ...]
    operator: Callable[[], "Operator"]
    b: np.ndarray
    noise: float | None
    bounds: tuple[float, float] | None
    finish: Callable[[np.ndarray], tuple[np.ndarray, str]]


def visible(image: Raster) -> np.ndarray:
    """Which entries of the planes are neither NaN nor transparent."""
    is_number = ~np.isnan(image.planes)
    return is_number if image.alpha is None else is_number & (image.alpha >= _FAINTEST)


def pixel_range(request: Request, image: Raster) -> tuple[float, float] | None:
    if request.value_range and np.iscomplexobj(image.values):
        raise ValueError(f"--range bounds a real image, but {request.input_file} is complex")
    return request.value_range or (None if image.depth is None else (0, 2**image.depth - 1))


def share(is_chosen: np.ndarray) -> str:
    """As a percentage, with the digits that it takes not to show some as none or most as all."""
    percent, digits = 100 * is_chosen.mean(), 0
    while 0 < percent < 100 and min(percent, 100 - percent) < 10**-digits:
        digits += 1
    return f"{percent:.{digits}f}%"
