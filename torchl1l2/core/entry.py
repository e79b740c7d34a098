"""What the entry points share: from the caller's arguments to a `System`, and from flat results back."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from ..common.checks import broadcast_batches, check_finite, check_last_axis
from ..common.tensors import as_tensor, real_dtype
from ..operators import Dense, Operator, as_operator
from ..solution import History, Solution
from .real_signal import RealSignal, split_parts
from .system import System
from .transforms import untransformed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Layout(NamedTuple):
    """How flat results go back to the caller."""

    batch_shape: tuple[int, ...]
    dtype: torch.dtype

    def signals(self, x: Tensor) -> Tensor:
        x = x.reshape(*self.batch_shape, x.shape[-1])
        return x if x.dtype == self.dtype else x.to(self.dtype)

    def scalars(self, value: Tensor) -> Tensor:
        value = value.reshape(self.batch_shape)
        is_ready = value.dtype == self.dtype or not value.is_floating_point()
        return value if is_ready else value.to(real_dtype(self.dtype))

    def solution(
        self,
        x: Tensor,
        objective: Tensor,
        iterations: Tensor,
        status: Tensor,
        stationarity: Tensor,
        history: History | None,
    ) -> Solution:
        if history is not None:
            records = Layout((len(history.x), *self.batch_shape), self.dtype)
            history = History(
                records.signals(history.x), *map(records.scalars, (history.objective, history.step_size))
            )
        objective, iterations, status, stationarity = map(
            self.scalars, (objective, iterations, status, stationarity)
        )
        return Solution(self.signals(x), objective, iterations, status, stationarity, history)


class Form(NamedTuple):
    """All that the working copy of A depends on, besides A itself."""

    dtype: torch.dtype  # before any split into real parts
    device: torch.device
    batch_shape: tuple[int, ...]  # empty for an A that all problems share
    splits: bool  # a real signal has complex measurements, which count as two real ones each


def prepare(A: Any, b: Any, *, real: bool) -> tuple[System, Layout]:
    """Validate shapes, devices and b, promote to one dtype and flatten the batch. Keeps the graph."""
    operator = as_operator(A)
    b, layout, form = prepare_measurements(operator, b, real=real)
    return System(prepare_operator(operator, form), b), layout


def in_place_of(own: Operator, A: Any) -> Operator:
    """The operator of one call of a module, whose other settings are for signals of its own A's length."""
    A = as_operator(A)
    if A.shape[1] != own.shape[1]:
        raise ValueError(
            f"A must take the {own.shape[1]} entries that the module's own does, got shape {A.shape}"
        )
    return A


def prepare_measurements(A: Operator, b: Any, *, real: bool, hint: str = "") -> tuple[Tensor, Layout, Form]:
    """`hint` ends the refusal of a b that is not finite."""
    b, layout = broadcast_measurements(A, b, real=real)
    if (device := A.device) is not None and device != b.device:
        raise ValueError(f"A and b must be on the same device, got {device} and {b.device}")
    check_finite(b, "b", hint)
    form = Form(b.dtype, b.device, layout.batch_shape if A.batch_shape else (), real and b.is_complex())
    b = b.reshape(-1, A.shape[0])
    return split_parts(b, -1) if form.splits else b, layout, form


def broadcast_measurements(A: Operator, b: Any, *, real: bool) -> tuple[Tensor, Layout]:
    """b in the working dtype, with all the batch's axes. No value is read."""
    b = as_tensor(b, "b")
    if b.layout != torch.strided:
        b = b.to_dense()
    check_last_axis(b, A.shape[0], "b", A.shape)
    dtype = torch.promote_types(A.dtype or b.dtype, b.dtype)
    working = torch.promote_types(dtype, torch.complex64 if A.is_complex else torch.float32)
    dtype = working if working.is_complex else dtype

    if A.batch_shape:
        b = b.expand(*broadcast_batches(A.batch_shape, tuple(b.shape[:-1])), -1)
    return b.to(working), Layout(tuple(b.shape[:-1]), real_dtype(dtype) if real else dtype)


def prepare_operator(A: Operator, form: Form) -> Operator:
    if form.batch_shape:
        matrices = A.to_dense().expand(*form.batch_shape, -1, -1).flatten(0, -3)
        A = Dense(matrices.to(form.dtype))
    elif type(A) is not Dense:
        A._check(torch.empty(0, dtype=form.dtype, device=form.device))
    elif A.dtype != form.dtype:
        A = Dense(A.matrix.to(form.dtype))
    if not form.splits:
        return A
    return Dense(split_parts(A.matrix, -2)) if type(A) is Dense else RealSignal(A)


def requires_grad(A: Operator, b: Tensor, dtype: torch.dtype) -> bool:
    """Whether autograd is recording and would expect a graph through b, or through A on this `dtype`."""
    if not torch.is_grad_enabled():
        return False
    # An operator may reach tensors that are not its parameters, so ask its output.
    source = A.matrix if type(A) is Dense else A(b.new_zeros(1, A.shape[1], dtype=dtype))
    return b.requires_grad or source.requires_grad


def outside_compiled_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run eagerly inside a compiled model: a loop whose length depends on the data has no graph to capture.

    Unlike `torch.compiler.disable` as a decorator, this does not import the compiler for those who never use
    it. Tracing and `torch.func` cannot follow such a loop either: see `untransformed`.
    """
    name = function.__qualname__.removesuffix(".forward")

    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with untransformed(name):
            return function(*args, **kwargs)

    @wraps(function)
    def eager(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(guarded)(*args, **kwargs)
        with untransformed(name):  # not by way of `guarded`, as warnings count the frames to the caller
            return function(*args, **kwargs)

    return eager
