"""Offsets, gaps, outliers and shared supports, beside peers: `python -m benchmarks.measurements`.

`recover` gets the option that describes the data, and is told neither the noise nor the count. Times are CPU
times on one thread.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from statistics import mean
from typing import Any

import click
import numpy as np

import torchl1l2 as tl

from . import _arrivals
from . import _measured_problems as problems
from ._arrivals import Scene
from ._measured_problems import Trial
from ._measuring import timed
from ._report import duration, table, tables_command
from .baselines.music import music, smoothed_music

Workload = Callable[[np.random.Generator], Trial]

ROWS: dict[str, Workload] = {
    "an offset of 3": partial(problems.offset, level=3),
    "non-negative spikes on a baseline of -3": partial(problems.offset, level=-3, nonnegative=True),
    "20% missing, differently in each of 8 problems": partial(problems.missing, share=0.2, count=8),
    "half the rows 100x noisier": partial(problems.uneven_noise, ratio=100),
    "4% outliers": partial(problems.outliers, count=4),
    "10% outliers": partial(problems.outliers, count=10),
    "no outliers": partial(problems.outliers, count=0),
}
GROUPS: dict[str, Workload] = {
    "8 channels, 12 shared columns, 24 x 100": partial(problems.shared, m=24, n=100, count=12, channels=8),
    "6 channels, 13 shared columns, 26 x 110": partial(problems.shared, m=26, n=110, count=13, channels=6),
    "10 groups of 5, 90 x 230": partial(problems.shared, m=90, n=230, count=10, size=5),
}
SCENES = {
    "close, uncorrelated": Scene(separation=3, snapshots=50, snr=5),
    "close, coherent": Scene(separation=4, snapshots=50, snr=10, is_coherent=True),
    "few snapshots": Scene(separation=4, snapshots=4, snr=10),
    "low SNR": Scene(separation=5, snapshots=50, snr=-5),
    "far apart, high SNR": Scene(separation=15, snapshots=50, snr=30),
}
_HEADER = ["workload", "method", "error", "median error", "time"]


def compare(workloads: Mapping[str, Workload], seeds: range, with_flags: bool) -> Iterator[list[str]]:
    """One row for each method on each workload."""
    for workload, draw in workloads.items():
        trials = [draw(np.random.default_rng(seed)) for seed in seeds]
        best = np.array([np.linalg.norm(trial.best - trial.x) for trial in trials])
        errors = {}
        for name, warm_up in trials[0].methods.items():
            warm_up()
            times, answers = zip(*(timed(trial.methods[name]) for trial in trials), strict=True)
            errors[name] = np.array([*map(_error, trials, answers)])
            ratios = errors[name].mean() / best.mean(), np.median(errors[name] / best)
            cells = [name, *(f"{ratio:.2f}x" for ratio in ratios), duration(mean(times))]
            remark = ""
            if name == "recover":
                cells, remark = [f"**{cell}**" for cell in cells], _flags(trials, answers)
            elif name.startswith("recover"):
                remark = f"`robust` has {errors['recover'].mean() / errors[name].mean():.3f}x this error"
            yield [workload * (name == "recover"), *cells, *[remark] * with_flags]


def _error(trial: Trial, answer: Any) -> float:
    return float(np.linalg.norm((answer.x.numpy() if isinstance(answer, tl.Recovery) else answer) - trial.x))


def _flags(trials: list[Trial], answers: tuple[Any, ...]) -> str:
    if trials[0].outliers is None:
        return ""
    is_wild = np.array([trial.outliers for trial in trials])
    is_flagged = np.array([answer.outliers.numpy() for answer in answers])
    false_flags = f"{is_flagged[~is_wild].sum()} of {(~is_wild).sum():,} good rows flagged"
    return f"{is_flagged[is_wild].mean():.1%} flagged; {false_flags}" if is_wild.any() else false_flags


def _note(seeds: range) -> str:
    return (
        f"{len(seeds)} trials a row, each with a new Gaussian matrix of unit columns, standard normal "
        f"non-zeros and noise {problems.NOISE}. The error is the mean of `||x - truth||` over that of least "
        "squares on the true support; the median is of the trials' ratios. Times are means. Every lasso's "
        "lam is cross-validated on 5 folds."
    )


def rows(seeds: range) -> str:
    note = (
        f"{_note(seeds)} A is {problems.ROWS} x {problems.COLUMNS}, with {problems.NON_ZEROS} non-zeros. The "
        "least-squares fit has the true weights, the good rows and any intercept. Outliers are 10 to 1000 "
        "times the noise, log-uniformly. The Huber and least-absolute-deviation (LAD) lassos are scored by "
        "absolute error."
    )
    return table([*_HEADER, "outliers"], compare(ROWS, seeds, with_flags=True), note)


def groups(seeds: range) -> str:
    return table(_HEADER, compare(GROUPS, seeds, with_flags=False), _note(seeds))


def arrival(seeds: range) -> str:
    coarse, fine = np.linspace(-89, 89, 179), np.linspace(-89, 89, 1781)
    A, scanned = _arrivals.steering(coarse), _arrivals.steering(fine)
    methods: dict[str, tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]] = {
        "recover": (coarse, lambda b: tl.recover(A, b, joint=True).x.abs().square().mean(0).numpy()),
        "MUSIC": (fine, partial(music, scanned, sources=2)),
        "MUSIC, smoothed": (fine, partial(smoothed_music, scanned, sources=2)),
    }
    lines = []
    for name, scene in SCENES.items():
        angles, snapshots = zip(*map(scene.draw, seeds), strict=True)
        cells = [name, f"{scene.separation}°", scene.snapshots, f"{scene.snr} dB"]
        for grid, spectrum_of in methods.values():
            spectrum_of(snapshots[0])  # warms up
            times, spectra = zip(*(timed(partial(spectrum_of, b)) for b in snapshots), strict=True)
            resolved = [
                _arrivals.is_resolved(one, grid, true) for one, true in zip(spectra, angles, strict=True)
            ]
            cells.append(f"{np.mean(resolved):.0%}, {duration(mean(times))}")
        lines.append(cells)
    note = (
        f"The share of {len(seeds)} trials resolved, and the mean time. Two sources of equal power, at "
        f"random angles, reach {_arrivals.SENSORS} sensors half a wavelength apart; the SNR is one source's "
        "at one sensor. They are resolved if each of the spectrum's two highest peaks is within half their "
        "separation of a source of its own. `recover` has a grid of 1°. MUSIC has one of 0.1°, and is told "
        "the number of sources. Smoothing is forward-backward, over subarrays of two thirds of the "
        "sensors."
    )
    header = ["sources", "separation", "snapshots", "SNR", *methods]
    return table(header, lines, note)


@tables_command("measurements", {part.__name__: part for part in (rows, groups, arrival)})
@click.option("--trials", type=click.IntRange(min=1), default=50, help="Seeds a row.")
@click.option("--seed", default=1000, help="The first trial's seed.")
def main(trials: int, seed: int) -> range:
    return range(seed, seed + trials)


if __name__ == "__main__":
    main()
