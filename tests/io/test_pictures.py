"""Pictures are read upright and at their full depth, and damage is named."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from torchl1l2.io.grey import read_grey
from torchl1l2.io.images import read_image, write_image
from torchl1l2.io.raster import Raster
from torchl1l2.io.source import ReadError, Source

DEEP = np.random.default_rng(0).integers(2**16, size=(12, 20, 4), dtype=np.uint16)
RGB = (DEEP[..., :3] >> 8).astype(np.uint8)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name):
    return read_image(Source(Path(name)))


def png(width, height, colour_type, rows):
    """A 16-bit file, straight from the specification."""
    header = struct.pack(">IIBBBBB", width, height, 16, colour_type, 0, 0, 0)
    chunks = (b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND")
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )


@pytest.mark.parametrize(("channels", "colour_type"), [(2, 4), (3, 2), (4, 6)])
def test_16_bit_channels_survive_reading_and_writing(channels, colour_type):
    pixels = DEEP[..., :channels]
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    Path("a.png").write_bytes(png(20, 12, colour_type, rows))
    write_image(Path("b.png"), read("a.png"))
    write_image(Path("b.tif"), read("a.png"))
    for name in ("a.png", "b.png", "b.tif"):
        image = read(name)
        assert image.depth == 16
        np.testing.assert_array_equal(image.values, pixels[..., 0] if channels == 2 else pixels[..., :3])
        if channels != 3:
            np.testing.assert_array_equal((image.alpha * 65535).round(), pixels[..., -1])


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("depth", [8, 16])
def test_the_colour_profile_and_resolution_are_kept(name, depth):
    Image.fromarray(RGB).save("in.jpg", icc_profile=b"a profile", dpi=(300, 150))
    write_image(Path(name), Raster(RGB.astype(float), depth, metadata=read("in.jpg").metadata))
    with Image.open(name) as image:
        assert image.info["icc_profile"] == b"a profile"
        assert tuple(map(float, image.info["dpi"])) == pytest.approx((300, 150), abs=0.1)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp", "palette.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(name, orientation):
    picture = Image.fromarray(RGB).convert("P" if "palette" in name else "RGB")
    exif = picture.getexif()
    exif[274] = orientation
    picture.save(name, exif=exif, lossless=True)
    np.testing.assert_array_equal(read(name).values, ImageOps.exif_transpose(picture).convert("RGB"))


@pytest.mark.parametrize("kind", ["u2", "f4", "f8"])
@pytest.mark.parametrize("layout", ["contig", "separate"])
def test_a_colour_tiff_of_any_type_and_layout(kind, layout):
    pixels = DEEP[..., :3].astype(kind)
    stored = pixels if layout == "contig" else np.moveaxis(pixels, -1, 0)
    tifffile.imwrite("a.tif", stored, photometric="rgb", planarconfig=layout, compression="lzw")
    np.testing.assert_array_equal(read("a.tif").values, pixels)


@pytest.mark.parametrize(("mode", "options"), [("1", {}), ("L", {"transparency": 7}), ("P", {"bits": 4})])
def test_pngs_of_few_bits_and_with_a_clear_colour(mode, options):
    picture = (
        Image.fromarray(RGB).quantize(16) if mode == "P" else Image.fromarray(RGB[..., 0] | 7).convert(mode)
    )
    picture.save("a.png", **options)
    np.testing.assert_array_equal(read("a.png").values, picture.convert("RGB" if mode == "P" else "L"))
    if mode == "L":
        np.testing.assert_array_equal(read("a.png").alpha, np.asarray(picture) != 7)


def test_a_palette_with_a_transparent_entry():
    index = RGB[..., 0] % 4
    picture, palette = Image.fromarray(index), RGB[0, :4]
    picture.putpalette(palette.tobytes())
    picture.save("a.png", transparency=2)
    np.testing.assert_array_equal(read("a.png").values, palette[index])
    np.testing.assert_array_equal(read("a.png").alpha, index != 2)


@pytest.mark.parametrize(("mode", "plain"), [("1", "L"), ("CMYK", "RGB"), ("RGBA", "RGB")])
def test_other_modes_become_grey_or_rgb(mode, plain):
    picture = Image.fromarray(RGB).convert(mode)
    picture.save("a.tif")
    np.testing.assert_array_equal(read("a.tif").values, picture.convert(plain))
    assert read("a.tif").alpha is None


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.bmp"])
@pytest.mark.parametrize("share", [0, 0.05, 0.8])
def test_a_truncated_file(name, share):
    Image.fromarray(RGB).save(name)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: int(share * len(data))])
    with pytest.raises(ReadError, match=f"^{name}: [^\n]*(damaged|cannot be read)[^\n]*$"):
        read(name)


@pytest.mark.parametrize(
    ("name", "options"), [("a.png", {}), ("a.tif", {"compression": "tiff_adobe_deflate"})]
)
def test_damage_inside(name, options):
    Image.fromarray(RGB).save(name, **options)
    data = Path(name).read_bytes()
    Path(name).write_bytes(
        data[:8] + bytes(4) + data[12:] if "tif" in name else data[:300] + bytes(9) + data[309:]
    )
    with pytest.raises(ReadError, match="cannot be read"):
        read(name)


@pytest.mark.parametrize("side", [5000, 10_000, 100_000])
def test_a_huge_picture_is_refused_by_its_header(side):
    Path("a.png").write_bytes(png(side, side, 2, b""))
    with pytest.raises(ReadError, match="too large"):
        read("a.png")


def test_a_stack_is_not_taken_for_its_first_frame():
    Image.fromarray(RGB).save("a.tif", save_all=True, append_images=[Image.fromarray(RGB)])
    with pytest.raises(ReadError, match="several frames"):
        read("a.tif")


def test_postscript_is_never_interpreted():
    Image.fromarray(RGB).save("a.png", "EPS")
    with pytest.raises(ReadError, match="is not a PNG"):
        read("a.png")


@pytest.mark.parametrize("kind", [">f4", ">i2", ">i4", ">u2", "<u4", "<i1"])
def test_compressed_tiff_of_either_byte_order_and_sign(kind):
    values = np.array([[1, 100], [-3, 7]]).astype(kind)
    data = zlib.compress(values.tobytes())
    tags = ImageFileDirectory_v2(prefix=b"MM" if kind[0] == ">" else b"II")
    tags.update({256: 2, 257: 2, 258: 8 * values.itemsize, 259: 8, 262: 1, 273: 0, 279: len(data)})
    tags[339] = " uif".index(kind[1])
    with open("a.tif", "wb") as file:
        tags.save(file)
        file.write(data)
    np.testing.assert_array_equal(read("a.tif").values, values)


def write_white_is_zero(data, order, bits, sample_format=1, is_compressed=False, more=()):
    """One row of two pixels."""
    data = zlib.compress(data) if is_compressed else data
    tags = ImageFileDirectory_v2(prefix=b"MM" if order == ">" else b"II")
    tags.update({256: 2, 257: 1, 258: bits, 259: 8 if is_compressed else 1, 262: 0, 273: 0, 279: len(data)})
    tags.update({339: sample_format, **dict(more)})
    with open("a.tif", "wb") as file:
        tags.save(file)
        file.write(data)


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize(
    ("kind", "stored", "shown"),
    [
        ("<u1", [0, 200], [255, 55]),
        ("<u2", [0, 60000], [65535, 5535]),
        (">u2", [0, 60000], [65535, 5535]),
        ("<u4", [0, 2**32 - 2], [2**32 - 1, 1]),
        ("<i1", [-128, 100], [127, -101]),
        (">i2", [-32768, 100], [32767, -101]),
        ("<f4", [0, 0.25], [1, 0.75]),
        (">f4", [10, 250], [240, 0]),
    ],
)
def test_a_tiff_in_which_zero_is_white(kind, stored, shown, is_compressed):
    values = np.array(stored, kind)
    write_white_is_zero(values.tobytes(), kind[0], 8 * values.itemsize, " uif".index(kind[1]), is_compressed)
    assert read("a.tif").values.tolist() == [shown]


@pytest.mark.parametrize(
    ("bits", "data", "shown"),
    [
        (1, b"\x40", [255, 0]),
        (2, b"\x10", [255, 170]),
        (4, b"\x0e", [255, 17]),
        (12, b"\0\x0f\xfe", [4095, 1]),
    ],
)
def test_zero_is_white_in_parts_of_a_byte(bits, data, shown):
    write_white_is_zero(data, "<", bits)
    assert read("a.tif").values.tolist() == [shown]


def test_zero_is_white_but_not_opaque():
    write_white_is_zero(bytes([0, 255, 200, 0]), "<", (8, 8), more={277: 2, 338: 2})
    assert read("a.tif").values.tolist() == [[255, 55]]
    assert read("a.tif").alpha.tolist() == [[1, 0]]


def test_zero_is_white_for_training():
    write_white_is_zero(b"\0\0\xff\xff", "<", 16)
    assert read_grey(Path("a.tif")).tolist() == [[1, 0]]
