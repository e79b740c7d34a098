"""A call of `L1L2Layer` as pure functions of a flat list of tensors, which is what transforms can follow.

The list holds the `Rows`, then the labels of the groups, then the tensors of A.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff.implicit import NewtonCorrection, imbalance_in_ball, newton_step
from ..autodiff.opaque import Kernel, Tensors, one_by_one, opaque
from ..autodiff.operator_state import pinned
from ..autodiff.witness import MODIFIED, check_repeated, tolerance
from ..common.checks import check_broadcasts, check_last_axis, check_number
from ..common.grouping import count_channels, join_channels, split_channels, unread_grouping
from ..common.precision import full_precision, full_precision_backward
from ..common.tensors import as_tensor, in_precision, norm, per_problem, real_dtype
from ..common.torch_internals import may_be_differentiated, on_values
from ..core.entry import broadcast_measurements
from ..core.model import Model
from ..engines.task import REACH
from ..operators import Operator
from ..solution import Status, warn_unconverged
from ._batch import Batch
from ._solve import solve_with_lasso

_GRAPH_TOL_POWER = 0.25  # of machine epsilon: a compiled product may be rounded to TF32 or bfloat16
_PRIME, _SCRAMBLE = 1009, 389  # squares modulo a prime have a flat spectrum; the factor mixes the first ones
_STALE = (
    "A depends on a tensor that is neither its parameter nor its attribute, and that the compiled function "
    "changes before it calls L1L2Layer: make it a buffer of A, or change it outside the compiled function"
)
_MAPPED_CLOSURE = (
    "L1L2Layer cannot run under vmap over a tensor that A only refers to, as a closure does: make it a "
    "parameter or a buffer of A"
)


class Options(NamedTuple):
    """The arguments of `solve` that are no tensors. Saved programs hold them by name."""

    nonnegative: bool
    real: bool
    joint: bool
    engine: str
    tol: float | None
    max_iter: int | None
    named_start: str | None
    radius: float | None


class Rows(NamedTuple):
    """The tensors that have all the batch's axes, so that one more in front is just a larger batch."""

    b: Tensor  # in the working dtype
    lam: Tensor
    eps: Tensor
    damping: Tensor
    weights: Tensor | None
    x0: Tensor | None
    witness: Any = None  # an earlier `fingerprint`, which shows whether A is still the same
    # The solution, or 0 where it passes no derivatives. Then, along the same axis, the lasso's solution, or 0
    # unless the ball that it has sized holds x.
    point: Any = None
    right: Any = None  # the right side of a Newton step


ROWS = len(Rows._fields)


def lay_out(
    A: Operator, b: Any, *, lam: Any, eps: Any, damping: Any, weights: Any, x0: Any, groups: Any, **rest: Any
) -> tuple[list[Any], Options, torch.dtype]:
    """The tensors up to those of A, the options, and the dtype of x. Values are left for `solve` to check."""
    options = Options(**rest, named_start=x0 if isinstance(x0, str) else None)
    b = as_tensor(b, "b")
    full_b, layout = broadcast_measurements(A, b, real=options.real or options.nonnegative)
    channels = count_channels(options.joint, b, "b", layout.batch_shape)
    problems = layout.batch_shape if channels is None else layout.batch_shape[:-1]
    rows = Rows(
        full_b.clone(),
        _expanded(lam, "lam", problems, full_b),
        _expanded(eps, "eps", problems, full_b),
        _expanded(damping, "damping", problems, full_b),
        None if weights is None else _signals(weights, "weights", A, full_b),
        None if x0 is None or isinstance(x0, str) else _signals(x0, "x0", A, full_b).detach(),
    )
    return [*rows, groups], options, layout.dtype


def _expanded(value: Any, name: str, shape: tuple[int, ...], b: Tensor) -> Tensor:
    if isinstance(value, (int, float)):
        check_number(value, name)
        return b.new_full(shape, value, dtype=real_dtype(b.dtype))
    tensor = as_tensor(value, name)
    if not isinstance(value, Tensor) or tensor.ndim == 0:  # these go with any device
        tensor = in_precision(tensor, b.dtype).to(b.device)
    check_broadcasts(tensor, shape, name)
    return tensor.clone().expand(shape)  # the caller may overwrite its own before the backward pass


def _signals(value: Any, name: str, A: Operator, b: Tensor) -> Tensor:
    check_last_axis(as_tensor(value, name), A.shape[1], name, A.shape)
    return _expanded(value, name, (*b.shape[:-1], A.shape[1]), b)


@dataclass(frozen=True)
class Call:
    """All of a call but its tensors. Of A's own, those in `names` are ignored."""

    A: Operator
    names: Sequence[str]
    options: Options

    def differentiable_solution(self, *tensors: Any) -> Tensor:
        """x under `torch.func`, which differentiates it as autograd does after `attach_gradients`."""
        x, witness, point = self._opaque(self.solution, tensors)
        tensors = tuple(with_rows(tensors, witness=witness, point=point))
        rows, _, A = self._unpack(tensors)
        # An operator may reach tensors that are not its own, so ask its output.
        sources = (fingerprint(A, rows.b.dtype, rows.b.device), *tensors)
        if not any(tensor is not None and may_be_differentiated(tensor) for tensor in sources):
            return x

        with full_precision(x.device), full_precision_backward(x.device):
            return x + self._motion(tensors, follows_lasso=self.options.radius is None)

    def gradients(self, wanted: Sequence[int], *tensors: Any) -> list[Tensor]:
        """Those of the tensors in the `wanted` places, given that of x as `right`."""
        leaves, rows = detached(tensors), Rows(*tensors[:ROWS])
        varied = [leaves[place].requires_grad_() for place in wanted]
        with torch.enable_grad(), full_precision(rows.b.device):
            motion = self._motion(leaves, follows_lasso=bool(_halves(rows.point)[1].any()))
            found = torch.autograd.grad(motion, varied, rows.right, materialize_grads=True)
        return [_fresh(gradient.detach()) for gradient in found]

    def solution(self, *tensors: Any) -> tuple[Tensor, Tensor, Tensor]:
        """x, and the `witness` and the `point` that its derivatives need."""
        rows, groups, A = self._unpack(tensors)
        options = self.options._asdict()
        x0 = options.pop("named_start") or rows.x0
        options |= {"eps": rows.eps, "damping": rows.damping, "weights": rows.weights, "groups": groups}
        with torch.no_grad():
            found, lasso = solve_with_lasso(A, rows.b, rows.lam, x0=x0, **options)
            witness = fingerprint(A, rows.b.dtype, rows.b.device)
        warn_unconverged(found.status)
        if rows.witness is not None:
            check_repeated(witness, rows.witness, torch.finfo(witness.dtype).eps ** _GRAPH_TOL_POWER, _STALE)
        x, usable = found.x.contiguous(), (found.status != Status.DIVERGED).unsqueeze(-1)
        point = x * (usable.unsqueeze(-1) if self.options.joint else usable)
        held = torch.zeros_like(x)
        if lasso is not None:
            is_held = Model(rows.lam, radius=REACH * norm(lasso)).on_ball(point.reshape_as(lasso))
            held = (lasso * is_held).reshape_as(x)
        return x, _fresh(witness.expand_as(x)), torch.cat([point, held], -1)

    def _motion(self, tensors: Sequence[Any], follows_lasso: bool) -> Tensor:
        """0, with the derivatives of x. No value is read, so transforms follow."""
        rows, groups, A = self._unpack(tensors)
        point, lasso = _halves(rows.point)
        if follows_lasso:
            alone = torch.cat([lasso, torch.zeros_like(lasso)], -1)
            of_lasso = with_rows(tensors, damping=torch.zeros_like(rows.damping), point=alone)
            lasso = lasso + self._motion(of_lasso, follows_lasso=False)
        channels = rows.b.shape[-2] if self.options.joint else None
        grouping = unread_grouping(channels, groups, A.shape[1], rows.b.device)
        point, weights = join_channels(point, channels), rows.weights
        if weights is not None:
            weights = grouping.mean(join_channels(weights.to(real_dtype(point.dtype)), channels))
        lam, eps, damping = (per_problem(value, point) for value in (rows.lam, rows.eps, rows.damping))
        model = Model(
            lam, eps, damping, weights, self._radius(join_channels(lasso, channels)), False, grouping
        )

        def imbalance_at(x: Tensor) -> Tensor:
            residual = A(split_channels(x, channels).to(rows.b.dtype)) - rows.b
            excess = model.excess(join_channels(residual, channels))
            gradient = join_channels(A.adjoint(split_channels(excess, channels)), channels)
            gradient = gradient if x.is_complex() else gradient.real
            return model.imbalance(x, gradient, model.parameter(x, excess))

        def step(right: Tensor, *saved: Any) -> Tensor:
            right = split_channels(right, channels)
            return join_channels(self._opaque(self._newton_step, with_rows(saved, right=right))[0], channels)

        imbalance, swell = imbalance_in_ball(imbalance_at, model, point)
        return split_channels(swell + NewtonCorrection.apply(step, imbalance, *detached(tensors)), channels)

    def _newton_step(self, *tensors: Any) -> tuple[Tensor]:
        """`-J^-1 right`, for the Jacobian of the imbalance on the support of `point`."""
        rows, groups, A = self._unpack(tensors)
        nonnegative, real, joint, *_ = self.options
        with torch.no_grad(), full_precision(rows.b.device):
            witness = fingerprint(A, rows.b.dtype, rows.b.device)
            check_repeated(witness, rows.witness, tolerance(rows.b.dtype), MODIFIED)
            if not rows.point.any():  # as the lasso's is, where no ball holds
                return (torch.zeros_like(rows.right),)
            batch = Batch.of(A, rows.b, real=real or nonnegative, joint=joint, groups=groups)
            model = batch.model(rows.lam, rows.eps, rows.damping, rows.weights, None, nonnegative)
            point, lasso, right = (
                row.reshape(-1, batch.system.n) for row in (*_halves(rows.point), rows.right)
            )
            model = model._replace(radius=self._radius(lasso))
            return (newton_step(batch.system, model, point, right).reshape_as(rows.right),)

    def _radius(self, lasso: Tensor) -> Tensor:
        length, otherwise = norm(lasso), self.options.radius
        return torch.where(length > 0, REACH * length, torch.inf if otherwise is None else otherwise)

    def _opaque(self, kernel: Kernel, tensors: Sequence[Any]) -> Tensors:
        def on_plain_tensors(*plain: Any) -> Sequence[Tensor]:
            rows, _, A = self._unpack(plain)
            with on_values(_MAPPED_CLOSURE, lambda: A(fingerprint(A, rows.b.dtype, rows.b.device)[None])):
                return kernel(*plain)

        return opaque(on_plain_tensors, mapped, *detached(tensors))

    def _unpack(self, tensors: Sequence[Any]) -> tuple[Rows, Tensor | None, Operator]:
        groups, *of_A = tensors[ROWS:]
        return Rows(*tensors[:ROWS]), groups, pinned(self.A, dict(zip(self.names, of_A, strict=True)))


def _halves(point: Tensor) -> Sequence[Tensor]:
    return point.chunk(2, -1)


def fingerprint(A: Operator, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`A^H y`, `(*A.batch_shape, n)`, for a y that looks random but that a graph can compute."""
    residues = _SCRAMBLE * torch.arange(A.shape[0], device=device).square() % _PRIME
    y = (residues.to(dtype) / _PRIME - 0.5).expand(1, *A.batch_shape, -1)
    with full_precision(device):
        return A.adjoint(y)[0].to(dtype)


def mapped(kernel: Kernel, size: int, axes: Sequence[int | None], *tensors: Any) -> Tensors:
    """The `vmap` rule of a call: one larger batch, or one call for each A or set of labels."""
    if any(axis is not None for axis in axes[ROWS:]):
        return one_by_one(kernel, size, axes, *tensors)

    def in_front(row: Tensor, axis: int | None) -> Tensor:
        return row.expand(size, *row.shape) if axis is None else row.movedim(axis, 0)

    pairs = zip(tensors[:ROWS], axes[:ROWS], strict=True)
    return tuple(
        kernel(*(None if row is None else in_front(row, axis) for row, axis in pairs), *tensors[ROWS:])
    )


def with_rows(tensors: Sequence[Any], **rows: Tensor) -> list[Any]:
    return [*(rows.get(name, tensors[place]) for place, name in enumerate(Rows._fields)), *tensors[ROWS:]]


def detached(tensors: Sequence[Tensor | None]) -> list[Any]:
    return [None if tensor is None else tensor.detach() for tensor in tensors]


def _fresh(tensor: Tensor) -> Tensor:
    """An op's results share no memory, and have the strides that its fake kernel promises."""
    return tensor.clone(memory_format=torch.contiguous_format)
