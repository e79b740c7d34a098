"""How well `uncertainty=True` is calibrated: `python -m benchmarks.uncertainty`."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

import torchl1l2 as tl

from ._measuring import on_threads, timed
from ._report import duration, output_option, publish, table

_BINS = (0, 0.1, 0.5, 0.9, 1)


class Workload(NamedTuple):
    matrix: Callable[[Generator], NDArray]
    values: Callable[[Generator, tuple[int, int]], NDArray]
    nonzeros: int
    noise: float
    options: dict[str, Any]


def _gaussian(random: Generator) -> NDArray:
    return random.normal(scale=0.1, size=(100, 256))


def _blur(random: Generator) -> NDArray:
    return np.exp(-((np.arange(200)[:, None] - np.arange(200)) ** 2) / 8)


def _positive(random: Generator, shape: tuple[int, int]) -> NDArray:
    return random.uniform(1, 2, shape)


def _strong(random: Generator, shape: tuple[int, int]) -> NDArray:
    return _positive(random, shape) * random.choice([-1, 1], shape)


def _normal(random: Generator, shape: tuple[int, int]) -> NDArray:
    return random.normal(size=shape)


WORKLOADS = {
    "100 x 256, sizes 1 to 2, noise 0.02": Workload(_gaussian, _strong, 8, 0.02, {}),
    "the same, noise 0.25": Workload(_gaussian, _strong, 8, 0.25, {}),
    "100 x 256, normal values, noise 0.02": Workload(_gaussian, _normal, 8, 0.02, {}),
    "the same, noise 0.1": Workload(_gaussian, _normal, 8, 0.1, {}),
    "a blur, sizes 1 to 2, noise 0.2": Workload(_blur, _strong, 6, 0.2, {}),
    "the same, non-negative": Workload(_blur, _positive, 6, 0.2, {"nonnegative": True}),
}


def calibration(trials: int, seed: int) -> str:
    rows = []
    for name, (matrix, values, nonzeros, noise, options) in WORKLOADS.items():
        random = np.random.default_rng(seed)
        A = matrix(random)
        is_used = random.random((trials, A.shape[1])).argsort(1) < nonzeros
        x = values(random, is_used.shape) * is_used
        b = random.normal(x @ A.T, noise)
        tl.recover(A, b[:1], uncertainty=True, **options)  # loads the kernels
        total, found = timed(partial(tl.recover, A, b, uncertainty=True, **options))
        seconds, chance = total / trials, np.asarray(found.inclusion)
        is_covered = abs(found.x.numpy() - x) <= 2 * np.asarray(found.std)
        bins = ((low < chance) & (chance <= high) for low, high in pairwise(_BINS))
        counts = (f"{chance[within].sum():.0f} / {is_used[within].sum()}" for within in bins)
        shares = (f"{is_covered[among].mean():.1%}" for among in (chance > 0.5, is_used))
        rows.append([name, *shares, *counts, duration(seconds)])
    header = ["signals", "covered, of those found", "covered, of the true"]
    header += [f"{low} to {high}" for low, high in pairwise(_BINS)] + ["time"]
    note = (
        f"{trials} signals a row, with 8 non-zeros, or 6 under the blur. An entry is covered if its true "
        "value is within two standard deviations, and found if its `inclusion` is above a half. The next "
        "four columns sort all entries by `inclusion`, and give how many were expected to be non-zero, and "
        "how many were. The time is that of the whole call, for each signal."
    )
    return table(header, rows, note)


@click.command()
@click.option("--trials", type=click.IntRange(min=1), default=200, show_default=True, help="Signals a row.")
@click.option("--seed", default=1000, show_default=True)
@output_option
def main(trials: int, seed: int, output: Path | None) -> None:
    """Run nothing else meanwhile."""
    with on_threads():
        publish("uncertainty", calibration(trials, seed), output)


if __name__ == "__main__":
    main()
