"""Read a picture, upright and at its full depth."""

import warnings

import numpy as np
from PIL import Image, UnidentifiedImageError
from PIL.ExifTags import Base as Tag

from .raster import MAX_SAMPLES, SEVERAL_FRAMES, Decoded, Raster, check_samples, depth_of
from .read import check_finite
from .source import Source

# Told by content. Pillow knows more, but hands some of them, such as EPS, to an interpreter.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP")
_UNKNOWN = (
    "is damaged, or is not a PNG, JPEG, TIFF, BMP, GIF or WebP picture; "
    "an array's name must end in .npy, .npz, .mat, .pt, .cfl, .h5, .xlsx, .mtx, .csv or .txt"
)
_FLIPS = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}  # by EXIF's orientation
_MOST_DPI = 2**16  # JPEG's limit; more is a damaged field
# Of JPEG's mean rounding step at the 4 x 4 lowest frequencies, which a blur leaves. Even rounding errors have
# 0.29, but the higher frequencies are lost whole. Deblurring 40 JPEGs gained 2.4 dB on average at 0.5, and at
# least 0.4; at 0.35 the worst lost 2 dB, and at 0.7 the mean fell.
_LOSS_PER_STEP = 0.5


def read_picture(source: Source) -> Raster:
    from imagecodecs import tiff_check

    from ._tiff import read_tiff

    source.refuse_name()
    with source.reading(), source.path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about damaged metadata, and sizes that are checked here
        try:
            decoded = (read_tiff(source) if tiff_check(file.read(8)) else None) or _through_pillow(source)
        except UnidentifiedImageError as error:
            raise source.error(_UNKNOWN) from error
        except Image.DecompressionBombError as error:
            raise source.error(f"is too large: the limit is {MAX_SAMPLES:,} samples") from error
    return _as_raster(source, decoded)


def _through_pillow(source: Source) -> Decoded:
    from imagecodecs import png_decode

    # Given a name, Pillow would map a plain TIFF into memory, and garble one that is to be turned.
    with source.path.open("rb") as file, Image.open(file, formats=_FORMATS) as image:
        is_grey = Image.getmodebase(image.mode) == "L"
        check_samples(source, (image.height, image.width, *(() if is_grey else (3,))))
        # A camera's JPEG may carry a preview as a second frame.
        if getattr(image, "is_animated", False) and image.format != "MPO":
            raise source.error(SEVERAL_FRAMES)
        if image.format == "PNG":  # Pillow would keep only 8 bits of each colour
            pixels = png_decode(source.path.read_bytes())
        else:
            pixels = np.asarray(
                image.convert(("L" if is_grey else "RGB") + "A" * image.has_transparency_data)
            )
        profile = None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile")
        tables = list(getattr(image, "quantization", {}).values())
        loss = _LOSS_PER_STEP * float(np.reshape(tables, (-1, 8, 8))[:, :4, :4].mean()) if tables else 0.0
        orientation = image.getexif().get(Tag.Orientation, 1)
        return Decoded(pixels, orientation, profile, tuple(map(float, image.info.get("dpi", ()))), loss)


def _as_raster(source: Source, decoded: Decoded) -> Raster:
    pixels, alpha = np.atleast_3d(decoded.pixels), None
    pixels = pixels.swapaxes(0, 1) if decoded.orientation in (5, 6, 7, 8) else pixels
    pixels = np.flip(pixels, _FLIPS.get(decoded.orientation, ()))
    if pixels.shape[-1] in (2, 4):
        opaque = 1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
        pixels, alpha = pixels[..., :-1], pixels[..., -1] / np.float32(opaque)
    values = pixels.astype(np.promote_types(pixels.dtype, np.float32), order="C")
    values = values[..., 0] if values.shape[-1] == 1 else values
    check_finite(source, values)
    is_sound = all(1 < dots < _MOST_DPI for dots in decoded.dpi)
    metadata = {"icc_profile": decoded.profile, "dpi": decoded.dpi if is_sound else None}
    metadata = {name: value for name, value in metadata.items() if value}
    alpha = None if alpha is None or alpha.min() == 1 else alpha
    return Raster(values, depth_of(pixels.dtype), alpha, metadata, decoded.loss)
