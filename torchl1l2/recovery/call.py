"""One call of `recover`: validate, remove the units, take the sparse or the shaped way, restore the units."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..analysis.problem import Progress
from ..common.partition import Partition
from ..common.tensors import Scalar, as_tensor, in_precision, norm
from ..core.arguments import scalar_rows
from ..core.entry import Layout, full_precision, prepare_measurements, requires_grad
from ..core.groups import Groups
from ..core.preparation import Preparation, prepare_sensing
from ..core.sensing import Sensing
from ..core.system import System
from ..core.transforms import refuse_tangents
from ..engines.choice import choose_engine
from ..operators import Operator
from .driver import run
from .grouped.driver import grouped_answer
from .grouped.sets import Task
from .options import Options
from .problem import Answer, Problem
from .progress import progress_bar
from .review import bare_fit, review
from .shaped import as_matrix_if_better, shaped_answer
from .structure import Structure, box_of, is_basis, prepare_transform
from .terms import best_terms

MISSING_HINT = "; to leave such measurements out, give them a weight of 0: row_weights=b.isfinite()"


def answer_call(
    A: Operator, b: Any, noise: Scalar | None, options: Options, kept: Preparation | None, keep: bool
) -> tuple[Answer, Preparation | None]:
    """The answer in the caller's units and shapes, and what may be kept of A for the next call."""
    structure, given, real = options.structure, as_measurements(b), options.is_real
    refuse_tangents("recover", given, noise, A=A)
    rounding = rounding_of(options.epsilon or coarsest_epsilon(A, given), options)
    b, layout, form = prepare_measurements(A, given, real=real, hint=MISSING_HINT)
    is_recording = torch.is_grad_enabled()
    with full_precision(b.device), torch.no_grad():
        explicit: Callable[[Sensing], Sensing] = Sensing.explicit_if_small
        if structure is not None:
            explicit = partial(as_matrix_if_better, grid=structure.grid)
            if structure.transform is not None:
                structure = structure._replace(transform=prepare_transform(structure.transform, form))
        preparation = prepare_sensing(A, form, kept, keep, explicit)
        with torch.set_grad_enabled(is_recording):
            refuse_gradients(A, b, form.dtype)
        if structure is not None and is_basis(structure.transform, form):
            return _in_basis(A, given, noise, replace(options, real=real), structure, layout), preparation
        length = _length(b)
        system = System(preparation.sensing, b / length)
        # One complex measurement's noise is spread over the two real ones that it is split into.
        noise_unit, variance = length * math.sqrt(2) if form.splits else length, None
        if noise is not None:
            noise = scalar_rows(noise, "noise", system, layout).detach()
            variance = (noise / noise_unit).clamp(max=1).square()  # more would explain all of b anyway
        with progress_bar(len(system), options.progress) as progress:
            if structure is None:
                channels = channels_of(layout, options)
                answer = _sparse_answer(system, length, channels, variance, rounding, options, progress)
                x = answer.x.mul_(length)
            else:
                options.refuse_support()
                box = box_of(structure, b, layout)
                settings = variance, rounding, options.effort, options.analysis_policy
                answer = shaped_answer(system, structure, box.divided(length), *settings, progress)
                x = box.clamp(answer.x.mul_(length))  # again, as the change of units has rounded it
        noise = answer.noise * noise_unit if noise is None else noise
        scalars = answer.exact, answer.residual_norm * length, noise, answer.method, answer.fault
    return Answer(layout.signals(x), *map(layout.scalars, scalars)), preparation


def _sparse_answer(
    system: System,
    length: Tensor,
    channels: int,
    variance: Tensor | None,
    rounding: float,
    options: Options,
    progress: Progress,
) -> Answer:
    def count(settled: Tensor) -> None:
        if options.progress:  # counting makes a GPU wait
            progress(int(settled.sum()))

    engine, scale = choose_engine(options.engine, system), system.sensing.column_scale
    groups = Groups(system.n, system.b.is_complex(), options.nonnegative)
    problem = Problem(system, groups, variance, rounding, options.effort, engine, options.policy)
    if (partition := _partition(system, channels, options.groups)) is not None:
        task = Task(problem, partition, channels, options.max_nonzeros, options.grouped_policy)
        answer = grouped_answer(task, length, options.fit_only, progress)
    elif options.max_nonzeros is not None:
        answer = best_terms(problem, options.max_nonzeros, options.stages, count)
    else:
        answer = run(problem, options.stages, bare_fit if options.fit_only else review, count)
    return answer._replace(x=answer.x.mul_(scale))


def _partition(system: System, channels: int, labels: Tensor | None) -> Partition | None:
    """None where every entry is on its own after all."""
    if len(system) == 0 or (labels is None and channels == 1):
        return None
    partition = Partition(torch.arange(system.n, device="cpu") if labels is None else labels, system.b.device)
    return None if partition.count == system.n and channels == 1 else partition


def _in_basis(
    A: Operator, b: Tensor, noise: Scalar | None, options: Options, structure: Structure, layout: Layout
) -> Answer:
    """The coefficients are an ordinary sparse signal. Bounds only clip the result."""
    T, plain = structure.transform, replace(options, structure=None, nonnegative=False)
    assert T is not None
    found, _ = answer_call(A @ T.H, b, noise, plain, None, keep=False)
    free = T.adjoint(in_precision(found.x, T.dtype or found.x.dtype)).reshape(-1, A.shape[1])
    inside = box_of(structure, free, layout).clamp(free)
    is_kept = norm(inside - free) <= torch.finfo(free.dtype).eps ** 0.5 * norm(free)
    x = layout.signals(inside)
    exact, residual_norm = found.exact & layout.scalars(is_kept), layout.scalars(norm(A(x) - b))
    return found._replace(x=x, exact=exact, residual_norm=residual_norm)


def _length(b: Tensor) -> Tensor:
    """`||b||`, kept above 0, without squaring numbers that could overflow."""
    peak = torch.linalg.vector_norm(b, math.inf, -1, keepdim=True).clamp_(min=torch.finfo(b.dtype).tiny)
    return norm(b / peak).clamp_(min=1).mul_(peak)


def as_measurements(b: Any) -> Tensor:
    if np.ma.is_masked(b):
        raise ValueError("b has masked entries: pass b.filled(0), with row_weights=~b.mask")
    b = as_tensor(b, "b")
    return b if b.layout == torch.strided else b.to_dense()


def coarsest_epsilon(A: Operator, b: Tensor) -> float:
    """The data is only as precise as the coarser of its two types."""
    return max(torch.finfo(dtype).eps for dtype in (A.dtype or b.dtype, b.dtype))


def rounding_of(epsilon: float, options: Options) -> float:
    return min(epsilon**options.policy.rounding_exponent, options.policy.coarsest_rounding)


def refuse_gradients(A: Operator, b: Tensor, dtype: torch.dtype) -> None:
    if requires_grad(A, b, dtype):
        raise ValueError(
            "A or b requires grad, but recover is not differentiable: use L1L2Layer or solve for "
            "gradients, or call recover under torch.no_grad()"
        )


def channels_of(layout: Layout, options: Options) -> int:
    """How many consecutive problems share a support."""
    if options.joint and not layout.batch_shape:
        raise ValueError("joint needs b of shape (..., channels, m), but b is a single vector")
    return max(1, layout.batch_shape[-1]) if options.joint else 1
