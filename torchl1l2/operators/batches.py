"""Some of the problems of an operator that has a mask, a kernel or a matrix for each."""

from collections.abc import Callable
from copy import copy
from typing import Any

import torch
from torch import Tensor, nn

from ..common.tensors import seeded_normal
from ..common.torch_internals import Members
from ._base import Operator
from ._dense import Dense

Pick = Callable[[Tensor, int], Tensor]  # is also told how many of the tensor's axes are the batch's


def is_separable(A: Operator) -> bool:
    """Whether all its parts with a batch are built in, so that it is known where they keep it."""
    parts = (part for part in A.modules() if getattr(part, "batch_shape", ()))
    return all(type(part).__module__.startswith(f"{__package__}.") for part in parts)


def has_padding(A: Operator) -> bool:
    """Whether some of its rows may be the zeros that end a problem with fewer measurements than others."""
    return type(A) is not Dense and any(getattr(part, "_is_padded", False) for part in A.modules())


def rows_in_use(A: Operator, like: Tensor) -> Tensor:
    """Those that are not all zero."""
    with torch.no_grad():
        return A(seeded_normal((A.shape[1],), 0, like.dtype, like.device)) != 0


def picked(A: Any, pick: Pick) -> Any:
    """A copy that shares all else with A, and passes gradients to it."""
    if isinstance(A, nn.ModuleList):
        return nn.ModuleList(picked(part, pick) for part in A)
    if not getattr(A, "batch_shape", ()):
        return A
    own = {name: pick(getattr(A, name), len(A.batch_shape)) for name in A._batched}
    clone, (parameters, buffers, modules) = copy(A), Members.of(A)
    Members(
        {name: value for name, value in parameters.items() if name not in own},
        {**buffers, **own},
        {name: picked(part, pick) for name, part in modules.items()},
    ).give_to(clone)
    if hasattr(A, "_batch_shape"):
        clone._batch_shape = tuple(pick(torch.empty(A.batch_shape, device="meta"), len(A.batch_shape)).shape)
    return clone
