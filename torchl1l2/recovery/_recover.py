"""The entry points: validate, remove the units, run the stages, restore the units."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..analysis import policy as analysis
from ..common.checks import check_choice, check_integer
from ..common.tensors import Scalar, as_tensor, in_precision, norm
from ..core.arguments import scalar_rows
from ..core.entry import Layout, full_precision, outside_compiled_graphs, prepare_measurements, requires_grad
from ..core.groups import Groups
from ..core.preparation import Preparation, prepare_sensing
from ..core.sensing import Sensing
from ..core.system import System
from ..core.transforms import refuse_tangents
from ..engines.choice import ENGINES, choose_engine
from ..operators import Operator, as_operator
from ..solution import Status
from .diagnosis import Fault, warn_of_faults
from .driver import Stage, run
from .policy import DEFAULT_POLICY, Policy
from .problem import Answer, Problem
from .review import review
from .shaped import (
    Structure,
    as_matrix_if_better,
    box_of,
    is_basis,
    prepare_transform,
    shaped_answer,
    structure_of,
)
from .stages import STAGES


@dataclass(frozen=True)
class Recovery:
    """The result of `recover`. Every tensor but `x` has the batch shape.

    Attributes:
        x: The signal, `(..., n)`.
        exact: True only if `x` is sparse, fits `b` to rounding, and no column can be exchanged for another.
        residual_norm: `||Ax - b||`.
        noise: The noise's standard deviation per measurement: as given, or else estimated (0 for exact data).
        status: `Status.CONVERGED`; `POOR_FIT` where the data contradicts the model or exceeds the noise; or
            `AMBIGUOUS` where it cannot tell signal from noise. The warning names the cause.
        method: A `Method` value, the kind of answer. None only in a result that was stored without it.
    """

    x: Tensor
    exact: Tensor
    residual_norm: Tensor
    noise: Tensor
    status: Tensor
    method: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        """Whether the status is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED


@outside_compiled_graphs
def recover(
    A: Any,
    b: Any,
    *,
    noise: Scalar | None = None,
    nonnegative: bool = False,
    real: bool = False,
    engine: str = "auto",
    effort: int | None = None,
    progress: bool = False,
    shape: int | tuple[int, ...] | None = None,
    transform: Any = None,
    bounds: tuple[Any, Any] | None = None,
) -> Recovery:
    """Recover a sparse or compressible signal from `b = A x + noise`, with nothing to tune.

    A greedy least-squares fit settles easy problems. The rest get an adaptive PPGA iteration, which learns
    the noise level and a prior from the data, and a refit on the support that it finds. A search over
    supports follows only where the evidence says that it can pay. The answer is a sparse fit or, where none
    stands clear of the noise, the posterior mean. The units of `A` and `b` do not matter.

    A recording, an image or a volume is not sparse itself: give its `shape`. Its coefficients in a transform
    are then shrunk, and both the transform and its strength are chosen from the data.

    For many calls with one A, use `Recoverer`. The result is not differentiable, and inputs that require grad
    are refused: use `L1L2Layer` or `solve`.

    Args:
        A: A matrix `(m, n)` or `(..., m, n)`, or anything else that `operators.as_operator` takes.
        b: The measurements, `(..., m)`.
        noise: The standard deviation of each measurement's noise, as a number or one value per problem;
            0 for exact data; None if unknown. For complex data it is the root of `E |noise|^2`.
        nonnegative: Require `x >= 0`. Implies `real`.
        real: Require a real `x` although `A` or `b` is complex.
        engine: `"torch"`, `"numba"` (matrices on the CPU), or `"auto"`.
        effort: The most rounds of each search; 0 skips them. By default the evidence decides, up to 100 for
            small matrices and 3 for large. Given, it is spent on every problem without a clear sparse fit.
        progress: Show a progress bar over the problems.
        shape: The one to three sizes of a sampled signal. `x` stays flat, row by row.
        transform: An operator or matrix T for which `T x` is sparse, in place of the library's choice.
        bounds: `(low, high)` for a real `x`, with `shape` or `transform`. Each is None, a number, or an array
            of the shape of `x` or of `shape`.

    Returns:
        A `Recovery`.

    Warns:
        ConvergenceWarning: Once, with a remedy, if the data has outliers or an offset, contradicts A or the
            given noise, or cannot tell signal from noise.

    Examples:
        >>> import torchl1l2 as tl
        >>> A, b, x = tl.problems.dct(64, 1024, sparsity=12, oversampling=5, decades=3)
        >>> recovery = tl.recover(A, b)
        >>> bool(recovery.exact), bool((recovery.x - x).norm() < 1e-9 * x.norm())
        (True, True)
    """
    A = as_operator(A)
    structure = structure_of(A, shape, transform, bounds, bool(nonnegative))
    options = Options(bool(nonnegative), bool(real), engine, effort, bool(progress), structure)
    recovery, fault, _ = _recover(A, b, noise, options, None, keep=False)
    warn_of_faults(fault)
    return recovery


class Recoverer(nn.Module):
    """`recover` for many calls with one A, as in a stream of frames.

    What depends on A alone is computed when a call first needs it, and kept: checks, column norms, an
    operator's matrix, the Gram matrix and the spectrum. Each call uses a product with A to see that A is
    still the same, and starts afresh if it is not. Answers are those of `recover`, whatever calls came
    before.

    Args:
        A: As in `recover`. It is kept as `recoverer.A`.
        noise: The noise level for calls that give none.
        nonnegative: As in `recover`.
        real: As in `recover`.
        engine: As in `recover`.
        effort: As in `recover`.
        progress: As in `recover`.
        shape: As in `recover`.
        transform: As in `recover`. It is kept as `recoverer.transform`.
        bounds: As in `recover`.

    Examples:
        >>> import torchl1l2 as tl
        >>> A, frames, x = tl.problems.gaussian(64, 256, sparsity=6, noise=0.01, batch=3)
        >>> recoverer = tl.Recoverer(A)
        >>> [bool((recoverer(b).x - truth).norm() < 0.1) for b, truth in zip(frames, x)]
        [True, True, True]
    """

    def __init__(
        self,
        A: Any,
        *,
        noise: Scalar | None = None,
        nonnegative: bool = False,
        real: bool = False,
        engine: str = "auto",
        effort: int | None = None,
        progress: bool = False,
        shape: int | tuple[int, ...] | None = None,
        transform: Any = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        super().__init__()
        self.A: Operator = as_operator(A)
        structure = structure_of(self.A, shape, transform, bounds, bool(nonnegative))
        self.transform = None if structure is None else structure.transform
        self._options = Options(bool(nonnegative), bool(real), engine, effort, bool(progress), structure)
        self._noise: Scalar | None
        if isinstance(noise, Tensor):  # as a buffer, it follows the module to its device
            self.register_buffer("_noise", noise, persistent=False)
        else:
            self._noise = noise
        self._preparation: Preparation | None = None

    @outside_compiled_graphs
    def forward(self, b: Any, noise: Scalar | None = None) -> Recovery:
        """Recover signals from the measurements `b`, `(..., m)`. `noise` is as in `recover`."""
        noise = self._noise if noise is None else noise
        recovery, fault, self._preparation = _recover(
            self.A, b, noise, self._options, self._preparation, keep=True
        )
        warn_of_faults(fault)
        return recovery

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_preparation": None}


@dataclass(frozen=True)
class Options:
    """The caller's choices, and what only tests and the ablation change."""

    nonnegative: bool
    real: bool
    engine: str
    effort: int | None
    progress: bool
    structure: Structure | None = None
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


def _recover(
    A: Operator, b: Any, noise: Scalar | None, options: Options, kept: Preparation | None, keep: bool
) -> tuple[Recovery, Tensor, Preparation | None]:
    policy, b = options.policy, as_tensor(b, "b")
    refuse_tangents("recover", b, noise, A=A)
    # The data is only as precise as the coarser of its two types.
    epsilon = max(torch.finfo(dtype).eps for dtype in (A.dtype or b.dtype, b.dtype))
    rounding = min(epsilon**policy.rounding_exponent, policy.coarsest_rounding)
    given, structure = b, options.structure
    real = options.real or options.nonnegative or (structure is not None and structure.is_bounded)
    b, layout, form = prepare_measurements(A, b, real=real)
    is_recording = torch.is_grad_enabled()
    with full_precision(b.device), torch.no_grad():
        with torch.set_grad_enabled(is_recording):
            if requires_grad(A, b, form.dtype):
                raise ValueError(
                    "A or b requires grad, but recover is not differentiable: use L1L2Layer or solve for "
                    "gradients, or call recover under torch.no_grad()"
                )
        explicit: Callable[[Sensing], Sensing] = Sensing.explicit_if_small
        if structure is not None:
            explicit = partial(as_matrix_if_better, grid=structure.grid)
            if structure.transform is not None:
                T = prepare_transform(structure.transform, form)
                if is_basis(T, form):
                    return _recover_in_basis(A, given, noise, replace(options, real=real), T, layout)
                options = replace(options, structure=structure._replace(transform=T))
        preparation, length = prepare_sensing(A, form, kept, keep, explicit), _length(b)
        system = System(preparation.sensing, b / length)
        # One complex measurement's noise is spread over the two real ones that it is split into.
        noise_unit, variance = length * math.sqrt(2) if form.splits else length, None
        if noise is not None:
            noise = scalar_rows(noise, "noise", system, layout).detach()
            variance = (noise / noise_unit).clamp(max=1).square()  # more would explain all of b anyway
        with _progress(len(system), options.progress) as progress:
            if options.structure is None:
                answer = _sparse_answer(system, variance, rounding, options, progress)
                x = answer.x.mul_(length)
            else:
                box, settings = (
                    box_of(options.structure, b, layout),
                    (options.effort, options.analysis_policy),
                )
                answer = shaped_answer(
                    system, options.structure, box.divided(length), variance, rounding, *settings, progress
                )
                x = box.clamp(answer.x.mul_(length))  # again, as the change of units has rounded it
        noise = answer.noise * noise_unit if noise is None else noise
        fields = (answer.exact, answer.residual_norm * length, noise, _status(answer.fault), answer.method)
    return Recovery(layout.signals(x), *map(layout.scalars, fields)), answer.fault, preparation


def _sparse_answer(
    system: System,
    variance: Tensor | None,
    rounding: float,
    options: Options,
    progress: Callable[[float], object],
) -> Answer:
    engine, scale = choose_engine(options.engine, system), system.sensing.column_scale
    groups = Groups(system.n, system.b.is_complex(), options.nonnegative)
    problem = Problem(system, groups, variance, rounding, options.effort, engine, options.policy)
    answer = run(
        problem, options.stages, review, lambda settled: options.progress and progress(int(settled.sum()))
    )
    return answer._replace(x=answer.x.mul_(scale))


def _recover_in_basis(
    A: Operator, b: Tensor, noise: Scalar | None, options: Options, T: Operator, layout: Layout
) -> tuple[Recovery, Tensor, None]:
    """The coefficients are an ordinary sparse signal. Bounds only clip the result."""
    assert options.structure is not None
    plain = replace(options, structure=None, nonnegative=False)
    found, fault, _ = _recover(A @ T.H, b, noise, plain, None, keep=False)
    free = T.adjoint(in_precision(found.x, T.dtype or found.x.dtype))
    free = (free if found.x.is_complex() else free.real).reshape(-1, A.shape[1])
    x = layout.signals(box_of(options.structure, free, layout).clamp(free))
    residual_norm = layout.scalars(norm(A(x) - b))
    is_inside = layout.scalars(norm(x.view_as(free) - free) <= torch.finfo(x.dtype).eps ** 0.5 * norm(free))
    return replace(found, x=x, exact=found.exact & is_inside, residual_norm=residual_norm), fault, None


def _status(fault: Tensor) -> Tensor:
    fault = fault & ~int(Fault.NOISE_TOO_HIGH)  # the answer does fit b to within that noise
    return (fault.bool() * int(Status.POOR_FIT)).masked_fill_(fault == Fault.AMBIGUOUS, int(Status.AMBIGUOUS))


def _length(b: Tensor) -> Tensor:
    """`||b||`, kept above 0, without squaring numbers that could overflow."""
    peak = torch.linalg.vector_norm(b, math.inf, -1, keepdim=True).clamp_(min=torch.finfo(b.dtype).tiny)
    return norm(b / peak).clamp_(min=1).mul_(peak)


@contextmanager
def _progress(total: int, shown: bool) -> Iterator[Callable[[float], object]]:
    if not shown:
        yield lambda problems: None
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {n:.0f}/{total} [{elapsed}<{remaining}]"  # an image advances in fractions
    with tqdm(total=total, desc="recover", bar_format=layout, delay=0.5) as bar:
        yield lambda problems: bar.update(min(problems, total - bar.n))
