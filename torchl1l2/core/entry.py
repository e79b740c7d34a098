"""What the entry points share: from the caller's arguments to a `System`, and from flat results back."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

from ..common.checks import check_choice, check_finite, check_last_axis
from ..common.tensors import as_tensor, real_dtype
from ..operators import Dense, Operator, as_operator
from ..solution import History, Solution
from .system import System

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
        return value.to(real_dtype(self.dtype)) if value.is_floating_point() else value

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


class _RealSignal(Operator):
    """A complex operator on real signals, with the real and imaginary parts of its output side by side."""

    def __init__(self, A: Operator) -> None:
        super().__init__((2 * A.shape[0], A.shape[1]))
        self.A = A

    def forward(self, x: Tensor) -> Tensor:
        return _split_parts(self.A(x), -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(torch.complex(*y.chunk(2, -1))).real


def _split_parts(value: Tensor, axis: int) -> Tensor:
    return torch.cat([value.real, value.imag if value.is_complex() else torch.zeros_like(value)], axis)


def prepare(A: Any, b: Any, *, real: bool) -> tuple[System, Layout]:
    """Validate shapes, devices and b, promote to one dtype and flatten the batch. Keeps the graph."""
    operator, b = as_operator(A), as_tensor(b, "b")
    if b.layout != torch.strided:
        b = b.to_dense()
    check_last_axis(b, operator.shape[0], "b", operator.shape)
    device, dtype = operator.device, torch.promote_types(operator.dtype or b.dtype, b.dtype)
    if device is not None and device != b.device:
        raise ValueError(f"A and b must be on the same device, got {device} and {b.device}")
    check_finite(b, "b")
    working = torch.promote_types(dtype, torch.complex64 if operator.is_complex else torch.float32)
    dtype = working if working.is_complex else dtype

    batch_shape = tuple(b.shape[:-1])
    if type(operator) is Dense or operator.batch_shape:
        matrix = operator.matrix if type(operator) is Dense else operator.to_dense()
        if matrix.ndim > 2:
            batch_shape = _broadcast_batches(tuple(matrix.shape[:-2]), batch_shape)
            b = b.expand(*batch_shape, -1)
            matrix = matrix.expand(*batch_shape, -1, -1).flatten(0, -3)
        if matrix.dtype != working or operator.batch_shape:
            operator = Dense(matrix.to(working))
    else:
        operator._check(b.new_empty(0, dtype=working))
    b = b.to(working).reshape(-1, operator.shape[0])
    if real and working.is_complex:
        operator = (
            Dense(_split_parts(operator.matrix, -2)) if type(operator) is Dense else _RealSignal(operator)
        )
        b, dtype = _split_parts(b, -1), real_dtype(dtype)
    return System(operator, b), Layout(batch_shape, dtype)


def _broadcast_batches(of_A: tuple[int, ...], of_b: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return tuple(torch.broadcast_shapes(of_A, of_b))
    except RuntimeError:
        raise ValueError(f"the batch shapes of A and b must broadcast, got {of_A} and {of_b}") from None


def check_matrix(system: System, column_norm: Tensor) -> None:
    """Reject an A that is not finite or is all zero, which its typical column norm shows at no extra cost."""
    if all(0 < value < math.inf for value in column_norm.flatten().tolist()):
        return
    if system.matrix is not None:
        check_finite(system.matrix, "A")
    if system.matrix is None or not system.matrix.flatten(-2).any(-1).all():
        raise ValueError("A must be finite and have a non-zero entry, but it is all zero or holds NaN or inf")
    raise ValueError(f"A is too large or too small to square in {system.b.dtype}: rescale it")


def uses_numba(engine: str, system: System) -> bool:
    """Resolve the `engine` argument."""
    check_choice(engine, "engine", ("auto", "torch", "numba"))
    obstacle = None
    if system.matrix is None:
        obstacle = f"an explicit dense matrix, got {type(system.A).__name__}"
    elif system.b.device.type != "cpu":
        obstacle = f"CPU tensors, got {system.b.device}"
    if engine == "numba" and obstacle:
        raise ValueError(f"engine='numba' needs {obstacle}; use engine='auto' or 'torch'")
    return engine != "torch" and obstacle is None


def requires_grad(system: System) -> bool:
    """Whether autograd is recording and would expect a graph through A or b."""
    if not torch.is_grad_enabled():
        return False
    # An operator may reach tensors that are not its parameters, so ask its output.
    source = system.A(system.b.new_zeros(1, system.n)) if system.matrix is None else system.matrix
    return system.b.requires_grad or source.requires_grad


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend autocast: optimality cannot be resolved in 16 bits."""
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    with torch.autocast(device.type, enabled=False) if active else nullcontext():
        yield


def outside_compiled_graphs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run eagerly inside a compiled model: a loop whose length depends on the data has no graph to capture.

    Unlike `torch.compiler.disable` as a decorator, this does not import the compiler for those who never use
    it.
    """

    @wraps(function)
    def eager(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return eager
