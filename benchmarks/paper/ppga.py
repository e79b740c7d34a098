"""PPGA on the paper's model, from the paper's start, through `tl.solve`."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

import torchl1l2 as tl

from .._measuring import timed
from . import settings
from .settings import GaussianCase
from .trial import Record, Trial

STATIONARITY = 1e-4  # where untraced runs stop
_CURVE_POINTS = 400


@dataclass(frozen=True)
class Solve:
    """One of the `method`s of `tl.solve`. The attributes are those of `methods.Method`.

    `tl.solve` stops on stationarity, and the paper on a small step. Figure 2 and Table 2 depend on that rule,
    so a traced run finds where it fires, and a second one is timed up to there.
    """

    label: str
    method: str
    limit: str | None = "iterations"
    warm_up: bool = True

    def run(self, trials: Sequence[Trial], limit: float) -> Iterator[Record]:
        return (self._record(trial, limit) for trial in trials)

    def _record(self, trial: Trial, limit: float) -> Record:
        case, is_published, curves = trial.case, self.method != "auto", {}
        is_scheduled = is_published and isinstance(case, GaussianCase)
        lam = settings.halving_schedule if is_scheduled else case.lam
        solve = partial(_solve, trial.A, trial.b, lam, eps=case.eps, x0=trial.start, method=self.method)
        solve = partial(solve, radius=settings.RADIUS if is_published else math.inf)
        if is_published:
            solve = partial(solve, tol=STATIONARITY, max_iter=int(limit))
        if is_scheduled or (is_published and case in settings.CONVERGENCE):
            # The schedule ends at a lam so small that any point that fits the data would pass a tolerance.
            history = solve(tol=0.0 if is_scheduled else 1e-8, history=True).history
            steps = _steps_to_rest(history.x)
            solve = partial(solve, tol=0.0, max_iter=steps)
            curves = {} if is_scheduled else _curves(history.x[: steps + 1], history.objective)
        seconds, result = timed(solve)
        steps = int(result.iterations)
        extras = {"iterations": steps, "stationarity": float(result.stationarity), **curves}
        return trial.record(result.x.numpy(), seconds, steps == limit, **extras)


def _steps_to_rest(path: torch.Tensor) -> int:
    small = (path.diff(dim=0).norm(dim=-1) <= settings.TOL * path[:-1].norm(dim=-1)).nonzero()
    return int(small[0]) + 1 if len(small) else len(path) - 1


def _solve(*arguments: Any, **options: Any) -> tl.Solution:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tl.ConvergenceWarning)  # the status is recorded instead
        return tl.solve(*arguments, **options)


def _curves(path: torch.Tensor, objective: torch.Tensor) -> Record:
    """The objective and the distance to the last iterate, sampled both evenly and geometrically."""
    grids = np.geomspace(1, len(path), _CURVE_POINTS // 2), np.linspace(1, len(path), _CURVE_POINTS // 2)
    steps = np.unique(np.concatenate(grids).round().astype(int) - 1).tolist()
    distance = (path[steps] - path[-1]).norm(dim=-1)
    return {"steps": steps, "objective": objective[steps].tolist(), "distance": distance.tolist()}
