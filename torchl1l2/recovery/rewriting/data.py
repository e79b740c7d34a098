"""A call's data with one layout for every option, and its weights checked."""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...analysis.problem import Box
from ...common.checks import check_last_axis
from ...common.tensors import as_tensor, in_precision
from ...operators import Dense, Operator
from ..options import Options
from ..problem import Answer


class Data(NamedTuple):
    """Tensors are `(sets, channels, ...)`. A set's channels share a support; without `joint` it has one."""

    A: Operator
    b: Tensor  # 0 where it is missing
    weights: Tensor
    noise: Tensor | None
    box: Box

    def take(self, sets: Tensor) -> "Data":
        A = Dense(self.A.to_dense()[sets]) if self.A.batch_shape else self.A
        noise, low, high = (None if field is None else field[sets] for field in (self.noise, *self.box))
        return Data(A, self.b[sets], self.weights[sets], noise, Box(low, high))

    def without(self, rows: Tensor) -> "Data":
        return self._replace(weights=self.weights * ~rows)

    def bounded(self, options: Options) -> Options:
        """The options, with the bounds of just these sets."""
        if options.structure is None:
            return options
        return replace(options, structure=options.structure._replace(low=self.box.low, high=self.box.high))


class Found(NamedTuple):
    answer: Answer
    intercept: Tensor
    residual: Tensor  # `b - Ax - intercept`, on every row and before the weights


def checked_weights(row_weights: Any, A: Operator, b: Tensor) -> Tensor:
    weights = as_tensor(row_weights, "row_weights").detach()
    if weights.is_complex():
        raise TypeError(f"row_weights must be real, got {weights.dtype}")
    if isinstance(row_weights, Tensor) and weights.device != b.device:
        raise ValueError(f"row_weights and b must be on the same device, got {weights.device} and {b.device}")
    check_last_axis(weights, A.shape[0], "row_weights", A.shape)
    weights = in_precision(
        weights, reduce(torch.promote_types, (b.dtype, A.dtype or b.dtype, torch.float32))
    ).to(b.device)
    if not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError(
            "row_weights must be finite and non-negative, with 0 for a missing measurement, but it holds "
            f"{weights[~(weights.isfinite() & (weights >= 0))][0].item()}"
        )
    return weights


def spread_weights(weights: Tensor, batch_shape: tuple[int, ...], intercept: bool) -> Tensor:
    """One row for each problem, which must leave it something to fit."""
    weights = weights.expand(*batch_shape, -1)
    is_empty = (weights.count_nonzero(-1) <= intercept).flatten()
    if is_empty.any():
        which = f"problem {int(is_empty.nonzero()[0])} of the flattened batch" if batch_shape else "b"
        needed = "two measurements, as intercept takes one" if intercept else "one measurement"
        raise ValueError(f"each problem needs {needed}, but {which} has fewer that are not missing")
    return weights
