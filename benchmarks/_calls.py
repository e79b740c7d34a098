"""Calls of the public interface and their answers, as plain data that any commit's library can take."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import torchl1l2 as tl

from ._measuring import timed


class Recipe:
    """An operator by its public name, since a pickled one would tie a call to one commit's internals."""

    def __init__(self, name: str, shape: int | tuple[int, ...], *arguments: Any, **options: Any) -> None:
        self.name, self.shape, self.arguments, self.options = name, shape, arguments, options

    def build(self) -> Any:
        return getattr(tl.operators, self.name)(self.shape, *self.arguments, **self.options)


class Call(NamedTuple):
    A: NDArray | Recipe
    b: NDArray
    options: dict[str, Any]
    function: str = "recover"


class Answer(NamedTuple):
    x: NDArray
    exact: NDArray | bool = False
    intercept: NDArray | float = 0.0
    warned: bool = False
    seconds: float = 0.0
    failure: str = ""


class Case(NamedTuple):
    """`score` gives an entry for each problem: the units that a comparison takes to be independent.

    `truth` is the true x, where there is one.
    """

    call: Call
    score: Callable[[Answer], NDArray]
    truth: NDArray | None = None


def answer(call: Call) -> Answer:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            A = call.A.build() if isinstance(call.A, Recipe) else call.A
            seconds, result = timed(partial(getattr(tl, call.function), A, call.b, **call.options))
            return Answer(
                np.asarray_chkfinite(result.x.numpy()).reshape(_shape_of_x(call)),
                result.exact.numpy() if call.function == "recover" else False,
                result.intercept.numpy() if call.options.get("intercept") else 0.0,
                bool(caught),
                seconds,
            )
        except Exception as error:
            return failed(call, error)


def failed(call: Call, error: Exception) -> Answer:
    """A call that fails is scored as if it had returned zero."""
    return Answer(np.zeros(_shape_of_x(call)), failure=f"{type(error).__name__}: {error}")


def _shape_of_x(call: Call) -> tuple[int, ...]:
    n = np.prod(call.A.shape) if isinstance(call.A, Recipe) else call.A.shape[-1]
    return (*call.b.shape[:-1], n)
