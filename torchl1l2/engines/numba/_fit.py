"""Sparse fits on the CPU: hands a batch to the stepwise kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...common.tensors import in_precision
from ...core.sensing import MatrixSensing
from ...core.system import System
from ..fit import Fit, FitTask
from ..settling import Answers, Limits, SettlingTask
from ._plan import Plan, new_answers

_NO_LIMITS = Limits(*[0.0] * len(Limits._fields))


def fit_with_numba(task: FitTask, seeds: Tensor, patience: Sequence[float]) -> Fit:
    from ._least_squares import Fits
    from ._runtime import run_threaded, to_array, to_columns
    from ._stepwise import fit_batch

    system, count, chains, planted = task.system, seeds.shape[0], len(patience), seeds.shape[-1]
    plan, b = Plan.of(system, task.rounding, planted > 0, comes_back=chains > 1), to_array(system.b)
    fields = plan.new_fits(count * chains)
    run_threaded(
        fit_batch, count * chains, plan.workspace,
        plan.given, b, plan.overlaps(b), to_columns(count, task.rank, task.noise_energy, task.threshold),
        task.rounding, task.groups.nonnegative, np.array(patience, np.float64),
        np.ascontiguousarray(seeds.numpy()).reshape(count * chains, planted),
        Fits(*fields), plan.no_answers, _NO_LIMITS, idle=plan.idle,
    )  # fmt: skip
    if system.b.element_size() < b.itemsize:
        column, value, *reals = fields
        fields = (
            column,
            value.astype(system.b.numpy(force=True).dtype),
            *(r.astype(np.float32) for r in reals),
        )
    return Fit(*(torch.from_numpy(field.reshape(*seeds.shape[:-1], field.shape[-1])) for field in fields))


def settle_with_numba(task: SettlingTask) -> Answers:
    from ._runtime import run_threaded, to_array
    from ._stepwise import fit_batch

    system, count = task.system, len(task.system)
    plan = Plan.of(system, task.rounding, False, task.comes_back)
    b = to_array(system.b)
    overlaps = plan.overlaps(b)
    answers = new_answers(overlaps if len(overlaps) else np.empty((count, system.n), b.dtype))
    answers.noise[:] = -1 if task.noise is None else task.noise.numpy()
    run_threaded(
        fit_batch, count, plan.workspace,
        plan.given, b, overlaps, np.array([[system.m, task.rounding**2, task.threshold]]),
        task.rounding, task.nonnegative, np.array([task.patience]), np.empty((count, 0), np.int64),
        plan.no_fits, answers, task.limits, idle=plan.idle,
    )  # fmt: skip
    return answers


def ridge_with_numba(system: System, column: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """Of each b on several lists of unit columns, `(count, chains, width)`: the values, and `||r||^2`."""
    from ._ridge import ridge_batch
    from ._runtime import run_threaded, to_array, to_matrices
    from ._support import new_support

    assert isinstance(system.sensing, MatrixSensing)
    unit, b, lists = system.sensing.double.unit, to_array(system.b), column.flatten(0, 1).contiguous().numpy()
    assert isinstance(unit, MatrixSensing)
    values, energies = np.zeros(lists.shape, b.dtype), np.empty(len(lists))

    def workspace(watch: np.ndarray) -> tuple[Any, ...]:
        return new_support(lists.shape[1], 0, watch, b.dtype), np.empty_like(b[0])

    run_threaded(
        ridge_batch, len(lists), workspace, to_matrices(unit.transposed), b, ridge, lists, values, energies
    )
    value, energy = (in_precision(torch.from_numpy(field), system.b.dtype) for field in (values, energies))
    return value.view(column.shape), energy.view(*column.shape[:2], 1)
