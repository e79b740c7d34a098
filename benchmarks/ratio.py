"""What the L1/L2 ratio gains over the lasso, and what its ball saves: `python -m benchmarks.ratio`."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click
import torch
from scipy.signal import lfilter
from torch import Tensor
from tqdm import tqdm

import torchl1l2 as tl
from torchl1l2.problems import Problem

from ._measuring import on_threads
from ._report import output_option, publish, table
from .paper.settings import SUCCESS

MODELS = {"lasso": {"damping": 0}, "no ball": {"radius": math.inf}, "default": {}}
_NOISY_LAMS, _EXACT_LAMS = (0.1, 0.004), (1e-4, 1e-6)  # shares of max |A^T b|
_SIGNALS = 10  # for each matrix


def regression(seed: int) -> Problem:
    """60 samples of 200 regressors whose neighbours have a correlation of 0.95, in noise of size 1."""
    generator = torch.Generator().manual_seed(seed)
    draws = torch.randn(60, 200 + _SIGNALS, generator=generator, dtype=torch.float64)
    A = torch.from_numpy(lfilter([math.sqrt(1 - 0.95**2)], [1, -0.95], draws[:, :200].numpy()))
    x = tl.problems.sparse_signals(200, 10, decades=0.3, batch=_SIGNALS, seed=generator)
    return Problem(A, x @ A.T + draws[:, 200:].T, x)


class Kind(NamedTuple):
    pose: Callable[..., Problem]
    lams: tuple[float, ...]


def _cosines(oversampling: int, decades: float, sparsity: int) -> Kind:
    pose = partial(
        tl.problems.dct, 64, 1024, sparsity, oversampling=oversampling, decades=decades, batch=_SIGNALS
    )
    return Kind(pose, _EXACT_LAMS)


KINDS = {
    "sparse, noisy": Kind(
        partial(tl.problems.gaussian, 100, 256, 10, noise=0.01, batch=_SIGNALS), _NOISY_LAMS
    ),
    "dense, noisy": Kind(
        partial(tl.problems.gaussian, 100, 256, 70, noise=0.05, batch=_SIGNALS), _NOISY_LAMS
    ),
    "no zeros, noisy": Kind(
        partial(tl.problems.gaussian, 100, 90, 90, noise=0.3, batch=_SIGNALS), _NOISY_LAMS
    ),
    "correlated, noisy": Kind(regression, _NOISY_LAMS),
    "exact, F = 5, D = 3": _cosines(5, 3, 15),
    "exact, F = 5, D = 0.5": _cosines(5, 0.5, 12),
    "exact, F = 15, D = 3": _cosines(15, 3, 12),
    "exact, F = 15, D = 1": _cosines(15, 1, 8),
}


def errors(problem: Problem, share: float) -> Tensor:
    """Relative, with a row for each of the `MODELS`."""
    A, b, x = problem
    lam = share * (b @ A).abs().amax(-1)
    found = torch.stack([tl.solve(A, b, lam, **options).x for options in MODELS.values()])
    return (found - x).norm(dim=-1) / x.norm(dim=-1)


def ratio_table(seeds: range) -> str:
    rows, worst, successes = [], 0.0, torch.zeros(len(MODELS))
    for name, kind in tqdm(KINDS.items(), disable=None):
        problems = [kind.pose(seed=seed) for seed in seeds]
        for share in kind.lams:
            found = torch.cat([errors(problem, share) for problem in problems], -1)
            means, recovered = found.mean(-1), (found <= SUCCESS).sum(-1)
            worst, successes = max(worst, float(means[2] / means[0])), successes + recovered
            shares = ", ".join(f"{count / found.shape[-1]:.0%}" for count in recovered)
            cells = [f"{value:.3g}" for value in means]
            rows.append(
                [name, f"{share:g}", *cells, f"{means[2] / means[0]:.2f}", shares if recovered.any() else ""]
            )
    note = (
        f"{len(seeds) * _SIGNALS} signals a row. The default's error is at most {worst:.2f}x the lasso's. "
        f"In all, it recovers {successes[2]:.0f} signals, the model with no ball {successes[1]:.0f}, "
        f"and the lasso {successes[0]:.0f}."
    )
    header = ["problem", "`lam` / max `A^T b`", *MODELS, "default / lasso", "recovered, in that order"]
    return table(header, rows, note)


@click.command()
@click.option("--matrices", type=click.IntRange(min=1), default=20, show_default=True, help="For each row.")
@click.option("--seed", default=11000, show_default=True, help="The first matrix's seed.")
@output_option
def main(matrices: int, seed: int, output: Path | None) -> None:
    """Measure `solve` as the lasso, with no ball, and by default."""
    with on_threads():
        publish("ratio", ratio_table(range(seed, seed + matrices)), output)


if __name__ == "__main__":
    main()
