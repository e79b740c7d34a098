"""`recover` with operators too large to form: `python -m benchmarks.operators`."""

from functools import partial
from typing import NamedTuple

import click
from tqdm import tqdm

import torchl1l2 as tl

from ._large_problems import EXACT
from ._measuring import timed
from ._report import duration, table, tables_command


class Plan(NamedTuple):
    n: int
    kinds: list[str]
    seed: int


def exact(plan: Plan) -> str:
    rows = []
    for kind in tqdm(plan.kinds, disable=None):
        A, b, x, nonnegative = EXACT[kind](plan.n, plan.seed)
        seconds, found = timed(partial(tl.recover, A, b, nonnegative=nonnegative))
        size = f"{A.shape[0]:,} x {A.shape[1]:,}, s = {x.count_nonzero():,}"
        error = f"{(found.x - x).norm() / x.norm():.0e}"
        rows.append([kind, size, "yes" if found.exact else "no", error, duration(seconds)])
    note = "One problem a row. Every A is a pair of functions, and `noise` is not given."
    return table(["kind", "size", "`exact`", "relative error", "time"], rows, note)


@tables_command("operators", {"exact": exact})
@click.option("--seed", default=4100)
@click.option("--quick", is_flag=True, help="A few small problems, to see that it works.")
def main(seed: int, quick: bool) -> Plan:
    return Plan(4400, ["two bases", "running sum"], seed) if quick else Plan(100_000, list(EXACT), seed)


if __name__ == "__main__":
    main()
