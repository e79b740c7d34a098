"""`recover` against basis pursuit on the demo's ECG: `python -m benchmarks.ecg`."""

from pathlib import Path

import click
import numpy as np
import torch
from tqdm import tqdm

import torchl1l2 as tl
from torchl1l2.cli._demo import ecg_problem

from ._report import output_option, publish, table
from .baselines import basis_pursuit


def compare(m: int, seed: int) -> tuple[float, float]:
    """The SNR in dB of `recover` and of basis pursuit, on one draw of the matrix."""
    problem = ecg_problem(m, seed)
    least_l1 = torch.from_numpy(basis_pursuit(problem.A.numpy(), problem.b.numpy()))
    return problem.snr(tl.recover(problem.A, problem.b).x), problem.snr(least_l1)


@click.command()
@click.option(
    "-m", "sizes", type=click.IntRange(1, 1024), multiple=True, default=(128, 256, 384), help="Measurements."
)
@click.option(
    "--trials", type=click.IntRange(min=2), default=20, show_default=True, help="Matrices for each m."
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=1000, show_default=True, help="The first trial's seed."
)
@output_option
def main(sizes: tuple[int, ...], trials: int, seed: int, output: Path | None) -> None:
    """Print the mean SNR in dB, with its standard error, as a Markdown table."""
    rows = []
    for m in sizes:
        seeds = tqdm(range(seed, seed + trials), desc=f"m = {m}", leave=False, disable=None)
        ours, theirs = np.array([compare(m, trial) for trial in seeds]).T
        means = (
            f"{snr.mean():.1f} ± {snr.std(ddof=1) / trials**0.5:.1f}" for snr in (ours, theirs, ours - theirs)
        )
        rows.append([m, *means, f"{(ours > theirs).sum()} of {trials}"])
    publish("accuracy_ecg", table(["m", "recover", "basis pursuit", "gain", "trials won"], rows), output)


if __name__ == "__main__":
    main()
