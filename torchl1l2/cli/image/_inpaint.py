"""Missing pixels."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...io.images import read_image
from ._masks import read_mask
from ._request import Request
from ._task import Task, pixel_range, share, visible

if TYPE_CHECKING:
    from ...operators import Operator


def pose(request: Request) -> Task:
    source, mask = request.input_source, request.mask_source
    image = read_image(source)
    planes, known = image.planes, visible(image)
    if mask is not None:
        known = known & (read_mask(mask, image) == request.invert_mask)
    polarity = f"white in the mask means {'known' if request.invert_mask else 'missing'}"
    if not known.any():
        raise source.error("every pixel is missing" + (f"; {polarity}" if mask else ""))
    if known.all() and not request.noise:
        remedy = polarity if mask else "give a --mask, or make the missing ones transparent or NaN"
        raise source.error(f"no pixel is missing; {remedy}")
    b, hidden = planes[known], planes[visible(image) & ~known]
    if mask is not None and (b == b[0]).all() and (hidden != hidden[:1]).any():
        mask.note(f"all known pixels are equal, so the mask may be inverted: {polarity}; see --invert-mask")

    def operator() -> "Operator":
        from ...operators import Mask

        return Mask(known.shape, known)

    def finish(x: np.ndarray) -> tuple[np.ndarray, str]:
        return x if request.noise else np.where(known, planes, x), f"filled in {share(~known)}"

    bounds = pixel_range(request, image)
    return Task(replace(image, alpha=None), known.shape, operator, b, request.noise or 0.0, bounds, finish)
