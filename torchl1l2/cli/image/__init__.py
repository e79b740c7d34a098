"""The `image` commands: their options. Each imports its work only when it runs."""

import math
from collections.abc import Callable
from typing import Any

import click

from .._options import INPUT, OUTPUT, UNCONVERGED, text_option
from ._request import Request

_EXIT_CODES = "Exit codes: 0 done, 1 failed, 2 bad input, 3 written but a poor fit, 130 interrupted."


@click.group(epilog=_EXIT_CODES)
def image() -> None:
    """Denoise, fill in, deblur or reconstruct an image.

    Images are pictures (PNG, JPEG, TIFF, BMP) or arrays (.npy, .npz, .mat, .pt, .cfl, .h5, .xlsx, .csv).
    """


def _finite(ctx: click.Context, option: click.Parameter, value: Any) -> Any:
    if value is not None and not math.isfinite(value):
        raise click.BadParameter(f"must be finite, got {value}")
    return value


def _rising(ctx: click.Context, option: click.Parameter, pair: Any) -> Any:
    if pair is not None and not -math.inf < pair[0] < pair[1] < math.inf:
        raise click.BadParameter(f"must be finite with LOW below HIGH, got {pair[0]:g} and {pair[1]:g}")
    return pair


def _command(*own: Callable[[Any], Any], noise: str, files: tuple[str, ...]) -> Callable[[Any], Any]:
    """A subcommand with its `own` options, the shared ones, and those that say how its `files` are read."""
    options: list[Callable[[Any], Any]] = [
        image.command(epilog=_EXIT_CODES),
        click.argument("input_file", type=INPUT),
        click.option(
            "-o",
            "--output",
            type=OUTPUT,
            required=True,
            help="Where the image goes: .png, .jpg, .tif, .bmp, .npy, .mat, .csv or .cfl.",
        ),
        *own,
        click.option(
            "--noise",
            type=click.FloatRange(min=0),
            callback=_finite,
            metavar="SIGMA",
            help=f"The noise's standard deviation in the file's own units. {noise}",
        ),
        click.option(
            "--range",
            "value_range",
            type=(float, float),
            callback=_rising,
            metavar="LOW HIGH",
            help="The values of black and white, which bound the result. By default, the pixel type's.",
        ),
        click.option("--device", default="cpu", show_default=True, help="A torch device, such as cuda."),
    ]
    for file in files:
        options += [
            click.option(f"--{file}-name", metavar="NAME", help=f"Which array of the {file} file to take."),
            text_option(f"--{file}-text", file),
        ]
    options.append(click.option("-q", "--quiet", is_flag=True, help="Show neither progress nor the summary."))

    def decorate(function: Any) -> Any:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def _start(options: dict[str, Any]) -> None:
    from ._run import run

    ctx = click.get_current_context()
    if not run(str(ctx.command.name), Request(**options)):
        ctx.exit(UNCONVERGED)


@_command(
    click.option("--robust", is_flag=True, help="Find wild pixels, such as hot ones, and leave them out."),
    noise="Estimated if left out.",
    files=("input",),
)
def denoise(**options: Any) -> None:
    """Remove noise."""
    _start(options)


@_command(
    click.option("--mask", type=INPUT, help="White or non-zero where pixels are missing."),
    click.option("--invert-mask", is_flag=True, help="The mask is white where pixels are known."),
    noise="If left out, known pixels are kept as they are.",
    files=("input", "mask"),
)
def inpaint(**options: Any) -> None:
    """Fill in missing pixels.

    They are those that --mask marks, and those of INPUT_FILE that are transparent or NaN.
    """
    _start(options)


@_command(
    click.option("--kernel", type=INPUT, help="What the blur makes of one point, as a picture or an array."),
    click.option(
        "--gaussian",
        type=click.FloatRange(min=0, min_open=True),
        callback=_finite,
        metavar="SIGMA",
        help="In place of --kernel: a Gaussian blur of this standard deviation in pixels.",
    ),
    click.option("--keep-gain", is_flag=True, help="Do not scale the kernel to a sum of 1."),
    click.option("--robust", is_flag=True, help="Find wild pixels, such as hot ones, and leave them out."),
    noise="Estimated if left out.",
    files=("input", "kernel"),
)
def deblur(**options: Any) -> None:
    """Undo a known blur.

    Nothing is assumed about what lies beyond the borders of INPUT_FILE.
    """
    _start(options)


@_command(
    click.option("--mask", type=INPUT, help="White or non-zero where a frequency was sampled."),
    click.option("--invert-mask", is_flag=True, help="The mask is white where samples are missing."),
    click.option(
        "--centred/--corner",
        "--centered",
        "centred",
        default=None,
        help="Where the zero frequency is, in the data and the mask. Detected if left out.",
    ),
    click.option(
        "--coils/--no-coils",
        default=None,
        help="Whether a third axis, the first or the last, holds MRI coils. Detected if left out.",
    ),
    click.option(
        "--origin",
        type=click.Choice(["corner", "middle"]),
        help="The image's origin: corner for a plain fft2, middle as in MRI. Detected if left out.",
    ),
    click.option(
        "--norm",
        type=click.Choice(["ortho", "backward", "forward"]),
        default="ortho",
        show_default=True,
        help="The scaling of the transform that made the data; backward for NumPy's or MATLAB's plain fft2.",
    ),
    click.option("--real", is_flag=True, help="The image is real."),
    noise="Estimated if left out.",
    files=("input", "mask"),
)
def fourier(**options: Any) -> None:
    """Reconstruct from some Fourier samples.

    INPUT_FILE is a complex array of the image's size (k-space). Without --mask, its zeros and NaNs are the
    frequencies that were not sampled. A picture shows the magnitude; an array keeps the phase too.
    """
    _start(options)
