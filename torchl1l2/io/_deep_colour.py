"""Pictures with several channels of more than 8 bits, for which Pillow has no mode."""

import struct
import sys
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import IO, Any

import numpy as np
from PIL import ImageFile, TiffImagePlugin
from PIL.ExifTags import Base as Tag

_OTHER_ORDER = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}
_INCH = 0.0254  # metres


def is_deep(image: ImageFile.ImageFile) -> bool:
    """Whether Pillow would drop the low byte of each sample. Ask before the image is loaded."""
    if isinstance(image, TiffImagePlugin.TiffImageFile):
        return len(image.getbands()) > 1 and 16 in image.tag_v2.get(Tag.BitsPerSample, ())
    return image.format == "PNG" and _raw_mode(image) in ("LA;16B", "RGB;16B", "RGBA;16B")


def read_deep(
    open_image: Callable[[], AbstractContextManager[ImageFile.ImageFile]], decode: Callable[[Any], np.ndarray]
) -> np.ndarray:
    """Pillow keeps each sample's high byte. Told the opposite byte order, it keeps the low one."""

    def decoded_as(raw_mode: str) -> np.ndarray:
        with open_image() as image:
            image.tile = [
                tile._replace(args=(raw_mode, *tile.args[1:]) if isinstance(tile.args, tuple) else raw_mode)
                for tile in image.tile
            ]
            return decode(image)

    with open_image() as image:
        raw_mode = _raw_mode(image)
        is_planar = getattr(image, "tag_v2", {}).get(Tag.PlanarConfiguration) == 2
    if raw_mode == "LA;16B":  # its four bytes pass for the four channels of an 8-bit picture
        return np.ascontiguousarray(decoded_as("RGBA")).view(">u2").astype(np.uint16)
    if is_planar or raw_mode[:-1] not in ("RGB;16", "RGBA;16", "RGBX;16"):
        raise ValueError("16-bit colour must be RGB or RGBA, interleaved and not premultiplied")
    return decoded_as(raw_mode).astype(np.uint16) << 8 | decoded_as(
        raw_mode[:-1] + _OTHER_ORDER[raw_mode[-1]]
    )


def _raw_mode(image: ImageFile.ImageFile) -> str:
    args = image.tile[0].args
    return str(args[0] if isinstance(args, tuple) else args)


def write_png(file: IO[bytes], pixels: np.ndarray, metadata: Mapping[str, Any]) -> None:
    """`pixels` is uint16, `(height, width, channels)`."""

    def chunk(kind: bytes, data: bytes) -> None:
        file.write(struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data)))

    height, width, channels = pixels.shape
    file.write(b"\x89PNG\r\n\x1a\n")
    chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, {2: 4, 3: 2, 4: 6}[channels], 0, 0, 0))
    if "icc_profile" in metadata:
        chunk(b"iCCP", b"ICC Profile\0\0" + zlib.compress(metadata["icc_profile"]))
    if "dpi" in metadata:
        chunk(b"pHYs", struct.pack(">IIB", *(round(dots / _INCH) for dots in metadata["dpi"]), 1))
    rows = np.ascontiguousarray(pixels, ">u2").reshape(height, -1).view(np.uint8)
    chunk(b"IDAT", zlib.compress(np.pad(rows, ((0, 0), (1, 0))).tobytes()))  # each row starts with filter 0
    chunk(b"IEND", b"")


def write_tiff(file: IO[bytes], pixels: np.ndarray, metadata: Mapping[str, Any]) -> None:
    """`pixels` is uint16 or float32, `(height, width, 3)`. They go in one uncompressed strip."""
    height, width, channels = pixels.shape
    tags = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II")
    tags[Tag.ImageWidth], tags[Tag.ImageLength], tags[Tag.SamplesPerPixel] = width, height, channels
    tags[Tag.BitsPerSample] = (8 * pixels.itemsize,) * channels
    tags[Tag.SampleFormat] = (3 if pixels.dtype.kind == "f" else 1,) * channels
    tags[Tag.Compression], tags[Tag.PhotometricInterpretation] = 1, 2  # none, RGB
    # Pillow moves the offset past the tags.
    tags[Tag.StripOffsets], tags[Tag.RowsPerStrip], tags[Tag.StripByteCounts] = 0, height, pixels.nbytes
    if "icc_profile" in metadata:
        tags[Tag.InterColorProfile] = metadata["icc_profile"]
    if "dpi" in metadata:
        tags[Tag.XResolution], tags[Tag.YResolution] = metadata["dpi"]
    tags.save(file)
    file.write(pixels.astype(pixels.dtype.newbyteorder("<")).tobytes())
