"""Replay the problems of a batch by different routes."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ...core.batching import take


def rerouted(x: Tensor, where: Tensor, route: Callable[..., Tensor], *context: Any) -> Tensor:
    """x, with `route(*context)` for some of the problems."""
    which = where.nonzero()[:, 0]
    if len(which) == 0:
        return x
    if len(which) == len(x):
        return route(*context)
    return x.index_copy(0, which, route(*(take(part, which) for part in context)))
