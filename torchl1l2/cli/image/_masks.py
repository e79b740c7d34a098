"""Read which pixels or frequencies a mask marks."""

import numpy as np

from ...io.images import is_array, read_image
from ...io.raster import Raster
from ...io.source import Source, describe


def read_mask(source: Source, image: Raster, *, allows_lines: bool = False) -> np.ndarray:
    """Booleans of the shape of the image's planes. With `allows_lines`, one row or column stands for all."""
    mask, shape = read_image(source), image.planes.shape
    marked = mask.planes != 0 if is_array(source.path) else _painted(mask)[None]
    sizes = marked.shape[1:]
    if allows_lines and sizes == (1, shape[1]) != (1, shape[2]):  # a vector that only fits down the rows
        marked = marked.swapaxes(1, 2)
    may_repeat = (True, allows_lines, allows_lines)
    if not all(a == b or (a == 1 and may) for a, b, may in zip(marked.shape, shape, may_repeat, strict=True)):
        hint = "; it may be transposed or rotated" if sizes == shape[:0:-1] != shape[1:] else ""
        raise source.error(
            f"the mask is {describe(mask.values.shape)}, "
            f"but the image is {describe(image.values.shape)}{hint}"
        )
    if is_array(source.path) and not np.isin(mask.values, (0, mask.values.max())).all():
        source.note("has more than two values; took all but 0 as marked")
    return np.broadcast_to(marked, shape)


def _painted(mask: Raster) -> np.ndarray:
    """The brighter pixels, in any colour. Halfway suits masks of 0 and 1, soft brushes and JPEG alike."""
    brightness = mask.planes.max(0)
    is_bright = brightness > brightness.max() / 2
    if mask.alpha is None:
        return is_bright
    is_opaque = mask.alpha > mask.alpha.max() / 2
    # Strokes on a clear layer count even if they are black.
    return is_opaque & is_bright if is_bright[is_opaque].any() else is_opaque
