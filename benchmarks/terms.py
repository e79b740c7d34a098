"""`recover` with `max_nonzeros=k` beside SPAMS's OMP and abess: `python -m benchmarks.terms`.

All three are given k and nothing else. Times are CPU times on one thread.
"""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

import click
import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import torchl1l2 as tl

from . import _signals
from ._measuring import on_threads, timed
from ._pictures import PHOTOGRAPHS
from ._report import duration, output_option, publish, table

Workload = Callable[[int, int], tuple[Tensor, Tensor]]  # A and b, from a number of signals and a seed


def spams_omp(A: Tensor, b: Tensor, k: int) -> Callable[[], Any]:
    """A must have unit columns. The inputs are laid out before the timing."""
    import spams

    signals, dictionary = np.asfortranarray(b.numpy().T), np.asfortranarray(A.numpy())
    return partial(spams.omp, signals, dictionary, L=k, numThreads=1)


def abess_fit(A: Tensor, b: Tensor, k: int) -> Callable[[], Any]:
    from abess import LinearRegression

    return partial(LinearRegression(support_size=k, fit_intercept=False).fit, A.numpy(), b.numpy())


def patches(has_mean: bool, count: int, seed: int) -> tuple[Tensor, Tensor]:
    photograph = PHOTOGRAPHS[seed % len(PHOTOGRAPHS)]
    A, noisy, clean = _signals.patches(photograph, count, seed)
    return A, clean + 128 if has_mean else noisy


def gaussian(sparsity: int, count: int, seed: int) -> tuple[Tensor, Tensor]:
    A, b, _ = tl.problems.gaussian(64, 256, sparsity, noise=0.01 if sparsity else 1, batch=count, seed=seed)
    return A, b


def monomials(points: np.ndarray, degree: int) -> Tensor:
    variables = range(points.shape[1])
    factors = (itertools.combinations_with_replacement(variables, order) for order in range(degree + 1))
    return torch.from_numpy(np.stack([points[:, some].prod(1) for some in itertools.chain(*factors)], 1))


def polynomial(
    samples: int, variables: int, degree: int, low: float, k: int, count: int, seed: int
) -> tuple[Tensor, Tensor]:
    """k random monomials of variables between `low` and `low + 2`, with 1% noise."""
    random = np.random.default_rng(seed)
    A = monomials(random.uniform(low, low + 2, (samples, variables)), degree)
    clean = tl.problems.sparse_signals(A.shape[1], k, decades=0.5, batch=count, seed=seed) @ A.T
    return A, clean + 0.01 * clean.std(-1, keepdim=True) * torch.from_numpy(random.normal(size=clean.shape))


def lorenz(count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The second equation, which has three terms, with 1% noise."""

    def velocity(time: float, state: np.ndarray) -> list[Any]:
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    random = np.random.default_rng(seed)
    states = solve_ivp(velocity, (0, 10), random.normal([-8, 8, 27]), t_eval=np.linspace(0, 10, 1000)).y
    clean = velocity(0, states)[1]
    return monomials(states.T, 5), torch.from_numpy(random.normal(clean, 0.01 * clean.std(), (count, 1000)))


# Each with its k, and whether it comes in batches
WORKLOADS: list[tuple[str, Workload, int, bool]] = [
    *(("noisy patches less their means", partial(patches, False), k, True) for k in (4, 8, 16)),
    *(("clean patches on a grey level", partial(patches, True), k, True) for k in (4, 16)),
    *(("Gaussian, sparse signals", partial(gaussian, k), k, True) for k in (8, 16)),
    *(("Gaussian, dense signals", partial(gaussian, 0), k, True) for k in (8, 16)),
    ("degree 3 in 3 variables, 300 samples", partial(polynomial, 300, 3, 3, -1, 4), 4, False),
    ("degree 4 in 4 positive variables, 1,000 samples", partial(polynomial, 1000, 4, 4, 0, 8), 8, False),
    ("degree 5 in 6 variables, 1,000 samples", partial(polynomial, 1000, 6, 5, -1, 10), 10, False),
    ("Lorenz, degree 5, 1,000 samples", lorenz, 3, False),
]


def single(workload: Workload, k: int, seed: int) -> tuple[float, ...]:
    """The three residuals, and the times of `recover` and abess. All get unit columns, which OMP needs."""
    A, b = workload(1, seed)
    A = A / A.norm(dim=0)
    ours, found = timed(partial(tl.recover, A, b[0], max_nonzeros=k), 3)
    theirs, model = timed(abess_fit(A, b[0], k), 3)
    fits = found.x, torch.from_numpy(spams_omp(A, b, k)().toarray()[:, 0]), torch.from_numpy(model.coef_)
    return *(float((A @ x - b).norm()) for x in fits), ours, theirs


def batch(workload: Workload, k: int, count: int, seed: int) -> float:
    """The time over OMP's."""
    A, b = workload(count, seed)
    return timed(partial(tl.recover, A, b, max_nonzeros=k), 2)[0] / timed(spams_omp(A, b, k), 2)[0]


def terms(seeds: range, count: int) -> str:
    rows = []
    for name, workload, k, is_batched in WORKLOADS:
        *residuals, ours, theirs = zip(*(single(workload, k, seed) for seed in seeds), strict=True)
        ratios = (f"{mean(residuals[0]) / mean(peer):.3f}" for peer in residuals[1:])
        batched = (
            f"**{median(batch(workload, k, count, seed) for seed in seeds[:3]):.1f}x**" if is_batched else ""
        )
        rows.append([name, k, *ratios, duration(median(ours)), duration(median(theirs)), batched])
    header = [
        "workload",
        "k",
        "residual over OMP's",
        "over abess's",
        "recover",
        "abess",
        "batch time over OMP's",
    ]
    note = (
        f"Ratios of mean residuals and median times for {len(seeds)} single problems; then the median of "
        f"up to three batches of {count:,}. Patches are 8 x 8, on an overcomplete DCT. Dictionaries are "
        "64 x 256."
    )
    return table(header, rows, note)


@click.command()
@click.option("--trials", type=click.IntRange(min=1), default=50, show_default=True, help="Seeds a row.")
@click.option("--seed", default=7000, show_default=True, help="The first trial's seed.")
@click.option("--quick", is_flag=True, help="One run of small batches, to see that it works.")
@output_option
def main(trials: int, seed: int, quick: bool, output: Path | None) -> None:
    """Measure fits of k terms. Run nothing else meanwhile."""
    with on_threads():
        seeds, count = (range(seed, seed + 1), 50) if quick else (range(seed, seed + trials), 4000)
        publish("terms", terms(seeds, count), output)


if __name__ == "__main__":
    main()
