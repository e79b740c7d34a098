"""Run a batch in blocks of iterations, so that finished problems stop costing work."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .sensing import MatrixSensing
from .system import System

MOST_ITERATIONS = 2**62  # a higher max_iter would overflow the 64-bit counters
RUNNING = -1  # the status of a problem that has not ended

Batch = TypeVar("Batch")
State = TypeVar("State", bound=tuple[Any, ...])


def take(value: Batch, problems: Tensor | slice) -> Batch:
    """Some problems of a tensor, a `System`, or a named tuple of these. Anything else is shared by all."""
    result: Any = value
    if isinstance(value, Tensor):
        result = value[problems]
    elif isinstance(value, System):
        result = value.take(problems)
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        result = type(value)(*(take(field, problems) for field in value))
    return result


def moved(value: Batch, device: torch.device) -> Batch:
    """As `take`, to another device. A `System` must have a matrix, and may only go to the host."""
    result: Any = value
    if isinstance(value, Tensor):
        result = value.to(device)
    elif isinstance(value, System) and value.b.device != device:
        assert isinstance(value.sensing, MatrixSensing)
        result = System(value.sensing.on_host, value.b.to(device))
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        result = type(value)(*(moved(field, device) for field in value))
    elif isinstance(value, tuple):
        result = tuple(moved(field, device) for field in value)
    return result


def put(whole: Batch, problems: Tensor, part: Batch) -> Batch:
    """A copy of a tensor, or of a named tuple of them, with some problems replaced."""
    old: Any = whole
    if isinstance(old, Tensor):
        return old.index_copy(0, problems, part)  # type: ignore[arg-type,return-value]
    return type(old)(*(put(field, problems, new) for field, new in zip(old, part, strict=True)))  # type: ignore[call-overload]


def for_some(where: Tensor, whole: Batch, step: Callable[..., Batch], *arguments: Any) -> Batch:
    """`whole`, with the problems `where`, `(count, 1)`, replaced by `step` on their part of the arguments."""
    which = where.nonzero()[:, 0]
    if len(which) == 0:
        return whole
    if len(which) == len(where):
        return step(*arguments)
    return put(whole, which, step(*(take(argument, which) for argument in arguments)))


def choose(condition: Tensor, chosen: State, other: State) -> State:
    """`torch.where` over named tuples, for a condition of shape `(count, 1)`."""

    def either(first: Any, second: Any) -> Any:
        if first is second:
            return first
        if isinstance(first, tuple):
            return choose(condition, first, second)
        return torch.where(condition.unsqueeze(-1) if first.ndim == 3 else condition, first, second)

    return type(chosen)(*(either(*pair) for pair in zip(chosen, other, strict=True)))


def concatenate(parts: Sequence[Batch]) -> Batch:
    """Join tensors, or named tuples of them. Anything else is shared by all."""
    first: Any = parts[0]
    if len(parts) > 1 and isinstance(first, Tensor):
        first = torch.cat(list(parts))  # type: ignore[arg-type]
    elif len(parts) > 1 and isinstance(first, tuple):
        first = type(first)(*map(concatenate, zip(*parts, strict=True)))  # type: ignore[call-overload]
    return first


def run_fresh_blocks(
    problem: Batch, state: State, advance: Callable[[Batch, State, int, int], State], blocks: int
) -> State:
    """`run_blocks` where every problem starts out running, at x = 0. That spares the first transfer."""
    return run_blocks(problem, advance(problem, state, 0, 0), advance, blocks, first=1)


def run_blocks(
    problem: Batch,
    state: State,
    advance: Callable[[Batch, State, int, int], State],
    blocks: int | None = None,
    first: int = 0,
) -> State:
    """Repeat `advance(problem, state, block number, widest support)` on the problems that are still running.

    `state` has the fields `x` and `status`. Each block costs one transfer to the host.
    """
    whole: Any = state
    current, block = whole, first
    problems = torch.arange(len(current.x), device=current.x.device)
    while blocks is None or block < blocks:
        sizes = torch.where(current.status[:, 0] == RUNNING, current.x.count_nonzero(-1), -1).tolist()
        running = [place for place, size in enumerate(sizes) if size >= 0]
        if not running:
            break
        if len(running) < len(sizes):
            whole = put(whole, problems, current)
            keep = torch.tensor(running, device=problems.device)
            problem, current, problems = take(problem, keep), take(current, keep), problems[keep]
        current = advance(problem, current, block, max(sizes))
        block += 1
    return current if len(problems) == len(whole.status) else put(whole, problems, current)
