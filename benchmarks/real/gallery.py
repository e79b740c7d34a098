"""The manual's gallery: `python -m benchmarks.real.gallery --data FOLDER`.

Each picture is of a job at seed 0: its first problem or, of the mixtures, the one with the median error.
"""

from collections.abc import Callable
from pathlib import Path

import click
import numpy as np
import pywt.data
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

import torchl1l2 as tl

from .._calls import Case, answer
from . import files, pictures
from .jobs import JOBS

_TRUTH = {"color": "0.75", "linewidth": 4}


def _first(name: str, folder: Path) -> tuple[Case, NDArray, NDArray]:
    """With the answers of `recover` and of the peer."""
    case, peer = next(JOBS[name].trials(folder, 0))
    return case, answer(case.call).x, peer().x


def _row_of(figure: Figure, panels: dict[str, NDArray]) -> None:
    for axes, (title, panel) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(panel, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()


def ecg(figure: Figure, folder: Path) -> None:
    case, ours, theirs = _first("ecg", folder)
    seconds, answers = np.arange(1024) / 360, {"recover": ours, JOBS["ecg"].peer: theirs}
    for axes, (name, x) in zip(figure.subplots(1, 2, sharey=True), answers.items(), strict=True):
        axes.plot(seconds, case.truth[0] / 200, label="recording", **_TRUTH)
        axes.plot(seconds, x[0] / 200, linewidth=0.8, label="recovered")
        axes.set(title=name, xlabel="seconds")
    figure.axes[0].set(ylabel="mV")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)


def spectra(figure: Figure, folder: Path) -> None:
    case, ours, theirs = _first("usgs", folder)
    left, right = figure.subplots(1, 2)
    errors = np.square(ours - case.truth).sum(1)
    typical = errors.argsort()[len(errors) // 2]
    present = np.flatnonzero(case.truth[typical])
    left.plot(case.call.A[:, present], linewidth=0.8)
    left.plot(case.call.b[typical], "k.", markersize=3)
    left.set(title="A mixture (dots) and its four minerals", xlabel="band", ylabel="reflectance")
    right.vlines(present, 0, case.truth[typical, present], label="true", **_TRUTH)
    for name, x, marker in (("recover", ours[typical], "o"), ("NNLS", theirs[typical], "x")):
        right.plot(np.flatnonzero(x > 0.005), x[x > 0.005], marker, markersize=4, label=name)
    right.set(title="Abundances above 0.5%", xlabel="spectrum in the library", ylim=0)
    right.legend()


def calcium(figure: Figure, folder: Path) -> None:
    case, ours, theirs = _first("calcium", folder)
    name, recording = next(iter(files.CELLS.items()))
    trace, spikes, period = files.calcium(folder / name, recording)
    busiest = np.convolve(spikes > 0, np.ones(1500), "valid").argmax()
    shown = slice(max(busiest - 50, 0), busiest + 1550)
    rows = {"dF/F": trace, "electrode": spikes, "recover": ours, "OASIS": theirs}
    for axes, (label, row) in zip(figure.subplots(4, sharex=True), rows.items(), strict=True):
        axes.plot(period * np.arange(len(case.call.b))[shown], row[shown], linewidth=0.8)
        axes.set_ylabel(label, rotation=0, ha="right", va="center")
        axes.set_yticks([])
    axes.set(xlabel="seconds")


def audio(figure: Figure, folder: Path) -> None:
    case, ours, _ = _first("declip", folder)
    loudest = np.convolve(case.truth**2, np.ones(120), "valid").argmax()
    level, shown, axes = abs(case.call.b).max(), slice(loudest, loudest + 120), figure.subplots()
    milliseconds = 1000 * np.arange(120) / files.AUDIO_RATE
    axes.plot(milliseconds, case.truth[shown], label="violin", **_TRUTH)
    axes.plot(milliseconds, case.truth[shown].clip(-level, level), "C1", linewidth=1, label="clipped")
    axes.plot(milliseconds, ours[shown], "C0", linewidth=1, label="recover")
    axes.set(xlabel="milliseconds", yticks=[])
    figure.legend(loc="outside upper center", ncols=3)


def mri(figure: Figure, folder: Path) -> None:
    trial = next(pictures.mri(folder, torch.Generator().manual_seed(0)))
    answers = {
        "fully sampled": trial.truth,
        "a third of the lines, zero-filled": trial.A.adjoint(trial.b),
        "sigpy, tuned": max((peer() for peer in trial.peers), key=trial.psnr),
        "recover": tl.recover(trial.A, trial.b, shape=trial.truth.shape).x,
    }
    _row_of(figure, {name: x.abs().view_as(trial.truth) * trial.scored for name, x in answers.items()})


def photograph(figure: Figure, folder: Path) -> None:
    """PyWavelets' `camera` in place of Set12, whose pictures are not free to show."""
    x = torch.tensor(pywt.data.camera()[60:316, 130:386] / 255, dtype=torch.float32)
    trial = pictures.blurred(x, pictures.kernels(folder)[3], 0.01, torch.Generator().manual_seed(0))
    answers = {
        "original": x,
        "shaken, with noise": trial.b,
        "total variation, tuned": max((peer() for peer in trial.peers), key=trial.psnr),
        "recover": tl.recover(trial.A, trial.b, shape=x.shape).x,
    }
    _row_of(figure, {name: found.view_as(x) for name, found in answers.items()})


PICTURES: dict[str, Callable[[Figure, Path], None]] = {
    draw.__name__: draw for draw in (ecg, spectra, calcium, audio, mri, photograph)
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(PICTURES)))
@click.option(
    "--data", required=True, type=click.Path(file_okay=False, path_type=Path), help="The public files."
)
@click.option("--output", default="docs/images", show_default=True, type=click.Path(path_type=Path))
def main(names: tuple[str, ...], data: Path, output: Path) -> None:
    """Draw the named pictures, or all of them."""
    files.require(data, list(files.SOURCES))
    for name in names or PICTURES:
        figure = Figure(figsize=(11, 3), layout="constrained")
        PICTURES[name](figure, data)
        figure.savefig(output / f"gallery_{name}.png", dpi=90)


if __name__ == "__main__":
    main()
