"""Noise alone."""

from typing import TYPE_CHECKING

import numpy as np

from ...io.images import read_image
from ._request import Request
from ._task import Task, pixel_range, visible

if TYPE_CHECKING:
    from ...operators import Operator


def pose(request: Request) -> Task:
    image = read_image(request.input_source)
    planes, known = image.planes, visible(image)
    if not known.any():
        raise request.input_source.error("every pixel is transparent or NaN")

    def operator() -> "Operator":
        from ...operators import Identity, Mask

        return Identity(known.shape) if known.all() else Mask(known.shape, known)

    def finish(x: np.ndarray) -> tuple[np.ndarray, str]:
        return x, "removed the noise"

    return Task(
        image, known.shape, operator, planes[known], request.noise, pixel_range(request, image), finish
    )
