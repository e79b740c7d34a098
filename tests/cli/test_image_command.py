"""`torchl1l2 image`, judged against the known image."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import pywt
import scipy.io
import scipy.ndimage
import scipy.signal
import skimage.data
from click.testing import CliRunner
from PIL import Image

from torchl1l2.cli import main
from torchl1l2.io.images import read_image
from torchl1l2.io.source import Source
from torchl1l2.recovery import recover

pytestmark = pytest.mark.slow

SCENE = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3))
GREY = SCENE[8:47, 10:54].round()  # 39 x 44, so that swapped axes and odd shifts show
COLOUR = np.dstack([GREY, 0.7 * GREY + 30, 255 - GREY]).round()
MISSING = np.random.default_rng(0).random(GREY.shape) < 0.4
SAMPLED = np.random.default_rng(1).random(GREY.shape) < 0.5  # centred
SAMPLED[15:24, 18:27] = True


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save("in.png", GREY * ~MISSING)
    save("mask.png", 255 * MISSING)


def save(name, pixels, dtype=np.uint8, **options):
    Image.fromarray(pixels.round().astype(dtype)).save(name, **options)


def load(name="out.png"):
    with Image.open(name) as image:
        return np.asarray(image)


def run(arguments, code=0):
    result = CliRunner().invoke(main, ["image", *arguments.split()], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.output


def psnr(estimate, truth=GREY, white=255):
    assert estimate.shape == truth.shape
    return 10 * np.log10(white**2 / max(np.mean(abs(estimate - truth) ** 2), 1e-20))


def spectrum(image, norm="ortho"):
    return np.fft.fftshift(np.fft.fft2(image, norm=norm)) * SAMPLED


def test_help_does_not_import_the_numerical_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "torchl1l2", "image", "deblur", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "--gaussian" in result.stdout
    assert "click" in imported
    assert not imported & {"torch", "numpy", "PIL"}


@pytest.mark.parametrize("truth", [GREY, COLOUR], ids=["grey", "colour"])
def test_inpainting_fills_the_gaps_and_keeps_the_rest(truth):
    save("in.png", (truth.T * ~MISSING.T).T)
    summary = run("inpaint in.png --mask mask.png -o out.png")
    assert f"8-bit): filled in {MISSING.mean():.0%}" in summary
    assert psnr(load(), truth) > 27
    np.testing.assert_array_equal(load()[~MISSING], truth[~MISSING])


def test_every_way_to_mark_the_missing_pixels_gives_the_same_image():
    assert run("inpaint in.png --mask mask.png -o expected.png -q") == ""
    nothing = np.zeros_like(GREY)
    save("known.png", 255 * ~MISSING)
    save("ones.png", 1 * MISSING)
    save("red.jpg", np.dstack([255 * MISSING, nothing, nothing]), quality=95, subsampling=0)
    save("layer.png", np.dstack([nothing, 255 * MISSING]))
    save("clear.png", np.dstack([GREY * ~MISSING, 255 * ~MISSING]))
    np.savetxt("mask.csv", MISSING, "%d", ",")
    for files in [
        "in.png --mask known.png --invert-mask",
        *(f"in.png --mask {mask}" for mask in ("ones.png", "red.jpg", "layer.png", "mask.csv")),
        "clear.png",
    ]:
        run(f"inpaint {files} -o out.png")
        np.testing.assert_array_equal(load(), load("expected.png"), files)


def test_a_mask_of_the_wrong_polarity_is_pointed_out_before_the_work(caplog):
    run("inpaint in.png --mask mask.png --invert-mask -o out.png --device nowhere", 2)
    assert "may be inverted" in caplog.text


@pytest.mark.parametrize("suffix", ["npy", "mat", "csv"])
def test_arrays_with_nan_keep_their_units_and_digits(suffix):
    truth = GREY * np.pi - 300
    holed = np.where(MISSING, np.nan, truth)
    np.save("in.npy", holed)
    scipy.io.savemat("in.mat", {"image": holed, "other": MISSING})
    np.savetxt("in.csv", holed, delimiter=",")
    run(f"inpaint in.{suffix} -o out.{suffix}" + " --input-name image" * (suffix == "mat"))
    result = read_image(Source(Path(f"out.{suffix}"))).values
    assert psnr(result, truth, 255 * np.pi) > 27
    np.testing.assert_array_equal(result[~MISSING], truth[~MISSING])


@pytest.mark.parametrize(
    ("name", "dtype", "unit", "output", "output_unit"),
    [
        ("in.png", np.uint16, 257, "out.png", 257),
        ("in.tif", np.uint16, 257, "out.TIFF", 257),
        ("in.png", np.uint16, 257, "out.bmp", 1),
        ("in.bmp", np.uint8, 1, "out.jpg", 1),
        ("in.tif", np.float32, 1e-3, "out.tif", 1e-3),
        ("in.tif", np.float32, 1 / 255, "out.png", 1),
        ("in.tif", np.float32, 1e-6, "out.png", 255 / GREY.max()),
    ],
)
def test_depth_is_kept_where_the_format_allows(name, dtype, unit, output, output_unit):
    Image.fromarray((GREY * unit).astype(dtype)).save(name)
    run(f"inpaint {name} --mask mask.png -o {output}")
    assert load(output).dtype == (dtype if unit == output_unit else np.uint8)
    assert psnr(load(output) / output_unit) > 27


def test_range_bounds_the_result_and_sets_white():
    np.save("in.npy", np.where(MISSING, np.nan, GREY.clip(60, 160)))
    run("inpaint in.npy --range 60 160 -o out.npy")
    assert (np.load("out.npy").min(), np.load("out.npy").max()) == (60, 160)
    assert "from 0 to 510" in run("inpaint in.npy --range 0 510 -o out.png")
    assert psnr(2.0 * load(), GREY.clip(60, 160)) > 27


def test_noise_is_in_the_units_of_the_file():
    noisy = (GREY + np.random.default_rng(0).normal(0, 15, GREY.shape)).clip(0, 255)
    save("in.png", noisy * 257, np.uint16)
    run(f"inpaint in.png --mask mask.png --noise {15 * 257} -o out.png")
    assert psnr(load()[~MISSING] / 257, GREY[~MISSING]) > psnr(noisy) + 1.5


def test_a_volume():
    truth = np.stack([np.roll(GREY[:20, 12:30], shift // 2, 1) for shift in range(8)])
    missing = np.random.default_rng(0).random(truth.shape) < 0.4
    np.save("in.npy", np.where(missing, np.nan, truth))
    run("inpaint in.npy -o out.npy")
    assert psnr(np.load("out.npy"), truth) > psnr(np.where(missing, truth.mean(), truth), truth) + 8
    assert ".png cannot hold an image of 8 x 20 x 18" in run("inpaint in.npy -o out.png", 2)


@pytest.mark.parametrize("name", ["k.png", "k.npy", "k.csv"])
def test_deblurring_a_crop_of_a_wider_scene(name):
    kernel = np.zeros((8, 9))  # lopsided, and even in one direction, so that a flip or a shift shows
    kernel[3, 2:7], kernel[4:7, 6] = 250, 120
    blurred = scipy.signal.convolve(SCENE, kernel / kernel.sum(), "same")[8:47, 10:54]
    save("in.png", blurred)
    save("k.png", kernel)
    np.save("k.npy", kernel * 1e-7)
    np.savetxt("k.csv", kernel, "%d", ";")
    assert "estimated" in run(f"deblur in.png --kernel {name} -o out.png")
    border = np.pad(np.zeros((33, 38), bool), 3, constant_values=True)
    assert psnr(load()) > psnr(blurred) + 10
    assert psnr(load()[border], GREY[border]) > psnr(blurred[border], GREY[border]) + 3


def test_keep_gain():
    np.save("in.npy", 3 * GREY)
    np.save("k.npy", [[3.0]])
    run("deblur in.npy --kernel k.npy --keep-gain --noise 0 -o out.npy")
    assert psnr(np.load("out.npy")) > 50


def test_a_gaussian_blur_of_colours_with_a_transparent_hole():
    blurred = scipy.ndimage.gaussian_filter(COLOUR, (1, 1, 0))
    alpha = np.full(GREY.shape, 255)
    alpha[5:9, 5:9], blurred[5:9, 5:9] = 0, (255, 0, 255)
    save("in.png", np.dstack([blurred, alpha]))
    run("deblur in.png --gaussian 1 -o out.png")
    shown = alpha > 0
    np.testing.assert_array_equal(load()[..., 3], alpha)
    assert psnr(load()[shown][:, :3], COLOUR[shown]) > psnr(blurred[shown], COLOUR[shown]) + 4


@pytest.mark.parametrize("on_black", [False, True], ids=["photograph", "object on black"])
@pytest.mark.parametrize(
    ("layout", "origin"), [("corner", "corner"), ("centred", "corner"), ("centred", "middle")]
)
def test_fourier_conventions_are_detected(layout, origin, on_black):
    truth = np.pad(GREY[6:-6, 6:-6], 6) if on_black else GREY
    data = spectrum(np.fft.ifftshift(truth) if origin == "middle" else truth)
    np.save("k.npy", np.fft.ifftshift(data) if layout == "corner" else data)
    assert f"--{layout} --origin {origin}" in run("fourier k.npy -o out.png")
    assert psnr(load(), truth) > psnr(abs(np.fft.ifft2(spectrum(truth), norm="ortho")), truth) + 3


def test_an_array_keeps_the_phase_and_real_does_without():
    truth = GREY * np.exp(1j * np.linspace(0, 2, GREY.shape[1]))
    np.save("k.npy", np.dstack([spectrum(truth).real, spectrum(truth).imag]))
    run("fourier k.npy -o out.npy")
    assert psnr(np.load("out.npy"), truth) > 27
    np.save("k.npy", spectrum(GREY, "backward"))
    run("fourier k.npy --norm backward -o complex.npy")
    run("fourier k.npy --norm backward --real -o real.npy")
    assert np.load("real.npy").dtype == float
    assert psnr(np.load("real.npy")) > psnr(np.load("complex.npy")) - 1 > 35


def test_a_mask_of_lines_picks_from_colour_k_space():
    lines = SAMPLED[0] | (abs(np.arange(44) - 22) < 5)
    full = np.fft.fftshift(np.fft.fft2(COLOUR, axes=(0, 1), norm="ortho"), (0, 1))
    scipy.io.savemat("scan.mat", {"k": np.where(lines[:, None], full, 1e6j), "lines": lines})
    run("fourier scan.mat --input-name k --mask scan.mat --mask-name lines --real -o out.png")
    assert psnr(load(), COLOUR) > 27


def test_a_flat_spectrum_needs_its_layout_stated():
    point = np.zeros_like(GREY)
    point[9, 30] = 1
    np.save("k.npy", spectrum(point))
    assert "pass --centred or --corner" in run("fourier k.npy -o out.npy", 2)
    run("fourier k.npy --centred --origin corner -o out.npy")
    assert psnr(np.load("out.npy"), point, 1) > 50


@pytest.mark.parametrize(("name", "quality"), [("camera", 75), ("astronaut", 90)])
def test_deblurring_a_jpeg_allows_for_its_compression(name, quality):
    truth = getattr(skimage.data, name)()[100:148, 200:248].astype(float)
    save("in.jpg", scipy.ndimage.gaussian_filter(truth, 1, axes=(0, 1)), quality=quality)
    assert "from the JPEG's quality" in run("deblur in.jpg --gaussian 1 -o out.png")
    save("same.png", load("in.jpg"))
    run("deblur same.png --gaussian 1 -o unaware.png")
    assert psnr(load(), truth) > 0.5 + max(psnr(load(other), truth) for other in ("in.jpg", "unaware.png"))


def test_a_noisy_jpeg_keeps_its_estimated_noise():
    noise = np.random.default_rng(2).normal(0, 8, GREY.shape)
    save("in.jpg", (scipy.ndimage.gaussian_filter(GREY, 1.5) + noise).clip(0, 255), quality=95)
    assert "estimated" in run("deblur in.jpg --gaussian 1.5 -o out.png")


def test_the_warning_of_ringing_names_no_argument_that_the_command_lacks():
    np.save("in.npy", scipy.ndimage.gaussian_filter(SCENE, 1).round())
    output = run("deblur in.npy --gaussian 1.6 -o out.npy", 3)
    assert output.rstrip().endswith("check the blur's width")


def test_a_poor_fit_is_written_with_exit_code_3():
    save("in.png", 255 * MISSING)  # far sharper than this blur allows
    assert "raise --noise" in run("deblur in.png --gaussian 2 --noise 0 -o out.png", 3)
    assert load().shape == GREY.shape


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inpaint in.png", "no pixel is missing; give a --mask"),
        ("inpaint in.png --mask white.png", "every pixel is missing; white in the mask means missing"),
        ("inpaint in.png --mask turned.png", "the mask is 44 x 39, but the image is 39 x 44; it may be"),
        ("inpaint in.png --invert-mask", "--invert-mask needs --mask"),
        ("inpaint in.png --mask mask.png --noise nan", "must be finite"),
        ("inpaint in.png --mask mask.png --range 1 0", "LOW below HIGH"),
        ("inpaint in.png --mask mask.png --device nowhere", "--device nowhere cannot be used"),
        ("inpaint in.png --mask mask.png -o mask.png", "would overwrite the input"),
        ("inpaint in.png --mask mask.png -o out.gif", "must end in one of"),
        ("inpaint cut.png --mask mask.png -o absent/out.png", "does not exist"),
        ("inpaint cut.png --mask mask.png", "cut.png: cannot be read as .png"),
        ("deblur in.png", "either as --kernel FILE or as --gaussian"),
        ("deblur in.png --gaussian 1e300", "too wide"),
        ("deblur in.png --kernel edge.npy", "sums to 0"),
        ("deblur in.png --kernel turned.png", "larger than the image"),
        ("deblur in.png --kernel k.npy", "must be real"),
        ("fourier in.png", "a picture has no phase"),
        ("fourier k.npy --mask mask.png", "does not match the samples"),
        ("fourier k.npy --range 0 1", "needs --real"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(arguments, message):
    save("white.png", np.full(GREY.shape, 255))
    save("turned.png", 255 * MISSING.T)
    np.save("edge.npy", [[1, -1]])
    np.save("k.npy", spectrum(GREY))
    Path("cut.png").write_bytes(Path("in.png").read_bytes()[:200])
    Path("out.png").write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(arguments + " -o out.png" * (" -o " not in arguments), 2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_result_that_is_not_finite_is_not_written(monkeypatch):
    def broken(*args, **options):
        found = recover(*args, **options)
        found.x[0] = np.nan
        return found

    monkeypatch.setattr("torchl1l2.recovery.recover", broken)
    assert "NaN or inf" in run("inpaint in.png --mask mask.png -o out.png", 1)
    assert not Path("out.png").exists()


def test_a_failed_write_leaves_the_old_output(monkeypatch):
    def full_disk(self, path, *args, **options):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    Path("out.png").write_text("earlier")
    monkeypatch.setattr(Image.Image, "save", full_disk)
    assert "No space left" in run("inpaint in.png --mask mask.png -o out.png", 1)
    assert Path("out.png").read_text() == "earlier"


def test_denoising_finds_the_level_and_removes_the_noise():
    noisy = GREY + np.random.default_rng(0).normal(0, 20, GREY.shape)
    np.save("in.npy", noisy)
    level = float(run("denoise in.npy -o out.npy").split("noise ")[-1].split(",")[0])
    assert level == pytest.approx(20, rel=0.1)
    assert psnr(np.load("out.npy")) > psnr(noisy) + 5


OBJECT = GREY * np.outer(*(scipy.signal.windows.tukey(size, 0.4) for size in GREY.shape))


def coil_spectra(count):
    places = np.add.outer(
        *(np.linspace(-1, 1, size) * unit for size, unit in zip(GREY.shape, (1j, 1), strict=True))
    )
    maps = 1 / (places - 2 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None])
    lines = (np.arange(len(GREY)) % 3 == 0) | (abs(np.fft.fftfreq(len(GREY))) < 0.1)
    return np.fft.fft2(maps / np.linalg.norm(maps, axis=0) * OBJECT, norm="ortho") * lines[:, None]


@pytest.mark.parametrize(("count", "axis", "flag"), [(8, 0, ""), (8, 2, ""), (4, 0, "--coils")])
def test_coils_give_one_image(count, axis, flag):
    np.save("in.npy", np.moveaxis(coil_spectra(count), 0, axis))
    assert f"in {count} coils" in run(f"fourier in.npy -o out.npy {flag}")
    filled = np.linalg.norm(np.fft.ifft2(coil_spectra(count), norm="ortho"), axis=0)
    assert psnr(abs(np.load("out.npy")), OBJECT) > psnr(filled, OBJECT) + 1


def test_coils_need_a_sampled_centre():
    np.save("in.npy", coil_spectra(8) * (np.arange(len(GREY)) != 1)[:, None])
    assert "no fully sampled centre" in run("fourier in.npy -o out.npy", code=2)
