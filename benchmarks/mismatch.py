"""`recover` where the model is a little wrong, and where it is right: `python -m benchmarks.mismatch`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import click
import numpy as np
from numpy.linalg import norm
from tqdm import tqdm

import torchl1l2 as tl
from torchl1l2.recovery.policy import DEFAULT_POLICY, Policy

from . import _mismatches
from ._mismatches import ALLOWED, LASSO_LAM, Instance
from ._report import table, tables_command
from .ablation import with_changes


class Plan(NamedTuple):
    seeds: range
    policy: Policy
    stride: int  # takes every such instrument

    def recover(self, A: Any, b: Any, noise: float | None = None) -> tl.Recovery:
        recoverer = tl.Recoverer(A)
        recoverer._options = replace(recoverer._options, policy=self.policy)
        return recoverer(b, noise)


class Trial(NamedTuple):
    error: float
    ratio: float  # to the lasso's
    is_lasso: bool
    is_poor_fit: bool
    is_ambiguous: bool


def trials(plan: Plan, instance: Instance) -> Iterator[Trial]:
    """One with the noise unknown, and one with it given."""
    A, b, x, noise = instance
    lasso = tl.solve(A, b, LASSO_LAM * abs(A.conj().T @ b).max(), damping=0).x.numpy()
    for found in (plan.recover(A, b), plan.recover(A, b, noise)):
        miss = norm(found.x.numpy() - x)
        is_lasso = bool(found.method == tl.Method.LASSO)
        statuses = (bool(found.status == status) for status in (tl.Status.POOR_FIT, tl.Status.AMBIGUOUS))
        yield Trial(miss / norm(x), miss / norm(lasso - x), is_lasso, *statuses)


def summary(name: str, runs: list[Trial]) -> list[object]:
    error, ratio, *flags = map(np.array, zip(*runs, strict=True))
    worse = (
        f"{(ratio > ALLOWED).sum()} (at most {ratio.max():.2f}x)",
        f"{(error > 1).sum()} ({error.max():.2f})",
    )
    return [name, len(runs), f"{np.median(ratio):.2f}x", *worse, *(f"{flag.mean():.1%}" for flag in flags)]


def comparison(plan: Plan, heading: str, kinds: dict[str, tuple[str, ...]], make: Any) -> str:
    runs = {
        kind: [
            trial
            for instrument in instruments[:: plan.stride]
            for seed in plan.seeds
            for trial in trials(plan, make(kind, instrument, seed))
        ]
        for kind, instruments in tqdm(kinds.items(), desc=heading, disable=None)
    }
    runs["**all**"] = [trial for some in runs.values() for trial in some]
    header = [heading, "calls", "median error over the lasso's", f"over {ALLOWED}x", "worse than x = 0"]
    note = (
        f"{len(plan.seeds)} problems for each kind of matrix, each with and without `noise`. The lasso's lam "
        f"is {LASSO_LAM} of `max |A^H b|`. In brackets are the worst ratio and the worst relative error."
    )
    header += ["`LASSO`", "`POOR_FIT`", "`AMBIGUOUS`"]
    return table(header, (summary(*row) for row in runs.items()), note)


def wrong(plan: Plan) -> str:
    kinds = {kind: _mismatches.instruments_for(kind) for kind in _mismatches.MISMATCHES}
    return comparison(plan, "mismatch", kinds, _mismatches.instance)


def right(plan: Plan) -> str:
    kinds = dict.fromkeys(_mismatches.SIGNALS, tuple(_mismatches.INSTRUMENTS))
    return comparison(plan, "signal", kinds, _mismatches.well_specified)


@tables_command("mismatch", {"wrong": wrong, "right": right})
@click.option("--trials", "count", type=click.IntRange(min=1), default=8, help="Seeds a cell.")
@click.option("--seed", default=9700, help="The first trial's seed.")
@click.option("--set", "changes", multiple=True, metavar="NAME=VALUE", help="Change a threshold.")
@click.option("--quick", is_flag=True, help="One seed and one matrix, to see that it works.")
def main(count: int, seed: int, changes: tuple[str, ...], quick: bool) -> Plan:
    policy = with_changes(DEFAULT_POLICY, changes)
    return Plan(range(seed, seed + 1), policy, 100) if quick else Plan(range(seed, seed + count), policy, 1)


if __name__ == "__main__":
    main()
