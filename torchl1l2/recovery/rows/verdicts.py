"""Leaving rows out by what the answer without them says of them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...core.batching import put
from .data import Data, Found

Solve = Callable[[Data], Found]

_ROUNDS = 5  # at most; one or two settle most problems, and a row near a threshold can flip for ever


def until_verdicts_stand(
    data: Data, solve: Solve, found: Found, left_out: Tensor, judge: Callable[[Found, Tensor], Tensor]
) -> tuple[Found, Tensor]:
    """An answer, and the rows that it leaves out. `judge` says which those should be, given both."""
    for _ in range(_ROUNDS - 1):
        with torch.no_grad():
            before, left_out = left_out, judge(found, left_out)
        changed = (left_out != before).flatten(1).any(-1).nonzero()[:, 0]
        if len(changed) == 0:
            break
        found = put(found, changed, solve(data.without(left_out).take(changed)))
    return found, left_out
