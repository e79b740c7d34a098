"""The `recover` command: check the request and read the files, and only then wait for torch."""

from contextlib import ExitStack
from typing import Any

import click
import numpy as np

from ..common.files import atomic_write
from ..io.read import read_matrix
from ..io.source import MAX_ENTRIES, describe
from ..io.write import PLOT_FORMATS, SIGNAL_FORMATS, check_output, write_signals
from ._request import Request


def run(request: Request) -> bool:
    """Do the work, and return whether every problem converged."""
    _check_request(request)
    A = read_matrix(request.a_file, request.a_name, hints=request.a_text, flag="--a")
    if A.ndim != 2:
        raise ValueError(f"{request.a_file}: A must be a matrix, got shape {A.shape}")
    b = read_matrix(request.b_file, request.b_name, hints=request.b_text, flag="--b", length=A.shape[0])
    b, in_columns = _orient(request, b, A.shape)
    batch_shape, b = b.shape[:-1], b.reshape(-1, b.shape[-1])
    if len(batch_shape) > 1 and request.output.suffix.lower() == ".csv":
        raise ValueError(f"--output: .csv cannot hold a batch of {describe(batch_shape)}; use .npy or .mat")

    from ._solve import solve_all

    outcome = solve_all(request, A, b)
    x = outcome.x.reshape(*batch_shape, -1)
    with ExitStack() as files:  # neither file is replaced until both are complete
        write_signals(files.enter_context(atomic_write(request.output)), x.T if in_columns else x)
        if request.plot:
            from ._plots import plot_signals

            plot_signals(files.enter_context(atomic_write(request.plot)), outcome.x, b, outcome.fitted)
    if not request.quiet:
        click.echo(outcome.summary)
        click.echo(f"Wrote x ({describe(x.T.shape if in_columns else x.shape)}) to {request.output}")
    if outcome.warning:
        click.echo(f"Warning: {outcome.warning}", err=True)
    return outcome.converged


def _check_request(request: Request) -> None:
    inputs = (request.a_file, request.b_file)
    check_output(request.output, "--output", SIGNAL_FORMATS, inputs)
    if request.plot:
        check_output(request.plot, "--plot", PLOT_FORMATS, inputs)
    if request.model is not None and request.search_options:
        flags = ", ".join(f"--{name}" for name in request.search_options)
        raise ValueError(f"--model cannot be combined with {flags}: a trained network has no such setting")


def _orient(request: Request, b: Any, shape: tuple[int, int]) -> tuple[np.ndarray, bool]:
    """The measurements as `(..., m)`, and whether the file held a batch as columns."""
    m, n = shape
    fits = {"rows": b.shape[-1:] == (m,), "columns": b.ndim == 2 and b.shape[0] == m}
    if b.ndim == 2 and request.batch:
        fits = {request.batch: fits[request.batch]}
    if not any(fits.values()):
        asked = f", with one problem in each of its {request.batch}," if request.batch else ""
        hint = f"; {request.a_file} may be transposed" if n in b.shape and n != m else ""
        raise ValueError(
            f"A is {m} x {n}, so each problem needs {m} measurements, "
            f"but {request.b_file}{asked} is {describe(b.shape)}{hint}"
        )
    if sum(fits.values()) == 2 and m > 1:
        raise ValueError(
            f"{request.b_file} is {m} x {m}, so each row or each column could be one problem; "
            "pass --batch rows or --batch columns"
        )
    problems = int(np.prod(b.shape)) // m
    if problems * max(m, n) > MAX_ENTRIES:
        raise ValueError(
            f"the batch is too large: {problems:,} problems of {m} x {n} need more than the limit of "
            f"{MAX_ENTRIES:,} entries; split {request.b_file}"
        )
    b = b if isinstance(b, np.ndarray) else b.toarray()
    if problems == 1:
        return b.reshape(m), False
    return (b, False) if fits.get("rows") else (b.T, True)
