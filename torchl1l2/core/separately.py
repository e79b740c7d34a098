"""One problem at a time, for a batch of operators whose matrices would be too large to form."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..common.checks import broadcast_batches, check_broadcasts
from ..common.tensors import as_tensor
from ..operators import Dense, Operator
from ..operators.batches import is_separable, picked
from . import sensing

Fields = Sequence[Tensor | None]


def needs_separating(A: Operator) -> bool:
    is_large = (
        bool(A.batch_shape) and type(A) is not Dense and A.shape[0] * A.shape[1] > sensing.SMALL_OPERATOR
    )
    return is_large and is_separable(A)


def separately(
    answer: Callable[..., Fields],
    A: Operator,
    b: Tensor,
    scalars: Mapping[str, Any],
    vectors: Mapping[str, Any],
) -> Fields:
    """Join the fields of `answer(A, b, **scalars, **vectors)` for each single operator of the batch.

    Those two hold what may differ between problems: one value for each, or one along a last axis.
    """
    batch, values = broadcast_batches(A.batch_shape, tuple(b.shape[:-1])), {"b": b, **scalars, **vectors}
    ranks = {}  # how many of each value's axes are the batch's
    for name, value in values.items():
        if hasattr(value, "__len__") and not isinstance(value, str):
            values[name] = value = as_tensor(value, name)
            check_broadcasts(value, batch if name in scalars else (*batch, *value.shape[-1:]), name)
            ranks[name] = value.ndim - (name not in scalars)
    values["b"], ranks["b"] = b.expand(*batch, -1), len(batch)

    def joined(A: Operator, values: dict[str, Any]) -> Fields:
        axis = next((axis for axis in range(-len(A.batch_shape), 0) if A.batch_shape[axis] > 1), None)
        if axis is None:
            return answer(picked(A, lambda value, rank: value[(0,) * rank]), **values)
        parts = []
        for place in range(A.batch_shape[axis]):

            def pick(value: Tensor, rank: int, place: int = place) -> Tensor:
                is_shared = rank + axis < 0 or value.shape[rank + axis] == 1
                return value if is_shared else value.narrow(rank + axis, place, 1)

            own = {name: pick(values[name], rank) for name, rank in ranks.items()}
            parts.append(joined(picked(A, pick), values | own))
        return [
            None if each[0] is None else torch.cat(each, len(batch) + axis)
            for each in zip(*parts, strict=True)
        ]

    return joined(A, values)
