"""`python -m benchmarks.yardstick [BASE [NEW]]`."""

import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import click
from tqdm import tqdm

from .._measuring import on_threads
from .._report import table
from ..real import files
from ..real.jobs import JOBS
from . import library, suites
from .library import Library
from .suites import Suite
from .verdicts import FALSE_ALARMS, Outcome, Row, rows_of

ROOT = Path(__file__).parents[2]
FIRST_SEED = 1_000_000  # far from those of every test and benchmark


def choose(names: Sequence[str], data: Path | None) -> dict[str, Suite]:
    if data is None:
        if wanted := [name for name in names if name in JOBS]:
            raise click.UsageError(f"{wanted[0]} needs --data")
        click.echo("Real data is skipped, as --data was not given.", err=True)
        return {name: suites.SYNTHETIC[name] for name in names or suites.SYNTHETIC}
    known = suites.SYNTHETIC | suites.real(data)
    files.require(data, [file for name in names or known if name in JOBS for file in JOBS[name].files])
    return {name: known[name] for name in names or known}


def open_library(commit: str | None) -> Library:
    try:
        sources = library.working_tree(ROOT) if commit is None else library.committed(ROOT, commit)
    except subprocess.CalledProcessError as error:
        raise click.UsageError(f"git cannot read {commit or 'the working tree'}") from error
    return Library(sources, ROOT / "results" / "yardstick")


def run(name: str, suite: Suite, seed: int, scale: int, libraries: dict[str, Library]) -> list[Row]:
    """Each case is posed once, here, so both libraries get the very same numbers."""
    outcomes: dict[str, list[Outcome]] = {side: [] for side in libraries}
    for one_seed in tqdm(range(seed, seed + scale * suite.seeds), desc=name, disable=None):
        for row, case in suite.draw(one_seed):
            for side, solver in libraries.items():
                outcomes[side].append(Outcome.of(row, case, solver.answer(case.call)))
    for side, found in outcomes.items():
        for failure, times in Counter(outcome.failure for outcome in found if outcome.failure).items():
            click.echo(f"{name}, {side}, {times} times: {failure}", err=True)
    return list(rows_of(suite.measures, *outcomes.values()))


def report(rows: list[tuple[str, Row]], sides: Sequence[str]) -> int:
    """Print the table, and return the number of rows that are worse."""
    tested = sum(not row.is_strict for _, row in rows)
    lines, verdicts = [], Counter(better=0, same=0, worse=0)
    for suite, row in rows:
        verdict, digits = row.verdict(tested), row.measure.digits
        verdicts[verdict] += 1
        if not row.is_strict or row.base.any() or row.new.any():
            figures = (f"{row.measure.figure(scores):.{digits}f}" for scores in (row.base, row.new))
            change = f"{row.change():+.{digits}f} ± {row.noise(tested):.{digits}f}"
            shown = verdict if verdict == "same" else f"**{verdict}**"
            lines.append([suite, row.name, row.measure.name, len(row.base), *figures, change, shown])
    note = (
        f"± is the noise: an interval from the pairs of problems, so wide that all {tested} hold with a "
        f"chance of {1 - FALSE_ALARMS:.0%}. Exceptions and wrong claims of `exact` are allowed no noise, and "
        f"are listed only where there are any.\n\n{', '.join(f'{n} {word}' for word, n in verdicts.items())}."
    )
    click.echo(table(["suite", "row", "measure", "pairs", *sides, "change", "verdict"], lines, note))
    return verdicts["worse"]


@click.command()
@click.argument("base", default="HEAD")
@click.argument("new", required=False)
@click.option(
    "--data", type=click.Path(file_okay=False, path_type=Path), help="The folder of the public recordings."
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=FIRST_SEED, show_default=True, help="The first seed."
)
@click.option(
    "--scale", type=click.IntRange(min=1), default=1, help="So many times the seeds, for less noise."
)
@click.option(
    "--only", multiple=True, type=click.Choice([*suites.SYNTHETIC, *JOBS]), help="A suite; may be repeated."
)
def main(base: str, new: str | None, data: Path | None, seed: int, scale: int, only: tuple[str, ...]) -> None:
    """Compare the commit NEW, or the working tree, with BASE, or HEAD. Exits with 1 if any row is worse."""
    chosen = choose(only, data)
    with on_threads(), closing(open_library(base)) as before, closing(open_library(new)) as after:
        libraries = {"base": before, "new": after}
        rows = [
            (name, row) for name, suite in chosen.items() for row in run(name, suite, seed, scale, libraries)
        ]
    sys.exit(1 if report(rows, [base, new or "working tree"]) else 0)


if __name__ == "__main__":
    main()
