"""`python -m benchmarks.real --data FOLDER`. Times are CPU times on one thread."""

from pathlib import Path

import click
import numpy as np
from tqdm import tqdm

from .._calls import answer
from .._measuring import on_threads, timed
from .._report import duration, output_option, publish, table
from . import files
from .jobs import JOBS


def row(name: str, folder: Path, seed: int) -> list[str]:
    job = JOBS[name]
    cases, peers = zip(*job.trials(folder, seed), strict=True)
    answer(cases[0].call), peers[0]()  # so that compiling is not timed
    ours = [answer(case.call) for case in cases]
    if failures := [found.failure for found in ours if found.failure]:
        raise click.ClickException(f"{name}: {failures[0]}")
    seconds, theirs = timed(lambda: [peer() for peer in peers])
    our_figure, their_figure = (
        job.measure.figure(np.concatenate([case.score(one) for case, one in zip(cases, found, strict=True)]))
        for found in (ours, theirs)
    )

    def shown(figure: float) -> str:
        text = f"{figure:.{job.measure.digits}f}"
        return f"**{text}**" if figure == max(our_figure, their_figure) else text

    return [
        name,
        job.measure.name,
        shown(our_figure),
        duration(sum(found.seconds for found in ours)),
        "yes" if any(found.warned for found in ours) else "no",
        job.peer,
        shown(their_figure),
        duration(seconds),
    ]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(JOBS)))
@click.option(
    "--data",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder of the public files.",
)
@click.option("--seed", default=0, show_default=True, help="Draws the masks, folds and excerpts.")
@output_option
def main(names: tuple[str, ...], data: Path, seed: int, output: Path | None) -> None:
    """Run the named jobs, or all of them. Run nothing else meanwhile."""
    names = names or tuple(JOBS)
    files.require(data, [file for name in names for file in JOBS[name].files])
    with on_threads():
        rows = [row(name, data, seed) for name in tqdm(names, disable=None)]
    header = ["job", "score", "`recover`", "time", "warned", "peer", "peer's score", "peer's time"]
    note = (
        f"The higher score is the better, and is bold. CPU time for the whole job on one thread. Seed {seed}."
    )
    publish("real", table(header, rows, note), output)


if __name__ == "__main__":
    main()
