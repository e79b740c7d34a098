"""The pretrained schedules on matrices and signals unlike the standard benchmark's.

python -m benchmarks.learned.transfer
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torchl1l2.train._module import nmse_db

import torchl1l2 as tl

from .._measuring import timed
from .._report import OUTPUT_HELP, duration, publish, table
from ._experiments import COHERENT, GAUSSIAN, configure, make_data

CASES = {
    **{f"Gaussian 250 x 500, density {d}": [f"data.density={d}"] for d in (0.2, 0.3, 0.45, 0.66, 1)},
    **{
        f"Gaussian 24 x 64, density {d}": ["data.m=24", "data.n=64", f"data.density={d}"]
        for d in (0.1, 0.5, 1)
    },
    "Gaussian 250 x 500, density 0.1, 3 decades": [*GAUSSIAN, "data.decades=3"],
    "Gaussian 512 x 2048, density 0.05": ["data.m=512", "data.n=2048", "data.density=0.05"],
    **{f"DCT 64 x 1024, F = {F}": [*COHERENT, f"data.oversampling={F}"] for F in (1, 5, 10, 20)},
    "DCT 64 x 1024, F = 5, density 1": [*COHERENT, "data.density=1"],
}
SCHEDULES = ("gaussian", "dct")
_COHERENT_MATRICES = 12


def _test_set(overrides: list[str], signals: int) -> tuple[Tensor, Tensor, Tensor]:
    data = make_data(configure([*overrides, "data.matrices=1", f"data.test_size={signals}"], quick=False))
    _, b, x = next(iter(data.test_dataloader()))
    return data.test_operator.matrix, b, x


def _row(overrides: list[str], signals: int) -> list[str]:
    """Without noise: the pseudo-inverse's total NMSE, then each schedule's with its median."""
    A, b, x = _test_set([*overrides, "data.snr_db=null"], signals)
    cells = [f"{nmse_db(b.double() @ A.double().pinverse().T, x):.2f}"]
    for name in SCHEDULES:
        estimate = tl.LearnedPPGA.pretrained(A, name)(b)
        each = 20 * ((estimate - x).norm(dim=-1) / x.norm(dim=-1)).log10()
        cells.append(f"{nmse_db(estimate, x):.2f} ({each.median():.1f})")
    return cells


def _coherent(signals: int) -> str:
    """A few failures set the total on a coherent matrix, so one matrix says little."""
    problems = [
        _test_set([*COHERENT, "data.snr_db=40", f"seed={100 + index}"], signals)
        for index in range(_COHERENT_MATRICES)
    ]
    rows = []
    for label in ("pretrained", "the same, without its exchanges"):
        estimates, seconds = [], 0.0
        for A, b, _ in problems:
            network = tl.LearnedPPGA.pretrained(A, "dct")
            network.exchanges = network.exchanges if label == "pretrained" else None
            taken, parts = timed(partial(list, map(network, b.split(128))))
            estimates.append(torch.cat(parts))
            seconds += taken
        truths = [x for *_, x in problems]
        each = torch.stack([nmse_db(*pair) for pair in zip(estimates, truths, strict=True)])
        figures = nmse_db(torch.cat(estimates), torch.cat(truths)), each.median(), each.min(), each.max()
        rows.append(
            [label, *(f"{figure:.1f}" for figure in figures), duration(seconds / len(problems) / signals)]
        )
    note = f"Total NMSE in dB, on {_COHERENT_MATRICES} matrices with {signals:,} signals each."
    return table(["", "all", "median matrix", "best", "worst", "time for a signal"], rows, note)


@torch.no_grad()
def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--signals", type=int, default=1000)
    parser.add_argument("--output", type=Path, help=OUTPUT_HELP)
    args = parser.parse_args(argv)
    rows = [[case, *_row(overrides, args.signals)] for case, overrides in CASES.items()]
    publish(
        "learned_transfer",
        table(["", "pseudo-inverse", *(f'`"{name}"`' for name in SCHEDULES)], rows),
        args.output,
    )
    publish("learned_coherent", _coherent(args.signals), args.output)


if __name__ == "__main__":
    main()
