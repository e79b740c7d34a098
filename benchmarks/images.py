"""`recover` with `shape`, beside total variation and wavelets: `python -m benchmarks.images`."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from statistics import mean, median
from typing import Any, NamedTuple
from unittest.mock import patch

import click
import pywt.data
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchl1l2 as tl
from torchl1l2.analysis import exact, stages
from torchl1l2.analysis.policy import DEFAULT_POLICY, Policy
from torchl1l2.cli._demo import ecg_problem

from ._pictures import (
    FURTHER_WORKLOADS,
    PHOTOGRAPHS,
    WORKLOADS,
    Workload,
    phantom,
    photograph,
    psnr,
    radial_lines,
)
from ._report import duration, output_option, publish, table
from .ablation import with_changes
from .baselines import basis_pursuit
from .baselines.imaging import sigpy_wavelets, total_variation
from .speed.measure import peak_memory

LAMS = [0.2 / 2 ** (step / 1.5) for step in range(16)]
# Penalties on the gradient, as changes to the search. The ratio needs shorter steps to stay stable.
PENALTIES: dict[str, dict[str, float]] = {
    "total variation": {"edge_knee": math.inf, "damping": 0.0},
    "L1/L2": {"edge_knee": math.inf, "damping": 1.0, "edge_threshold": 0.15},
    "**reweighted L1**, the default": {},
}


class Plan(NamedTuple):
    size: int
    seed: int
    policy: Policy
    quick: bool

    def recover(
        self, A: Any, b: Tensor, changes: dict[str, float] | None = None, **options: Any
    ) -> tl.Recovery:
        recoverer = tl.Recoverer(A, real=True, **options)
        recoverer._options = replace(
            recoverer._options, analysis_policy=replace(self.policy, **changes or {})
        )
        return recoverer(b)


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = call(*arguments, **options)
    return time.process_time() - start, result


def _beside_peers(plan: Plan, workloads: dict[str, Workload]) -> str:
    rows, gains, shape = [], [], (plan.size, plan.size)
    for name, workload in workloads.items():
        for picture in PHOTOGRAPHS[: 1 if plan.quick else None]:
            x = photograph(picture, plan.size)
            A, b = workload.measure(x, plan.seed)
            ours = [timed(plan.recover, A, b, shape=shape) for _ in range(3)]
            theirs = [timed(total_variation, A, b, shape, lam) for lam in LAMS]
            score, best = psnr(ours[0][1].x, x), max(psnr(found, x) for _, found in theirs)
            wavelets = "not installed"
            if find_spec("sigpy"):
                wavelets = f"{max(psnr(found, x) for found in sigpy_wavelets(A, b, shape, LAMS)):.2f}"
            seconds, peer = (median(run[0] for run in runs) for runs in (ours, theirs))
            gains.append(score - best)
            scores = f"**{score:.2f}**", f"{best:.2f}", f"{gains[-1]:+.2f}", wavelets
            rows.append([name, picture, *scores, duration(seconds), f"{seconds / peer:.1f}x"])
    header = [
        "workload",
        "image",
        "`recover`",
        "total variation",
        "gain",
        "sigpy",
        "time",
        "over one TV run's",
    ]
    return table(
        header, rows, f"PSNR in dB. The mean gain is {mean(gains):.2f} dB, and the least {min(gains):.2f}."
    )


def photographs(plan: Plan) -> str:
    return _beside_peers(plan, WORKLOADS)


def further(plan: Plan) -> str:
    return _beside_peers(plan, FURTHER_WORKLOADS)


def scaling(plan: Plan) -> str:
    rows = []
    for size in (32, 64) if plan.quick else (256, 512, 1024, 2048):
        cells = []
        for workload in WORKLOADS.values():
            A, b = workload.measure(photograph("ascent", size), plan.seed)
            memory, (seconds, _) = peak_memory(
                lambda A=A, b=b, size=size: timed(plan.recover, A, b, shape=(size, size))
            )
            cells.append(f"{duration(seconds)}, {1e6 * seconds / size**2:.1f} µs a pixel, {memory:.0f} MB")
        rows.append([f"{size} x {size}", *cells])
    return table(["pixels", *WORKLOADS], rows, "Memory is the rise in the process's resident size.")


def lines(plan: Plan) -> str:
    rows, x = [], phantom(plan.size)
    masks = [(16, False)] if plan.quick else [(10, False), (8, False), (7, True), (7, False)]
    for count, thick in masks:
        A = radial_lines(plan.size, count, thick)
        for high in (None, 1) if count in (16, 8, 7) else (None,):
            cells = []
            for changes in PENALTIES.values():
                seconds, found = timed(
                    plan.recover, A, A(x), changes, shape=(plan.size,) * 2, bounds=(0, high)
                )
                cells.append(
                    f"exact, {duration(seconds)}" if found.exact and (found.x - x).norm() < 1e-9 else "no"
                )
            rows.append(
                [f"{count}{', thick' * thick}", A.shape[0], "x >= 0" if high is None else "0 to 1", *cells]
            )
    return table(
        ["lines", "samples", "bounds", *PENALTIES], rows, "In float64. Exact is an error under 1e-9."
    )


def ratio(plan: Plan) -> str:
    """The search's last iterate, which `recover` itself would discard on a photograph."""
    rows, shape = [], (plan.size, plan.size)

    def last_iterate(problem: Any, T: Any, start: Any, rounds: Tensor) -> Any:
        *_, (x, _) = islice(exact.sparsest(problem, T, start.x), int(rounds))
        return start._replace(x=x, exact=~start.exact)

    for name, workload in list(WORKLOADS.items())[:2]:
        for picture in PHOTOGRAPHS[: 1 if plan.quick else None]:
            x = photograph(picture, plan.size)
            (A, b), options = workload.measure(x, plan.seed), {"shape": shape, "bounds": (0, 1), "noise": 0.0}
            with patch.object(stages, "search", last_iterate):
                found = [
                    plan.recover(A, b, PENALTIES[key], effort=6, **options) for key in list(PENALTIES)[:2]
                ]
            found.append(plan.recover(A, b, transform=tl.operators.Gradient(shape), **options))
            rows.append([name, picture, *(f"{psnr(one.x, x):.2f}" for one in found)])
    header = ["workload", "image", "anisotropic total variation", "L1/L2", "`transform=Gradient(shape)`"]
    return table(header, rows, "PSNR in dB, with exact data and bounds of 0 and 1.")


def ecg(plan: Plan) -> str:
    rows, signal = [], torch.tensor(pywt.data.ecg(), dtype=torch.float64)
    for m in (256,) if plan.quick else (128, 256, 384):
        scores = []
        for seed in range(plan.seed, plan.seed + (1 if plan.quick else 8)):
            problem = ecg_problem(m, seed)
            x = plan.recover(problem.A @ problem.synthesis.T, problem.b, shape=len(signal)).x
            in_basis = tl.recover(problem.A, problem.b).x
            least_l1 = torch.from_numpy(basis_pursuit(problem.A.numpy(), problem.b.numpy()))
            scores.append([problem.snr(found) for found in (x @ problem.synthesis, in_basis, least_l1)])
        ours, *others = zip(*scores, strict=True)
        rows.append(
            [m, f"**{mean(ours):.1f}** (at least {min(ours):.1f})", *(f"{mean(snr):.1f}" for snr in others)]
        )
    header = ["m", "given `shape`", "in a db4 basis", "basis pursuit, in that basis"]
    return table(header, rows, "Mean SNR in dB, over 8 Gaussian matrices.")


PARTS = {part.__name__: part for part in (photographs, further, scaling, lines, ratio, ecg)}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--seed", default=9800, show_default=True, help="Draws the masks and the noise.")
@click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help="Change a threshold.")
@click.option("--quick", is_flag=True, help="One small image, to see that it works.")
@output_option
def main(
    parts: tuple[str, ...], seed: int, changes: tuple[str, ...], quick: bool, output: Path | None
) -> None:
    """Measure the named PARTS, or all of them."""
    plan = Plan(48 if quick else 256, seed, with_changes(DEFAULT_POLICY, changes), quick)
    torch.set_num_threads(1)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # sigpy's, and those on the search's raw iterates
        for name in parts or PARTS:
            publish(f"images_{name}", PARTS[name](plan), output)


if __name__ == "__main__":
    main()
