"""`shape`, `transform`, `bounds` and `total`: what the caller says of a signal, checked."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.checks import check_broadcasts, check_finite
from ..common.tensors import as_tensor, in_precision, norm, real_dtype, seeded_normal
from ..core.box import Box
from ..core.entry import Form, Layout, prepare_operator
from ..core.system import System
from ..operators import Gradient, Operator, UndecimatedWavelet, as_operator
from ..operators.vectors import as_grid


class Structure(NamedTuple):
    grid: tuple[int, ...]  # empty for a signal that is sparse itself
    transform: Operator | None
    low: Tensor | None
    high: Tensor | None
    total: Tensor | None = None

    @property
    def box(self) -> Box:
        return Box(self.low, self.high, self.total)


def structure_of(
    A: Operator, shape: Any, transform: Any, bounds: Any, total: Any, nonnegative: bool
) -> tuple[Structure | None, bool]:
    """None if there is nothing to say beyond the second result: whether no entry of x is negative."""
    if shape is None and transform is None and bounds is None and total is None:
        return None, nonnegative
    n, T = A.shape[1], None if transform is None else _as_transform(transform, A)
    own_grid = T.grid if isinstance(T, (Gradient, UndecimatedWavelet)) else None
    grid = (own_grid or (n,)) if shape is None else as_grid(_listed(shape))
    if math.prod(grid) != n:
        raise ValueError(f"shape {grid} has {math.prod(grid)} samples, but A of shape {A.shape} measures {n}")
    if own_grid not in (None, grid):
        raise ValueError(f"shape is {grid}, but transform was built for {own_grid}")
    low, high, _ = Box() if bounds is None else as_limits(bounds, "bounds", grid)
    if nonnegative:
        low = torch.zeros(()) if low is None else low.clamp(min=0)
        if high is not None and (high < 0).any():
            raise ValueError(
                "bounds must be (low, high) with low <= high, but nonnegative=True raises low to 0"
            )
    total = None if total is None else _as_total(total)
    if shape is not None or transform is not None:
        return Structure(grid, T, low, high, total), nonnegative
    nonnegative = low is not None and bool((low >= 0).all())
    says_more = total is not None or (high is not None and not high.isposinf().all())
    if not says_more and low is not None and not low.any():
        return None, True
    return Structure((), None, low, high, total), nonnegative


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, (np.ndarray, Tensor)) and value.ndim < 2 else value


def _as_transform(transform: Any, A: Operator) -> Operator:
    try:
        T = as_operator(transform)
    except (TypeError, ValueError) as error:
        raise TypeError(
            "transform must be an operator, such as operators.Gradient(shape), or a matrix, "
            f"got {type(transform).__name__}"
        ) from error
    if T.shape[1] != A.shape[1] or T.batch_shape:
        hint = "; for a synthesis, pass its adjoint .H" if T.shape[0] == A.shape[1] != T.shape[1] else ""
        raise ValueError(
            f"transform must be one operator with {A.shape[1]} columns, as A has, "
            f"got shape {(*T.batch_shape, *T.shape)}{hint}"
        )
    return T


def as_limits(limits: Any, name: str, grid: tuple[int, ...]) -> Box:
    """A pair `(low, high)` for vectors that have this shape, or are flat."""
    limits = _listed(limits)
    if not isinstance(limits, (tuple, list)) or len(limits) != 2:
        raise TypeError(f"{name} must be a pair (low, high), either of which may be None, got {limits!r}")
    pair = [None if limit is None else as_tensor(limit, name).detach() for limit in limits]
    for place, (limit, impossible) in enumerate(zip(pair, (math.inf, -math.inf), strict=True)):
        if limit is None:
            continue
        if limit.is_complex():
            raise TypeError(f"{name} must be real, got {limit.dtype}")
        if (limit.isnan() | (limit == impossible)).any():
            raise ValueError(f"{name} must leave room between them, but one holds NaN or {impossible}")
        limit = limit.flatten(-len(grid)) if limit.shape[-len(grid) :] == grid else limit
        if limit.shape[-1:] not in ((), (1,), (math.prod(grid),)):
            raise ValueError(
                f"{name} must broadcast to {'x' if name == 'bounds' else 'b'} or have shape {grid}, got "
                f"shape {tuple(limit.shape)}; for one limit a problem, add a last axis of length 1"
            )
        pair[place] = limit
    low, high = pair
    if low is not None and high is not None and (low.cpu() > high.cpu()).any():
        raise ValueError(f"{name} must be (low, high) with low <= high, but low is the larger")
    return Box(low, high)


def _as_total(total: Any) -> Tensor:
    total = as_tensor(total, "total").detach()
    if total.is_complex():
        raise TypeError(f"total must be real, got {total.dtype}")
    check_finite(total, "total")
    return total.unsqueeze(-1)


def flat_box(box: Box, system: System, layout: Layout) -> Box:
    """With one row for each problem, in the system's precision."""
    for bound in box[:2]:
        if bound is not None:
            check_broadcasts(bound, (*layout.batch_shape, system.n), "bounds")
    if box.total is not None:
        check_broadcasts(box.total[..., 0], layout.batch_shape, "total")
    box = box.map(lambda limit: torch.atleast_1d(in_precision(limit, system.b.dtype).to(system.b.device)))
    return box.map(lambda limit: limit.expand(*layout.batch_shape, -1).reshape(-1, limit.shape[-1]))


def check_total(box: Box, n: int) -> None:
    """Refuse a total that the bounds rule out, by more than their rounding."""
    for bound, side, name in ((box.low, -1, "lower"), (box.high, 1, "upper")):
        if bound is not None and box.total is not None:
            total, sums = (
                box.total.cpu(),
                torch.atleast_1d(bound.cpu()).expand(*bound.shape[:-1], n).sum(-1, keepdim=True),
            )
            if (side * (total - sums) > n * torch.finfo(sums.dtype).eps * total.abs()).any():
                raise ValueError(f"total cannot be reached, as it lies beyond the sum of the {name} bounds")


def prepare_transform(T: Operator, form: Form) -> Operator:
    """T, checked, and in the precision of the signals."""
    if T.device not in (None, form.device):
        raise ValueError(f"transform and b must be on the same device, got {T.device} and {form.device}")
    like = torch.empty(0, dtype=form.dtype, device=form.device)
    like = like.real if form.splits else like
    dtype = torch.promote_types(like.dtype, torch.complex64) if T.is_complex else like.dtype
    if T.dtype is not None and real_dtype(T.dtype) != real_dtype(dtype):  # a sparse matrix would promote x
        T = copy.deepcopy(T).to(real_dtype(dtype))
    prepared = prepare_operator(T, Form(dtype, form.device, (), splits=False))
    if not 0 < norm(prepared(seeded_normal((1, T.shape[1]), 0, dtype, form.device))) < math.inf:
        raise ValueError("transform must be finite and not all zero")
    return prepared


def is_basis(T: Operator | None, form: Form) -> bool:
    """Whether `x = T^H c` for free coefficients c, which makes the problem an ordinary sparse one."""
    if T is None or T.shape[0] != T.shape[1] or (T.is_complex and (form.splits or not form.dtype.is_complex)):
        return False
    probe = seeded_normal((1, T.shape[1]), 0, form.dtype, form.device)
    probe = probe.real if form.splits else probe
    return bool(norm(T.adjoint(T(probe)) - probe) < 100 * torch.finfo(form.dtype).eps * norm(probe))
