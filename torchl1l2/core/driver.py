"""Run stages in turn, each on the problems that the one before left open. Control only moves forward."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from torch import Tensor

from .batching import concatenate, put, take
from .system import System

Result = TypeVar("Result", bound=tuple[Tensor, ...])

# From the problems and the best so far, if any, to the new best and whether that settles each, `(count, 1)`.
# The best is a named tuple whose `concluded(problem)` has the same form after every stage.
Stage = Callable[[Any, Any], tuple[Any, Tensor]]
Progress = Callable[[float], object]  # is told how many more problems are done

# The open problems of this many chunks go on together, since a stage's last steps cost as much for one
# problem as for a hundred. More would only cost memory.
_CHUNKS_PER_PART = 8


class Problem(Protocol):
    """A named tuple with a row for each problem, of which there is at least one."""

    @property
    def system(self) -> System: ...

    @property
    def chunk_size(self) -> int:
        """How many problems a stage gets at once."""

    @property
    def starts_whole(self) -> bool:
        """Whether the first stage, instead, gets all of a part."""


def run(
    problem: Problem, stages: Sequence[Stage], finish: Callable[[Any, Any], Result], progress: Progress
) -> Result:
    """`finish` gets each part with what it has concluded. The last stage must settle all that it gets."""
    count, size = len(problem.system), _CHUNKS_PER_PART * problem.chunk_size
    if count <= size:
        return finish(problem, _run_stages(problem, None, stages, progress))
    whole: Any = None
    for first in range(0, count, size):  # filled in place, so that the signals are held only once
        part = slice(first, first + size)
        found: Any = run(take(problem, part), stages, finish, progress)
        whole = whole or found._make(field.new_empty(count, *field.shape[1:]) for field in found)
        for field, values in zip(whole, found, strict=True):
            field[part] = values
    return whole


def silent(done: float) -> None:
    """The `Progress` that shows nothing."""


def _run_stages(problem: Problem, before: Any, stages: Sequence[Stage], progress: Progress) -> Any:
    count, results = len(problem.system), []
    size = count if before is None and problem.starts_whole else problem.chunk_size
    for first in range(0, count, size):
        chunk = slice(first, first + size)
        results.append(
            stages[0](*((problem, before) if size >= count else (take(problem, chunk), take(before, chunk))))
        )
    best, settled = map(concatenate, zip(*results, strict=True))
    done = int(settled.count_nonzero())
    progress(done)
    if done == count:
        return best.concluded(problem)
    if done == 0:
        return _run_stages(problem, best, stages[1:], progress)
    left = (~settled).nonzero()[:, 0]
    later = _run_stages(take(problem, left), take(best, left), stages[1:], progress)
    return put(best.concluded(problem), left, later)
