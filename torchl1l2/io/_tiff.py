"""TIFF, through tifffile, which keeps every type of sample as it is."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from .raster import SEVERAL_FRAMES, Decoded, check_samples
from .source import Source

_COLOURS: dict[int, int] = {PHOTOMETRIC.MINISWHITE: 1, PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.RGB: 3}
_UNITS_PER_INCH: dict[int, float] = {tifffile.RESUNIT.INCH: 1, tifffile.RESUNIT.CENTIMETER: 2.54}


def read_tiff(source: Source) -> Decoded | None:
    """None for 8-bit colours that need converting, as those of a palette or of CMYK do."""
    with tifffile.TiffFile(source.path) as file:
        if not file.pages:
            raise source.error("is damaged or cut short")
        page = file.pages.first
        check_samples(source, page.shape)
        if any(not other.aspage().is_reduced for other in file.pages[1:3]) or "Z" in page.axes:
            raise source.error(SEVERAL_FRAMES)
        if page.photometric not in _COLOURS or EXTRASAMPLE.ASSOCALPHA in page.extrasamples:
            if page.bitspersample > 8:
                raise source.error("has over 8 bits, so it must be grey or RGB, and not premultiplied")
            return None
        colours, has_alpha = _COLOURS[page.photometric], EXTRASAMPLE.UNASSALPHA in page.extrasamples[:1]
        if colours == 1 and page.samplesperpixel > 1 + has_alpha:
            raise source.error(f"has {page.samplesperpixel} channels that are not colours; save it as .npy")
        pixels = np.moveaxis(page.asarray().reshape(page.shaped), 0, -1).reshape(*page.shaped[2:4], -1)
        pixels, bits = pixels[..., : colours + has_alpha], page.bitspersample
        if bits < 8:
            pixels, bits = (pixels * (255 / (2**bits - 1))).round().astype(np.uint8), 8
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            pixels[..., 0] = _black(pixels, bits) - pixels[..., 0]
        dpi = tuple(dots * _UNITS_PER_INCH.get(page.resolutionunit, 0) for dots in page.resolution)
        return Decoded(pixels, page.tags.valueof("Orientation", 1), page.iccprofile, dpi)


def _black(pixels: np.ndarray, bits: int) -> float:
    """Where 0 is white. Floats have no range, so it is 1 or their largest."""
    if pixels.dtype.kind == "f":
        return pixels.max(initial=1, where=np.isfinite(pixels))
    return -1 if pixels.dtype.kind == "i" else 2**bits - 1


def write_tiff(path: Path, pixels: np.ndarray, metadata: Mapping[str, Any]) -> None:
    """`pixels` is `(height, width, channels)`. With 2 or 4 channels, the last is alpha."""
    channels = pixels.shape[-1]
    tifffile.imwrite(
        path,
        pixels[..., 0] if channels == 1 else pixels,
        photometric="rgb" if channels > 2 else "minisblack",
        extrasamples=None if channels % 2 else ["unassalpha"],
        iccprofile=metadata.get("icc_profile"),
        resolution=metadata.get("dpi"),
        metadata=None,
    )
