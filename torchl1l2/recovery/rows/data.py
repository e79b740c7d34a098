"""A call's data in one layout for every option, and what is found for it."""

from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...common.checks import broadcast_batches, check_broadcasts, check_last_axis
from ...common.tensors import Scalar, as_tensor, in_precision, median_of, real_dtype
from ...core.arguments import scalar_rows
from ...core.batching import take
from ...core.box import Box
from ...core.entry import Form, Layout, prepare_measurements
from ...core.system import System
from ...noise import Whitening
from ...operators import Dense, Operator
from ..options import Options
from ..priors import MISSING_HINT
from ..problem import Answer
from ..structure import flat_box

# Of the median weight. Such a row is as good as a constraint, and a heavier one would hide the others in the
# rounding of the normal equations.
_HEAVIEST = 1e4


class Data(NamedTuple):
    """Tensors are `(sets, channels, ...)`. A set's channels share a support; without `joint` it has one."""

    A: Operator
    b: Tensor  # 0 where it is missing
    weights: Tensor  # as they are known
    side: Tensor | None  # 1 or -1 where the true measurement lies above or below b, which is clipped
    noise: Tensor | None
    box: Box
    model: Whitening | None = None  # of the noise, with the weights in it, if one has been fitted
    answer: Answer | None = None  # an earlier one, to go on from

    @staticmethod
    def of(
        system: System,
        weights: Tensor,
        side: Tensor | None,
        noise: Scalar | None,
        options: Options,
        layout: Layout,
    ) -> "Data":
        channels = options.channels(layout.batch_shape)

        def by_set(rows: Tensor) -> Tensor:
            return rows.unflatten(0, (len(system) // channels, channels))

        A = system.A if system.sensing.is_shared else Dense(by_set(system.A.to_dense()))
        noise = None if noise is None else by_set(scalar_rows(noise, "noise", system, layout).detach()[:, 0])
        box = flat_box(Box() if options.structure is None else options.structure.box, system, layout)
        side = None if side is None else by_set(side)
        return Data(A, by_set(system.b), by_set(weights), side, noise, box.map(by_set))

    @property
    def whitening(self) -> Whitening:
        return Whitening.white(self.b, self.weights) if self.model is None else self.model

    def take(self, sets: Tensor) -> "Data":
        return take(self, sets)._replace(A=Dense(self.A.to_dense()[sets]) if self.A.batch_shape else self.A)

    def without(self, rows: Tensor) -> "Data":
        return self._replace(weights=self.weights * ~rows)


class Found(NamedTuple):
    answer: Answer
    intercept: Tensor
    residual: Tensor  # `b - Ax`, less any offset or baseline, on every row and before the weights
    whitening: Whitening  # under which it was found
    outliers: Tensor

    @staticmethod
    def of(data: Data, answer: Answer) -> "Found":
        """From an answer to the data as it stands, in any batch shape and precision."""
        x, *rest = (field.unflatten(0, data.b.shape[:2]) for field in answer.flat(data.b.dtype))
        residual = data.b - data.A(x)
        answer = Answer(x, *(field[..., 0] for field in rest))
        return Found(answer, torch.zeros_like(residual[..., 0]), residual, data.whitening, data.weights < 0)


def checked_data(
    A: Operator, b: Tensor, row_weights: Any, options: Options
) -> tuple[Tensor, Tensor, Tensor | None, Layout, Form]:
    """b, its weights and the sides on which it is clipped, each with a row for each problem."""
    shape = (*broadcast_batches(A.batch_shape, tuple(b.shape[:-1])), A.shape[0])
    weights, side = b.real.new_ones(A.shape[0]), None
    if row_weights is not None:
        weights = _checked_weights(row_weights, A, b)
        check_broadcasts(weights, shape, "row_weights")
    if options.clipped is not None:
        b, side = _at_limits(A, b, options.clipped, shape)
    b, layout, form = prepare_measurements(A, torch.where(weights > 0, b, 0), real=False, hint=MISSING_HINT)
    weights = weights.to(real_dtype(b.dtype)).expand(shape)
    _check_enough_rows(weights, options)
    return b, weights.reshape(b.shape), side, layout, form


def _checked_weights(row_weights: Any, A: Operator, b: Tensor) -> Tensor:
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
    return weights.minimum(_HEAVIEST * median_of(weights, weights > 0))


def _at_limits(A: Operator, b: Tensor, limits: Box, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    if b.is_complex() or A.is_complex:
        raise TypeError("clipped needs real measurements, but A or b is complex")
    for limit in limits[:2]:
        if limit is not None:
            check_broadcasts(limit, shape, "clipped")
    limits = limits.map(lambda limit: limit.to(b.dtype).to(b.device))
    b = limits.clamp(b.expand(shape))
    low, high = limits.bounds(b)
    side = _meets_limit(b.detach(), high - b).long() - _meets_limit(b.detach(), b - low).long()
    return b, side.reshape(-1, shape[-1])


def _meets_limit(b: Tensor, room: Tensor) -> Tensor:
    """Also if b was stored in 32 bits, or piles up one quantisation step short, as 32767 is of 32768."""
    gaps = b.sort().values.diff(prepend=torch.full_like(b[..., :1], -torch.inf))
    step = torch.where(gaps > 0, gaps, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=0.0)
    is_nearest = room == room.nan_to_num(torch.inf).amin(-1, keepdim=True)
    is_piled = is_nearest & (is_nearest.sum(-1, keepdim=True) > 1) & ((room / step).round() <= 1)
    return is_piled | (room <= torch.finfo(torch.float32).eps * b.abs())


def _check_enough_rows(weights: Tensor, options: Options) -> None:
    """Each problem must be left something to fit."""
    is_empty = (weights.count_nonzero(-1) <= options.unpenalised).flatten()
    if is_empty.any():
        which = f"problem {int(is_empty.nonzero()[0])} of the flattened batch" if weights.ndim > 1 else "b"
        needed = "two measurements, as intercept takes one" if options.intercept else "one measurement"
        if options.free:
            needed = f"{options.unpenalised + 1} measurements, as each free column takes one"
        raise ValueError(f"each problem needs {needed}, but {which} has fewer that are not missing")
