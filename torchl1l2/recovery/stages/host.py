"""Searches on a matrix run on the host, as each of their steps would cost a device dozens of launches."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from ...core.batching import moved
from ...engines.choice import NUMBA
from ...engines.host import HOST
from ..problem import Problem

Step = TypeVar("Step", bound=Callable[..., Any])


def on_host(step: Step) -> Step:
    """For a function of a problem, and of tensors or tuples of them. An operator's stays where it is."""

    @wraps(step)
    def hosted(problem: Problem, *rest: Any) -> Any:
        if problem.system.matrix is None:
            return step(problem, *rest)
        found = step(moved(problem, HOST)._replace(engine=NUMBA), *(moved(part, HOST) for part in rest))
        return moved(found, problem.system.b.device)

    return cast(Step, hosted)
