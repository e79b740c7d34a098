"""The interface that every engine offers, and the choice between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter

from torch import Tensor

from ..common.checks import check_choice
from ..core import sensing
from ..core.sensing import Sensing
from ..core.system import System
from ..operators import Sparse
from .fit import Fit, FitTask
from .numba import (
    fit_with_band,
    fit_with_numba,
    scale_with_numba,
    solve_with_band,
    solve_with_numba,
)
from .task import Outcome, Task
from .torch import fit_with_torch, solve_with_torch


@dataclass(frozen=True)
class Engine:
    """An engine does arithmetic only; what its numbers mean is decided by its caller.

    Attributes:
        scale: `Sensing.column_scale`, which it may have a quicker way to.
        solve: A stationary point of the model, from a start `(count, n)`.
        fit: A sparse fit for each problem, from seed columns `(count, width)` padded with -1, and a
            patience.
        pivots: Whether it moves one column at a time cheaply. Tensor operations pay dozens of launches for
            each such move.
    """

    scale: Callable[[Sensing], Tensor]
    solve: Callable[[Task, Tensor], Outcome]
    fit: Callable[[FitTask, Tensor, float], Fit]
    pivots: bool


def _fit_once(task: FitTask, seeds: Tensor, patience: float) -> Fit:
    return fit_with_numba(task, seeds, [patience])


def _solve_written_out(task: Task, x0: Tensor) -> Outcome:
    return solve_with_numba(task._replace(system=task.system.explicit_if_small()), x0)


ENGINES = ("auto", "torch", "numba")
NUMBA = Engine(scale_with_numba, solve_with_numba, _fit_once, pivots=True)
BANDED = Engine(attrgetter("column_scale"), solve_with_band, fit_with_band, pivots=True)
_SMALL_SPARSE = replace(NUMBA, solve=_solve_written_out)  # `recover` writes a small A out by itself
TORCH = Engine(attrgetter("column_scale"), solve_with_torch, fit_with_torch, pivots=False)


def choose_engine(name: str, system: System) -> Engine:
    """Resolve the `engine` argument."""
    check_choice(name, "engine", ENGINES)
    is_small = system.m * system.n <= sensing.SMALL_OPERATOR
    if name != "torch" and type(system.A) is Sparse and is_small and system.b.is_cpu:
        return _SMALL_SPARSE
    if name != "torch" and system.sensing.band is not None:
        return BANDED
    obstacle = None
    if system.matrix is None:
        obstacle = f"a dense or small sparse matrix, or a band, got {type(system.A).__name__}"
    elif system.b.device.type != "cpu":
        obstacle = f"CPU tensors, got {system.b.device}"
    if name == "numba" and obstacle:
        raise ValueError(f"engine='numba' needs {obstacle}; use engine='auto' or 'torch'")
    return NUMBA if name != "torch" and obstacle is None else TORCH
