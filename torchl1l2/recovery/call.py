"""One call of `recover`: validate, remove the units, take the sparse or the shaped way, restore the units."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..analysis import policy as analysis
from ..analysis.problem import Progress
from ..common.checks import check_choice, check_integer
from ..common.tensors import Scalar, as_tensor, in_precision, norm
from ..core.arguments import scalar_rows
from ..core.entry import Layout, full_precision, prepare_measurements, requires_grad
from ..core.groups import Groups
from ..core.preparation import Preparation, prepare_sensing
from ..core.sensing import Sensing
from ..core.system import System
from ..core.transforms import refuse_tangents
from ..engines.choice import ENGINES, choose_engine
from ..operators import Operator
from .driver import Stage, run
from .policy import DEFAULT_POLICY, Policy
from .problem import Answer, Problem
from .review import review
from .shaped import as_matrix_if_better, shaped_answer
from .stages import STAGES
from .structure import Structure, box_of, is_basis, prepare_transform
from .terms import best_terms


@dataclass(frozen=True)
class Options:
    """The caller's choices, and what only tests and the ablation change."""

    nonnegative: bool
    real: bool
    engine: str
    effort: int | None
    progress: bool
    structure: Structure | None = None
    max_nonzeros: int | None = None
    policy: Policy = DEFAULT_POLICY
    analysis_policy: analysis.Policy = analysis.DEFAULT_POLICY
    stages: Sequence[Stage] = STAGES

    def __post_init__(self) -> None:
        check_choice(self.engine, "engine", ENGINES)
        if self.effort is not None:
            check_integer(self.effort, "effort")
        if self.structure is not None and self.engine == "numba":
            raise ValueError(
                "engine='numba' cannot be combined with shape or transform; use 'auto' or 'torch'"
            )


def answer_call(
    A: Operator, b: Any, noise: Scalar | None, options: Options, kept: Preparation | None, keep: bool
) -> tuple[Answer, Preparation | None]:
    """The answer in the caller's units and shapes, and what may be kept of A for the next call."""
    policy, structure, given = options.policy, options.structure, as_tensor(b, "b")
    refuse_tangents("recover", given, noise, A=A)
    # The data is only as precise as the coarser of its two types.
    epsilon = max(torch.finfo(dtype).eps for dtype in (A.dtype or given.dtype, given.dtype))
    rounding = min(epsilon**policy.rounding_exponent, policy.coarsest_rounding)
    real = options.real or options.nonnegative or (structure is not None and structure.is_bounded)
    b, layout, form = prepare_measurements(A, given, real=real)
    is_recording = torch.is_grad_enabled()
    with full_precision(b.device), torch.no_grad():
        explicit: Callable[[Sensing], Sensing] = Sensing.explicit_if_small
        if structure is not None:
            explicit = partial(as_matrix_if_better, grid=structure.grid)
            if structure.transform is not None:
                structure = structure._replace(transform=prepare_transform(structure.transform, form))
        preparation = prepare_sensing(A, form, kept, keep, explicit)
        with torch.set_grad_enabled(is_recording):
            if requires_grad(A, b, form.dtype):
                raise ValueError(
                    "A or b requires grad, but recover is not differentiable: use L1L2Layer or solve for "
                    "gradients, or call recover under torch.no_grad()"
                )
        if structure is not None and is_basis(structure.transform, form):
            return _in_basis(A, given, noise, replace(options, real=real), structure, layout), preparation
        length = _length(b)
        system = System(preparation.sensing, b / length)
        # One complex measurement's noise is spread over the two real ones that it is split into.
        noise_unit, variance = length * math.sqrt(2) if form.splits else length, None
        if noise is not None:
            noise = scalar_rows(noise, "noise", system, layout).detach()
            variance = (noise / noise_unit).clamp(max=1).square()  # more would explain all of b anyway
        with _progress(len(system), options.progress) as progress:
            if structure is None:
                answer = _sparse_answer(system, variance, rounding, options, progress)
                x = answer.x.mul_(length)
            else:
                box = box_of(structure, b, layout)
                settings = variance, rounding, options.effort, options.analysis_policy
                answer = shaped_answer(system, structure, box.divided(length), *settings, progress)
                x = box.clamp(answer.x.mul_(length))  # again, as the change of units has rounded it
        noise = answer.noise * noise_unit if noise is None else noise
        scalars = answer.exact, answer.residual_norm * length, noise, answer.method, answer.fault
    return Answer(layout.signals(x), *map(layout.scalars, scalars)), preparation


def _sparse_answer(
    system: System, variance: Tensor | None, rounding: float, options: Options, progress: Progress
) -> Answer:
    def count(settled: Tensor) -> None:
        if options.progress:  # counting makes a GPU wait
            progress(int(settled.sum()))

    engine, scale = choose_engine(options.engine, system), system.sensing.column_scale
    groups = Groups(system.n, system.b.is_complex(), options.nonnegative)
    problem = Problem(system, groups, variance, rounding, options.effort, engine, options.policy)
    if options.max_nonzeros is None:
        answer = run(problem, options.stages, review, count)
    else:
        answer = best_terms(problem, options.max_nonzeros, options.stages, count)
    return answer._replace(x=answer.x.mul_(scale))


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


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Progress]:
    if not shown:
        yield lambda problems: None
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {n:.1f}/{total} [{elapsed}<{remaining}]"  # an image advances in fractions
    with tqdm(total=total, desc="recover", bar_format=layout, delay=0.5) as bar:
        yield lambda problems: bar.update(min(problems, total - bar.n))
