"""Read and write images, as pictures or as arrays."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ._picture import read_picture
from .raster import Raster, check_samples, depth_of
from .read import ARRAY_SUFFIXES, read_array
from .source import Source, describe
from .write import SIGNAL_FORMATS, write_signals

_PICTURES = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF", ".bmp": "BMP"}
_JPEG = {"quality": 95, "subsampling": 0}  # Pillow's defaults would blur what has just been restored
_LONGEST_JPEG = 65500
_PNG_HEADER = 33  # bytes: the signature and the chunk of sizes

IMAGE_FORMATS = (*_PICTURES, *SIGNAL_FORMATS)


def is_array(path: Path) -> bool:
    return path.suffix.lower() in ARRAY_SUFFIXES


def read_image(source: Source) -> Raster:
    """An array with one axis becomes a row."""
    if not is_array(source.path):
        return read_picture(source)
    values, stored = read_array(source)
    if not 1 <= values.ndim <= 3:
        raise source.error(f"must be an image or a volume, but is {describe(values.shape)}")
    check_samples(source, values.shape)
    values = values if isinstance(values, np.ndarray) else values.toarray()
    depth = depth_of(stored)
    return Raster(np.atleast_2d(values.astype(np.float32) if depth else values), depth)


def check_fits(path: Path, flag: str, image: Raster) -> None:
    """Raise now if this format cannot hold an image of this shape."""
    suffix, shape = path.suffix.lower(), image.values.shape
    fits = len(shape) == 2 if suffix == ".csv" else is_array(path) or len(image.planes) in (1, 3)
    if not fits or (_PICTURES.get(suffix) == "JPEG" and max(shape) > _LONGEST_JPEG):
        raise ValueError(f"{flag}: {suffix} cannot hold an image of {describe(shape)}; use .npy or .mat")


def stored_depth(path: Path, depth: int | None) -> int | None:
    """The bits of the integers that this format stores such an image in; None for floats."""
    kind = _PICTURES.get(path.suffix.lower())
    return depth if kind == "TIFF" else None if kind is None else (depth or 8) if kind == "PNG" else 8


def holds_alpha(path: Path, depth: int | None) -> bool:
    kind = _PICTURES.get(path.suffix.lower())
    return kind in ("PNG", "TIFF") and depth is not None


def write_image(path: Path, image: Raster) -> None:
    """For a picture, the values must be real and in the units of `image.depth`, its `stored_depth`."""
    if is_array(path):
        write_signals(path, np.ascontiguousarray(image.values))
        return
    kind, pixels = _PICTURES[path.suffix.lower()], np.moveaxis(image.planes, 0, -1)
    if image.depth is None:
        pixels = pixels.astype(np.float32)
    else:
        white = 2**image.depth - 1
        if image.alpha is not None and holds_alpha(path, image.depth):
            pixels = np.dstack([pixels, image.alpha * white])
        pixels = pixels.round().clip(0, white).astype(f"uint{image.depth}")
    if kind == "TIFF":
        from ._tiff import write_tiff

        write_tiff(path, pixels, image.metadata)
    elif pixels.shape[-1] > 1 and image.depth == 16:
        _write_deep_png(path, pixels, image.metadata)
    else:
        picture = Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
        picture.save(path, kind, **image.metadata, **(_JPEG if kind == "JPEG" else {}))


def _write_deep_png(path: Path, pixels: np.ndarray, metadata: Mapping[str, Any]) -> None:
    """Pillow has no 16-bit colour, and imagecodecs no metadata, so each writes its own chunks."""
    from imagecodecs import png_encode

    blank, data = io.BytesIO(), png_encode(np.ascontiguousarray(pixels))
    Image.new("L", (1, 1)).save(blank, "PNG", **metadata)
    chunks = blank.getvalue()[_PNG_HEADER : blank.getvalue().rindex(b"IDAT") - 4]
    path.write_bytes(data[:_PNG_HEADER] + chunks + data[_PNG_HEADER:])
