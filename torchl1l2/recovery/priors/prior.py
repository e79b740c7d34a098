"""What a prior is, and the way from the caller's A and b to the unit problem that an estimator solves."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...autodiff.attachment import attach_replay
from ...autodiff.replay import Recipe, Replay
from ...common.precision import full_precision
from ...common.tensors import Scalar, as_tensor
from ...core.arguments import scalar_rows
from ...core.box import Box
from ...core.driver import Progress
from ...core.entry import Form, Layout, prepare_measurements, requires_grad
from ...core.preparation import Preparation, prepare_sensing
from ...core.sensing import Sensing
from ...core.system import System
from ...core.units import length_of, noise_unit, variance_of
from ...operators import Operator
from ..options import Options
from ..problem import Answer
from ..progress import progress_bar

MISSING_HINT = (
    "; to leave such measurements out, give them a weight of 0: row_weights=b.isfinite(), "
    "or np.isfinite(b) for a NumPy array"
)

Rest = TypeVar("Rest")


class Kept:
    """Holds what a call has learned of A, for the next one."""

    preparation: Preparation | None = None


class Call(NamedTuple):
    """A problem with white noise, in the caller's units and batch shape."""

    A: Operator
    b: Tensor
    noise: Scalar | None
    box: Box
    options: Options
    kept: Kept | None = None
    start: Tensor | None = None  # the fit at which the prior's search for the noise has ended

    @property
    def rounding(self) -> float:
        """A residual of this share of b is as good as 0."""
        return self.options.rounding(coarsest_epsilon(self.A, self.b))


class Prior:
    """What x is like. A subclass needs only `answer`."""

    channels = 1
    """How many consecutive problems share a support."""

    is_complete = False
    """Whether a least-squares answer leaves nothing of the signal in its residual."""

    has_trends = False
    """Whether x may drift slowly, so that a baseline which A can make of that is signal."""

    def answer(self, call: Call) -> Answer:
        """In the caller's units and shapes, and with a graph if A or b has one."""
        raise NotImplementedError

    def allowed(self, x: Tensor) -> Tensor:
        """Which entries of the signals `(count, n)` may be non-zero, if the largest of x are."""
        return x != 0

    def finds_noise(self, A: Operator) -> bool:
        """Whether `answer` itself seeks the noise model, and names it for the caller to fit."""
        return False


class Given(NamedTuple):
    """A flat batch in the caller's units."""

    system: System
    noise: Tensor | None
    rounding: float
    layout: Layout
    form: Form
    is_tracked: bool
    progress: Progress


class Posed(NamedTuple):
    """The same with each b at unit length."""

    system: System
    length: Tensor  # that b had
    noise_variance: Tensor | None
    given: Given


def answer_by(
    estimator: Callable[[Given], tuple[Answer, Recipe | None]],
    call: Call,
    explicit: Callable[[Sensing], Sensing] = Sensing.explicit_if_small,
) -> Answer:
    """`estimator` gives a flat answer and, if that is tracked, how to replay it."""
    A, options, kept = call.A, call.options, call.kept
    b, layout, form = prepare_measurements(A, call.b, real=options.is_real, hint=MISSING_HINT)
    with torch.no_grad():
        preparation = prepare_sensing(A, form, kept.preparation if kept else None, kept is not None, explicit)
    if kept is not None:
        kept.preparation = preparation
    is_tracked = needs_gradients(A, b, form.dtype, options)
    system = System(preparation.sensing, b.detach() if is_tracked else b)
    noise = None if call.noise is None else scalar_rows(call.noise, "noise", system, layout).detach()
    with progress_bar(len(system), options.progress) as progress:
        answer, recipe = estimator(Given(system, noise, call.rounding, layout, form, is_tracked, progress))
    if noise is not None:
        answer = answer._replace(noise=noise)
    if recipe is not None:
        replay = Replay.of(recipe, form, system, noise, answer.exact)
        x, residual_norm = attach_replay((answer.x, answer.residual_norm), A, b, replay)
        answer = answer._replace(x=x, residual_norm=residual_norm)
    return answer.laid_out(layout)


def at_unit_length(estimator: Callable[[Posed], tuple[Answer, Rest]], given: Given) -> tuple[Answer, Rest]:
    """`estimator` gives x in the caller's units, and the other fields for the unit problem."""
    b = given.system.b
    with full_precision(b.device), torch.no_grad():
        length = length_of(b)
        system, unit = System(given.system.sensing, b / length), noise_unit(length, given.form.splits)
        answer, rest = estimator(Posed(system, length, variance_of(given.noise, unit), given))
        return answer._replace(residual_norm=answer.residual_norm * length, noise=answer.noise * unit), rest


def as_measurements(b: Any) -> Tensor:
    if np.ma.is_masked(b):
        raise ValueError("b has masked entries: pass b.filled(0), with row_weights=~b.mask")
    b = as_tensor(b, "b")
    return b if b.layout == torch.strided else b.to_dense()


def coarsest_epsilon(A: Operator, b: Tensor) -> float:
    """The data is only as precise as the coarser of its two types."""
    return max(torch.finfo(dtype).eps for dtype in (A.dtype or b.dtype, b.dtype))


def needs_gradients(A: Operator, b: Tensor, dtype: torch.dtype, options: Options) -> bool:
    """Raises where they cannot be had."""
    is_needed = requires_grad(A, b, dtype)
    if is_needed and not options.differentiable:
        raise ValueError(
            "A or b requires grad, but recover is not differentiable: use Recoverer(A)(b) for gradients, or "
            "call recover under torch.no_grad()"
        )
    return is_needed
