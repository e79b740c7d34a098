"""The `torchl1l2` command. Each subcommand imports its work only when it runs, so that --help is quick."""

from pathlib import Path
from typing import Any

import click

from .._version import __version__
from ..common.memory import memory_failure
from ._options import BAD_INPUT, FAILED, INPUT, INTERRUPTED, OUTPUT, UNCONVERGED, text_option
from ._request import Request
from .image import image

__all__ = ["main"]

_FOR_MORE_MEMORY = "close other programs, or use a machine with more"
_FOR_LESS_MEMORY = {
    "recover": "split B_FILE into smaller batches, store A as a sparse matrix or in single precision, "
    "or use a --device or a machine with more",
    "image": "crop or shrink the image, or use a --device or a machine with more",
}


class _Commands(click.Group):
    """Turns the errors that a user can mend into one line and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as error:
            if failure := memory_failure(error):
                remedy = _FOR_LESS_MEMORY.get(ctx.invoked_subcommand or "", _FOR_MORE_MEMORY)
                message, code = f"Error: {failure}; {remedy}", FAILED
            elif isinstance(error, (ValueError, OSError)):
                message, code = f"Error: {error}", BAD_INPUT if isinstance(error, ValueError) else FAILED
            else:
                raise
        except KeyboardInterrupt:
            message, code = "\nInterrupted.", INTERRUPTED
        click.echo(message, err=True)
        ctx.exit(code)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="torchl1l2", message="%(prog)s %(version)s")
def main() -> None:
    """Recover sparse signals and images from few measurements, or train a network to do so."""


main.add_command(image)


@main.command()
@click.argument("a_file", type=INPUT)
@click.argument("b_file", type=INPUT)
@click.option("-o", "--output", type=OUTPUT, required=True, help="Where x goes: .npy, .mat, .csv or .cfl.")
@click.option(
    "--noise",
    type=click.FloatRange(min=0),
    metavar="SIGMA",
    help="The noise's standard deviation per measurement; 0 for exact data. Estimated if left out.",
)
@click.option(
    "--noise-model",
    metavar="KIND",
    help="Impose white, baseline, outliers, correlated, poisson or proportional noise. Found if left out.",
)
@click.option("--nonnegative", is_flag=True, help="The signal has no negative entries.")
@click.option(
    "--bounds", type=float, nargs=2, metavar="LOW HIGH", help="Fit x inside these; either may be inf."
)
@click.option("--total", type=float, metavar="SUM", help="What the entries of each x add up to.")
@click.option(
    "--free",
    type=click.IntRange(min=1),
    multiple=True,
    metavar="COLUMN",
    help="A column of A that is always in, with no penalty or bound. Counted from 1; may be repeated.",
)
@click.option("--real", is_flag=True, help="The signal is real although A or b is complex.")
@click.option("--intercept", is_flag=True, help="Fit b = A x + c, with a free offset c for each problem.")
@click.option(
    "--row-weights",
    type=INPUT,
    help="Each measurement's weight: 1 / sigma, or 0 if it is missing. One vector, or shaped like B_FILE.",
)
@click.option("--skip-missing", is_flag=True, help="The NaN and empty cells of B_FILE are missing.")
@click.option(
    "--clipped",
    type=float,
    nargs=2,
    metavar="LOW HIGH",
    help="The limits at which the measurements saturate.",
)
@click.option("--robust", is_flag=True, help="Find wild measurements, and leave them out.")
@click.option("--joint", is_flag=True, help="The problems of B_FILE share one support.")
@click.option(
    "--groups",
    type=INPUT,
    help="An integer label for each entry of x. Entries with one label are zero or non-zero together.",
)
@click.option(
    "--max-nonzeros", type=click.IntRange(min=1), metavar="K", help="Use at most K entries, or K groups."
)
@click.option("--uncertainty", is_flag=True, help="Also find how sure each entry of x is.")
@click.option("--effort", type=click.IntRange(min=0), metavar="ROUNDS", help="How long to search.")
@click.option(
    "--model", metavar="PATH|NAME", help="Use a trained network: a file, a run's folder, or gaussian or dct."
)
@click.option("--device", default="cpu", show_default=True, help="A torch device, such as cuda.")
@click.option("--plot", type=OUTPUT, help="Also draw x, the fit and the residual: .png, .pdf or .svg.")
@click.option("--intercept-output", type=OUTPUT, help="Also save the offsets: .npy, .mat or .csv.")
@click.option("--outliers-output", type=OUTPUT, help="Also save which measurements were wild, likewise.")
@click.option("--std-output", type=OUTPUT, help="Also save each entry's standard deviation, likewise.")
@click.option(
    "--inclusion-output", type=OUTPUT, help="Also save its probability of being non-zero, likewise."
)
@click.option("--a-name", metavar="NAME", help="Which array or sheet of A_FILE to take.")
@click.option("--b-name", metavar="NAME", help="Which array, sheet or column of B_FILE to take.")
@click.option("--row-weights-name", metavar="NAME", help="The same for the --row-weights file.")
@click.option("--groups-name", metavar="NAME", help="The same for the --groups file.")
@click.option(
    "--batch",
    type=click.Choice(["rows", "columns"]),
    help="Whether each row or each column of B_FILE is one problem. Needed only if it is square.",
)
@text_option("--a-text", "A_FILE")
@text_option("--b-text", "B_FILE")
@text_option("--row-weights-text", "file of weights")
@text_option("--groups-text", "file of labels")
@click.option("-q", "--quiet", is_flag=True, help="Show neither progress nor the summary.")
@click.pass_context
def recover(ctx: click.Context, **options: Any) -> None:
    """Find the sparse x with A x = b, up to noise.

    A_FILE holds the m x n matrix. B_FILE holds m measurements, or a batch of them. Either may be .npy, .npz,
    .mat, .pt, .cfl, .h5, .xlsx, Matrix Market or delimited text, which may be compressed.

    Exit codes: 0 done, 1 failed, 2 bad input, 3 written but some problems did not converge, 130 interrupted.
    """
    from ._recover import run

    if not run(Request(**options)):
        ctx.exit(UNCONVERGED)


@main.command()
@click.option(
    "-o",
    "--output",
    "--plot",
    type=OUTPUT,
    default="demo.png",
    show_default=True,
    help="Where the plot goes.",
)
@click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, show_default=True, help="Draws the matrix."
)
def demo(output: Path, seed: int) -> None:
    """Recover a real ECG from a quarter of its samples."""
    from ..io.write import PLOT_FORMATS, check_output

    check_output(output, "--output", PLOT_FORMATS)
    from ._demo import run

    run(output, seed)


class _PassThrough(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.args = list(args)
        return ctx.args


@main.command(cls=_PassThrough)
@click.pass_context
def train(ctx: click.Context) -> None:
    """Train an unrolled network; takes Hydra overrides."""
    from importlib import import_module

    # By name, because the checkout keeps this package in train/, where type checkers do not look for it.
    import_module("torchl1l2.train").main(ctx.args)
