from collections.abc import Callable
from pathlib import Path

import click
import torch

from .._measuring import on_threads
from .._report import output_option, publish
from .banded import banded, traces
from .compiled import compiled
from .internal import layer, scaling
from .measure import Bench
from .peers import PEERS, import_installed
from .race import Race
from .runs import Sheet, merged
from .workloads import Workload, exact_workloads, inexact_workloads

_RACES = {"exact": exact_workloads, "inexact": inexact_workloads}
_OTHERS = {part.__name__: part for part in (banded, traces, layer, compiled, scaling)}


@click.command(context_settings={"show_default": True})
@click.argument("parts", nargs=-1, type=click.Choice([*_RACES, *_OTHERS]))
@click.option(
    "--workload",
    "names",
    multiple=True,
    type=click.Choice([name for workloads in _RACES.values() for name in workloads(True)]),
    help="Race only these.",
)
@click.option("--device", default="cpu", help="Where torchl1l2 runs. Peers run on the CPU.")
@click.option("--threads", type=click.IntRange(min=1), default=1, help="For every solver alike.")
@click.option("--runs", type=click.IntRange(min=1), default=3, help="Whole runs to take the median of.")
@click.option("--seed", default=7000)
@click.option("--quick", is_flag=True, help="Toy sizes, to see that it runs.")
@output_option
def main(
    parts: tuple[str, ...],
    names: tuple[str, ...],
    device: str,
    threads: int,
    runs: int,
    seed: int,
    quick: bool,
    output: Path | None,
) -> None:
    """Measure the named PARTS, or all of them. Run nothing else meanwhile."""

    def race(workloads: dict[str, Workload]) -> Race:
        return Race({name: load for name, load in workloads.items() if name in names or not names})

    if missing := PEERS.keys() - import_installed():  # before the limit on threads, which must find them
        click.echo(f"Not installed, so left out: {', '.join(sorted(missing))}", err=True)
    bench = Bench(torch.device(device), quick, seed)
    measurements: dict[str, Callable[[Bench], Sheet]]
    measurements = {name: race(workloads(quick)) for name, workloads in _RACES.items()} | _OTHERS
    sheets: dict[str, list[Sheet]] = {name: [] for name in parts or measurements}
    with on_threads(threads):
        for _ in range(runs):
            for name, found in sheets.items():
                found.append(measurements[name](bench))
    setting = f"{threads} thread{'s' * (threads > 1)}, {device}"
    for name, found in sheets.items():
        publish(f"speed_{name}", merged(found, setting), output)


if __name__ == "__main__":
    main()
