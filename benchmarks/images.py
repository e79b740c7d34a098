"""`recover` with `shape`, beside total variation: `python -m benchmarks.images`."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice
from statistics import mean, median
from typing import Any, NamedTuple
from unittest.mock import patch

import click
from torch import Tensor

import torchl1l2 as tl
from torchl1l2.analysis import exact, stages
from torchl1l2.analysis.policy import DEFAULT_POLICY, Policy

from ._measures import psnr
from ._measuring import timed
from ._pictures import (
    FURTHER_WORKLOADS,
    PHOTOGRAPHS,
    WORKLOADS,
    phantom,
    photograph,
    radial_lines,
)
from ._report import duration, table, tables_command
from .ablation import with_changes
from .baselines.imaging import total_variation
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

    def photographs(self) -> list[Tensor]:
        return [photograph(name, self.size) for name in PHOTOGRAPHS[: 1 if self.quick else None]]

    def recover(
        self, A: Any, b: Tensor, changes: dict[str, float] | None = None, **options: Any
    ) -> tl.Recovery:
        recoverer = tl.Recoverer(A, real=True, **options)
        recoverer._options = replace(
            recoverer._options, analysis_policy=replace(self.policy, **changes or {})
        )
        return recoverer(b)


def photographs(plan: Plan) -> str:
    rows, shape = [], (plan.size, plan.size)
    for name, workload in (WORKLOADS | FURTHER_WORKLOADS).items():
        runs = []
        for x in plan.photographs():
            A, b = workload.measure(x, plan.seed)
            seconds, found = timed(partial(plan.recover, A, b, shape=shape), 2)
            times, answers = zip(
                *(timed(partial(total_variation, A, b, shape, lam)) for lam in LAMS), strict=True
            )
            runs.append((psnr(found.x, x), max(psnr(each, x) for each in answers), seconds, median(times)))
        ours, theirs, *times = map(mean, zip(*runs, strict=True))
        least = min(run[0] - run[1] for run in runs)
        rows.append([name, f"{ours:.2f}", f"{theirs:.2f}", f"{least:+.2f}", *map(duration, times)])
    header = ["workload", "`recover`", "total variation", "least gain", "time", "one TV run's"]
    return table(header, rows, "Mean PSNR in dB, and mean time.")


def scaling(plan: Plan) -> str:
    rows = []
    for size in (32, 64) if plan.quick else (256, 1024):
        cells = []
        for workload in WORKLOADS.values():
            A, b = workload.measure(photograph("ascent", size), plan.seed)
            memory, (seconds, _) = peak_memory(
                partial(timed, partial(plan.recover, A, b, shape=(size, size)))
            )
            cells.append(f"{duration(seconds)}, {memory:.0f} MB")
        rows.append([f"{size} x {size}", *cells])
    return table(["pixels", *WORKLOADS], rows, "Memory is the rise in the process's resident size.")


def lines(plan: Plan) -> str:
    rows, x, shape = [], phantom(plan.size), (plan.size, plan.size)
    for count, high in [(16, None)] if plan.quick else [(10, None), (8, None), (8, 1)]:
        A, cells = radial_lines(plan.size, count), []
        for changes in PENALTIES.values():
            seconds, found = timed(partial(plan.recover, A, A(x), changes, shape=shape, bounds=(0, high)))
            cells.append(
                f"exact, {duration(seconds)}" if found.exact and (found.x - x).norm() < 1e-9 else "no"
            )
        rows.append([count, A.shape[0], "x >= 0" if high is None else "0 to 1", *cells])
    note = "In float64. Exact is an error under 1e-9."
    return table(["lines", "samples", "bounds", *PENALTIES], rows, note)


def ratio(plan: Plan) -> str:
    """The search's last iterate, which `recover` itself would discard on a photograph."""
    rows, shape = [], (plan.size, plan.size)
    options = {"transform": tl.operators.Gradient(shape), "bounds": (0, 1), "noise": 0.0}

    def last_iterate(problem: Any, T: Any, start: Any, rounds: Tensor) -> Any:
        *_, (x, _) = islice(exact.sparsest(problem, T, start.x), int(rounds))
        return start._replace(x=x, exact=~start.exact)

    for name, workload in list(WORKLOADS.items())[:2]:
        scores = []
        for x in plan.photographs():
            A, b = workload.measure(x, plan.seed)
            with patch.object(stages, "search", last_iterate):
                found = [
                    plan.recover(A, b, PENALTIES[key], effort=6, **options) for key in list(PENALTIES)[:2]
                ]
            scores.append([psnr(one.x, x) for one in (*found, plan.recover(A, b, **options))])
        rows.append([name, *(f"{mean(column):.2f}" for column in zip(*scores, strict=True))])
    header = ["workload", "anisotropic total variation", "L1/L2", "`transform=Gradient(shape)`"]
    return table(header, rows, "Mean PSNR in dB, with exact data and bounds of 0 and 1.")


@tables_command("images", {part.__name__: part for part in (photographs, scaling, lines, ratio)})
@click.option("--seed", default=9800, help="Draws the masks and the noise.")
@click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help="Change a threshold.")
@click.option("--quick", is_flag=True, help="One small image, to see that it works.")
def main(seed: int, changes: tuple[str, ...], quick: bool) -> Plan:
    return Plan(48 if quick else 256, seed, with_changes(DEFAULT_POLICY, changes), quick)


if __name__ == "__main__":
    main()
