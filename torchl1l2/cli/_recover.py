"""The `recover` command: check the request and read the files, and only then wait for torch."""

from contextlib import ExitStack
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from ..common.files import atomic_write
from ..io.source import describe
from ..io.write import PLOT_FORMATS, SIGNAL_FORMATS, check_output, write_signals
from ._problems import Problems, read_problems
from ._request import Request

if TYPE_CHECKING:
    from ._solve import Outcome


def run(request: Request) -> bool:
    """Do the work, and return whether every problem converged."""
    _check_outputs(request)
    problems = read_problems(request)
    _check_axes(request, problems.batch_shape)

    from ._solve import solve_all

    outcome = solve_all(request, problems)
    arrays = _arrays(request, problems, outcome)
    with ExitStack() as files:  # no file is replaced until all are complete
        for name, path, array in arrays:
            write_signals(files.enter_context(atomic_write(path)), array, name)
        if request.plot:
            from ._plots import plot_signals

            plot_signals(files.enter_context(atomic_write(request.plot)), problems, outcome)
    if not request.quiet:
        click.echo(outcome.summary)
        for name, path, array in arrays:
            click.echo(f"Wrote {name} ({describe(array.shape)}) to {path}")
    if outcome.warning:
        click.echo(f"Warning: {outcome.warning}", err=True)
    return outcome.converged


def _check_outputs(request: Request) -> None:
    inputs = [path for path in (request.a_file, request.b_file, request.row_weights, request.groups) if path]
    outputs = {_flag(name): path for name, path in request.array_outputs.items()}
    outputs |= {"--plot": request.plot} if request.plot else {}
    for flag, path in outputs.items():
        check_output(path, flag, PLOT_FORMATS if flag == "--plot" else SIGNAL_FORMATS, inputs)
    for one, other in combinations(outputs, 2):
        if outputs[one].resolve() == outputs[other].resolve():
            raise ValueError(f"{one} and {other} both name {outputs[one]}; each needs a file of its own")


def _flag(name: str) -> str:
    return "--output" if name == "x" else f"--{name}-output"


def _check_axes(request: Request, batch_shape: tuple[int, ...]) -> None:
    for name, path in request.array_outputs.items():
        if path.suffix.lower() == ".csv" and len(batch_shape) > 1 + (name == "intercept"):
            raise ValueError(
                f"{_flag(name)}: .csv cannot hold a batch of {describe(batch_shape)}; use .npy or .mat"
            )


def _arrays(request: Request, problems: Problems, outcome: "Outcome") -> list[tuple[str, Path, np.ndarray]]:
    """The name, file and values of each array to be written."""

    def laid_out(name: str) -> np.ndarray:
        values = getattr(outcome, name)
        return values.reshape(problems.batch_shape or 1) if name == "intercept" else problems.laid_out(values)

    return [(name, path, laid_out(name)) for name, path in request.array_outputs.items()]
