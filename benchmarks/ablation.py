"""What each stage of `recover` adds in accuracy and costs in time: `python -m benchmarks.ablation`."""

import ast
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import click
import torch
from torch import Tensor
from tqdm import tqdm

import torchl1l2 as tl
from torchl1l2.cli._demo import ecg_problem
from torchl1l2.core.driver import Stage
from torchl1l2.problems import Problem
from torchl1l2.recovery.policy import DEFAULT_POLICY, Policy
from torchl1l2.recovery.stages import STAGES

from ._measures import nmse
from ._measuring import load_kernels, on_threads, timed
from ._report import duration, output_option, publish, table
from .paper import settings


class Workload(NamedTuple):
    make: Callable[[int], Problem]
    score: Callable[[Problem, Tensor], float]
    style: str


def success(problem: Problem, x: Tensor) -> float:
    return float(((x - problem.x).norm(dim=-1) <= settings.SUCCESS * problem.x.norm(dim=-1)).double().mean())


def near_oracle(problem: Problem, found: Tensor) -> float:
    """The share of problems within 1.5 times the error of least squares on the true support."""
    near = []
    for b, x, estimate in zip(problem.b, problem.x, found, strict=True):
        oracle = torch.linalg.lstsq(problem.A[:, x != 0], b.unsqueeze(-1)).solution[:, 0]
        near.append(float((estimate - x).norm() <= 1.5 * (oracle - x[x != 0]).norm()))
    return mean(near)


def error(problem: Problem, x: Tensor) -> float:
    return nmse(x, problem.x)


def equal_spikes(seed: int) -> Problem:
    A = tl.problems.gaussian_matrix(150, 500, seed=seed)
    x = tl.problems.sparse_signals(500, 46, decades=0, batch=4, seed=seed + 1)
    return Problem(A, x @ A.T, x)


def ecg(seed: int) -> Problem:
    A, b, synthesis, signal = ecg_problem(seed=seed)
    return Problem(A, b[None], (signal @ synthesis)[None])


def dct(sparsity: int, **options: Any) -> Callable[[int], Problem]:
    return lambda seed: tl.problems.dct(64, 1024, sparsity, batch=4, seed=seed, **options)


WORKLOADS = {
    "exact, F = 5, s = 17": Workload(dct(17, oversampling=5, decades=1), success, "{:.0%}"),
    "exact, 46 equal spikes, 150 x 500": Workload(equal_spikes, success, "{:.0%}"),
    "Table 1: s = 12, F = 15, D = 2": Workload(
        dct(12, oversampling=15, decades=2, noise=0.01), near_oracle, "{:.0%}"
    ),
    "sparse and noisy, 64 x 256": Workload(
        lambda seed: tl.problems.gaussian(64, 256, 6, noise=0.02, batch=200, seed=seed), error, "{:.1f} dB"
    ),
    "Table 2, m = 276": Workload(
        lambda seed: tl.problems.gaussian(
            276, 512, 130, noise=0.1, orthonormal_rows=True, batch=1, seed=seed
        ),
        error,
        "{:.1f} dB",
    ),
    "ECG": Workload(ecg, error, "{:.1f} dB"),
}


def ending(stage: Stage) -> Stage:
    """The stage, settling every problem with the best that it has."""

    def last(problem, before):
        best, settled = stage(problem, before)
        return best, torch.ones_like(settled)

    return last


def fit_only(stage: Stage) -> Stage:
    """The stage, never preferring the estimate to the sparse fit."""

    def sparse(problem, before):
        best, settled = stage(problem, before)
        return best if best.method is None else best._replace(method=0 * best.method), settled

    return sparse


def variants(policy: Policy) -> dict[str, tuple[Sequence[Stage], Policy]]:
    names = [
        "greedy fit",
        "+ EM-VAMP",
        "+ local search",
        "+ L1/L2 solution",
        "+ restarts: **`recover`**",
    ]
    growing = {name: ([*STAGES[:count], ending(STAGES[count])], policy) for count, name in enumerate(names)}
    return growing | {
        "`recover`, with the lasso for the ratio": (STAGES, replace(policy, damping=0.0)),
        "`recover`, without the posterior mean": ([fit_only(stage) for stage in STAGES], policy),
    }


def measure(workload: Workload, problems: Sequence[Problem], stages: Sequence[Stage], policy: Policy) -> str:
    times, scores = [], []
    for problem in problems:
        recoverer = tl.Recoverer(problem.A)
        recoverer._options = replace(recoverer._options, stages=stages, policy=policy)
        seconds, found = timed(partial(recoverer, problem.b))
        times.append(seconds / len(problem.b))
        scores.append(workload.score(problem, found.x))
    return f"{workload.style.format(mean(scores))}, {duration(mean(times))}"


def with_changes(policy: Any, changes: Sequence[str]) -> Any:
    for change in changes:
        name, _, text = change.partition("=")
        try:
            value = {name: ast.literal_eval(text)}
            is_tuning = isinstance(policy, Policy) and name in policy.tuning._fields
            policy = replace(policy, **({"tuning": policy.tuning._replace(**value)} if is_tuning else value))
        except (SyntaxError, TypeError, ValueError) as fault:
            raise click.BadParameter(
                f"{change!r} sets no threshold of the policy", param_hint="--set"
            ) from fault
    return policy


@click.command()
@click.option("--trials", type=click.IntRange(min=1), default=12, show_default=True, help="Matrices a cell.")
@click.option("--seed", default=9500, show_default=True, help="The first trial's seed.")
@click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help="Change a threshold.")
@output_option
def main(trials: int, seed: int, changes: tuple[str, ...], output: Path | None) -> None:
    """Add the stages one by one, then take the ratio or the estimator away. Run nothing else meanwhile."""
    chosen, columns = variants(with_changes(DEFAULT_POLICY, changes)), []
    with on_threads():
        load_kernels()
        for workload in tqdm(WORKLOADS.values(), desc="workloads", disable=None):
            problems = [workload.make(trial) for trial in range(seed, seed + trials)]
            columns.append([measure(workload, problems, *variant) for variant in chosen.values()])
    note = (
        f"Accuracy, and CPU time for each signal on one thread, over {trials} matrices. Percentages are "
        "signals recovered, or for Table 1 those within 1.5 times the oracle's error; the rest is NMSE."
    )
    publish("ablation", table(["stages", *WORKLOADS], zip(chosen, *columns, strict=True), note), output)


if __name__ == "__main__":
    main()
