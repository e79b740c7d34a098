"""The closed-form proximity operator of L1 - L2 on a ball, and its hand-derived derivatives."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .common.checks import check_per_problem
from .common.grouping import Grouping, count_channels, join_channels, split_channels, unread_grouping
from .common.tensors import Scalar, as_tensor, divide, norm, per_problem
from .common.torch_internals import in_forward_mode, with_outer_tangents

__all__ = ["prox_l1_minus_l2"]


def prox_l1_minus_l2(
    y: Tensor,
    beta: Scalar,
    gamma: Scalar,
    radius: Scalar | None = None,
    *,
    joint: bool = False,
    groups: Any = None,
) -> Tensor:
    """Minimise `beta (||x||_1 - gamma ||x||_2) + ||x - y||^2 / 2` over `||x||_2 <= radius`.

    With `z = soft(y, beta)`, the result is `z` rescaled to length `min(||z|| + beta gamma, radius)`. Where
    `z = 0` it has one non-zero, at the largest `|y_i|`, of size `clamp(|y_i| + (gamma - 1) beta, 0, radius)`.
    Ties go to the first index, and `y_i = 0` counts as positive.

    With `joint` or `groups`, `||x||_1` becomes the sum of the groups' Euclidean norms. The same rule then
    gives each group's norm from those of `y`, and the group keeps its direction.

    Differentiable twice in every argument, in either mode; on a kink the derivative is that of one adjoining
    piece. The values inside tensor arguments are not checked, as that would stall a GPU.

    Args:
        y: Real or complex, `(..., n)`.
        beta: The threshold, at least 0. A number, or a tensor with one value per vector, `(...)`.
        gamma: The weight of the L2 norm, at least 0. A number or `(...)`.
        radius: The ball's radius. A number, `(...)`, or None for no ball.
        joint: The vectors along axis -2 share one support. Each `(channels, n)` block is then one problem,
            with one `beta`, `gamma` and `radius`, and `||x||_2` is its Frobenius norm.
        groups: Integer labels, `(n,)`. Entries with the same label are zero or non-zero together.

    Returns:
        The minimiser, `(..., n)`.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.prox_l1_minus_l2(torch.tensor([4.0, 0.5, 5.0]), beta=1.0, gamma=5.0)
        tensor([6., 0., 8.])
        >>> tl.prox_l1_minus_l2(torch.tensor([3.0, 2.0, 4.0]), beta=2.5, gamma=0.0, groups=[7, 1, 7])
        tensor([1.5000, 0.0000, 2.0000])
    """
    y = as_tensor(y, "y")
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError(f"y must have shape (..., n) with n >= 1, got {tuple(y.shape)}")
    channels = count_channels(joint, y, "y", y.shape[:-1])
    grouping = unread_grouping(channels, groups, y.shape[-1], y.device)
    y = join_channels(y, channels)
    batch_shape = y.shape[:-1]
    check_per_problem(beta, batch_shape, "beta")
    check_per_problem(gamma, batch_shape, "gamma")
    if radius is not None:
        check_per_problem(radius, batch_shape, "radius", allow_infinite=True)
    threshold = per_problem(beta, y)
    ball = None if radius is None else per_problem(radius, y)
    x = shrink_groups_and_stretch(grouping, y, threshold, threshold * per_problem(gamma, y), ball)
    return split_channels(x, channels)


def shrink_groups_and_stretch(
    grouping: Grouping,
    y: Tensor,
    threshold: Tensor,
    stretch: Tensor,
    radius: Tensor | None = None,
    nonnegative: bool = False,
) -> Tensor:
    """The prox of `sum_g threshold_g ||x_g|| - stretch ||x||_2`, unchecked.

    The best direction for a group does not depend on its length, which leaves `shrink_and_stretch` to find
    the lengths. `threshold` is `(..., 1)` or `(..., groups)`.
    """
    if grouping.is_trivial:
        return shrink_and_stretch(y, threshold, stretch, radius, nonnegative)
    feasible = torch.relu(y) if nonnegative else y
    # In units of the largest entry, the squares stay in range.
    unit = feasible.detach().abs().amax(-1, keepdim=True)
    unit = unit.clamp(min=torch.finfo(unit.dtype).tiny)
    scaled = feasible / unit
    norms = grouping.norms(scaled)
    is_zero = norms == 0
    excess = (norms * unit - threshold).masked_fill(is_zero, -torch.inf)
    # A zero group has no direction, and yet it may be the one that is stretched where none survives. It then
    # does best along a single entry, so the best entry of all such groups competes as one more group.
    lone_excess = (y if nonnegative else torch.zeros_like(y.real)) - grouping.spread(threshold)
    lone_excess = torch.where(grouping.spread(is_zero), lone_excess, -torch.inf)
    lone_excess, lone_place = lone_excess.max(-1, keepdim=True)
    excess = torch.cat([excess, lone_excess], -1)
    lengths = shrink_and_stretch(excess, torch.zeros_like(unit), stretch, radius, nonnegative=True)
    x = scaled * grouping.spread(lengths[..., :-1] / norms.masked_fill(is_zero, 1))
    return x.scatter_add(-1, lone_place.expand(*x.shape[:-1], 1), lengths[..., -1:].to(x.dtype))


def shrink_and_stretch(
    y: Tensor, threshold: Tensor, stretch: Tensor, radius: Tensor | None = None, nonnegative: bool = False
) -> Tensor:
    """The prox of `sum_i threshold_i |x_i| - stretch ||x||_2`, unchecked.

    `threshold` is `(..., 1)` or `(..., n)`; `stretch` and `radius` are `(..., 1)`.
    """
    inputs = (y, threshold, stretch, radius)
    # Autograd derives the forward pass itself where a Function will not do: one with a `jvp` cannot be
    # compiled, and a trace that holds one cannot be saved.
    if torch.jit.is_tracing() or (in_forward_mode() and torch.compiler.is_compiling()):
        return _Prox.forward(*inputs, nonnegative)
    if in_forward_mode():
        return _ProxWithTangents.apply(*inputs, nonnegative)
    if torch.is_grad_enabled() and (torch.compiler.is_compiling() is False or _needs_grad(inputs)):
        return _Prox.apply(*inputs, nonnegative)
    return _Prox.forward(*inputs, nonnegative)


def soft_threshold(y: Tensor, threshold: Tensor) -> Tensor:
    """`shrink_and_stretch` for a real y and no stretch, at a fraction of the cost."""
    return y - torch.minimum(y, threshold).maximum(-threshold)


def hoisted(*scalars: Tensor) -> tuple[Tensor, ...]:
    """Return per-problem scalars `(..., 1)` unchanged, but make the compiler store them.

    It would otherwise repeat their roots and quotients for each entry of the vectors that they multiply.
    """
    if not torch.compiler.is_compiling():
        return scalars
    return torch.cat(torch.broadcast_tensors(*scalars), -1).split(1, -1)


def _needs_grad(tensors: tuple[Tensor | None, ...]) -> bool:
    return any(tensor is not None and tensor.requires_grad for tensor in tensors)


class _Polar(NamedTuple):
    """The prox in factors: `phase * profile / profile_norm * clamp(level + stretch, 0, radius)`."""

    profile: Tensor  # non-negative, with a largest entry of 1
    profile_norm: Tensor
    level: Tensor  # ||z||, or the largest (non-positive) excess where z = 0


def _polar(y: Tensor, threshold: Tensor, nonnegative: bool) -> _Polar:
    """Dividing by the largest excess keeps the squares from overflowing or underflowing."""
    excess = (y if nonnegative else y.abs()) - threshold
    if torch.compiler.is_compiling():
        return _polar_in_few_passes(excess)
    peak, first_peak = excess.max(-1, keepdim=True)
    # Where nothing survives, an infinite unit leaves only the 1 at the peak.
    unit = torch.threshold(peak, torch.finfo(peak.dtype).tiny, torch.inf)
    profile = (torch.relu(excess) / unit).scatter(-1, first_peak, 1.0)
    profile_norm = norm(profile)
    return _Polar(profile, profile_norm, peak * profile_norm)


def _polar_in_few_passes(excess: Tensor) -> _Polar:
    """The same factors for the compiler, which fuses masks and plain reductions but not argmax or scatter."""
    n, peak = excess.shape[-1], excess.amax(-1, keepdim=True)
    places = torch.arange(n, device=excess.device, dtype=torch.int32)
    is_first_peak = places == torch.where(excess == peak, places, n).amin(-1, keepdim=True)
    survives = peak > torch.finfo(peak.dtype).tiny
    unit = torch.where(survives, peak.detach(), 1.0)
    scaled = torch.relu(excess) / unit
    profile_norm = torch.where(survives, norm(scaled), 1.0)  # need not wait for the mask
    profile = torch.where(survives, scaled, is_first_peak)
    return _Polar(profile, profile_norm, torch.where(survives, unit * profile_norm, peak))


def _within(length: Tensor, radius: Tensor | None) -> Tensor:
    return torch.relu(length) if radius is None else torch.minimum(torch.relu(length), radius)


def _with_phase(magnitude: Tensor, y: Tensor, nonnegative: bool) -> Tensor:
    """Turn magnitudes to the sign or phase of y, taking that of 0 as +1."""
    if nonnegative:
        return magnitude
    if y.is_complex():
        return magnitude * torch.where(y == 0, 1.0, y).sgn()
    if torch.compiler.is_compiling():
        return torch.where(y < 0, -magnitude, magnitude)
    return magnitude.copysign(y + 0.0)  # the sum turns -0 into +0


class _Slopes(NamedTuple):
    """The factors of the derivative, which the two modes apply in opposite orders."""

    direction: Tensor  # of the result's magnitudes
    phase: Tensor
    is_free: Tensor  # whether the length is held neither at 0 nor at the radius
    on_ball: Tensor
    turn: Tensor  # length / ||z|| on the support, as d(z / ||z||) = (I - direction direction^T) dz / ||z||
    spin: Tensor | None  # |x| / |y|, at which a complex entry follows a change of phase


def _slopes(
    y: Tensor, threshold: Tensor, stretch: Tensor, radius: Tensor | None, nonnegative: bool
) -> _Slopes:
    """Everything is recomputed from the inputs, which makes the derivatives themselves differentiable."""
    profile, profile_norm, level = _polar(y, threshold, nonnegative)
    direction = profile / profile_norm
    phase = _with_phase(torch.ones_like(direction), y, nonnegative)
    free_length = level + stretch
    length = _within(free_length, radius)
    on_ball = free_length >= (torch.inf if radius is None else radius)
    resolution = torch.finfo(level.dtype).eps * length  # keeps the quotient finite as z nears 0
    turn = divide(length, torch.maximum(level, resolution)) * (level > 0) * (profile > 0)
    spin = divide(direction * length, y.abs()) if y.is_complex() else None
    return _Slopes(direction, phase, (free_length > 0) & ~on_ball, on_ball, turn, spin)


class _Prox(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(
        y: Tensor, threshold: Tensor, stretch: Tensor, radius: Tensor | None, nonnegative: bool
    ) -> Tensor:
        profile, profile_norm, level = _polar(y, threshold, nonnegative)
        length = _within(level + stretch, radius)
        gain, _ = hoisted(length / profile_norm, length)  # a lone tensor would be passed through
        return _with_phase(profile * gain, y, nonnegative)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:4])
        ctx.nonnegative = inputs[4]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        y, threshold, stretch, radius = ctx.saved_tensors
        direction, phase, is_free, on_ball, turn, spin = _slopes(
            y, threshold, stretch, radius, ctx.nonnegative
        )
        grad_magnitude = (phase.conj() * grad).real
        grad_length = (grad_magnitude * direction).sum(-1, keepdim=True)
        grad_stretch = grad_length * is_free
        grad_excess = grad_stretch * direction + turn * (grad_magnitude - grad_length * direction)
        grad_y = phase * grad_excess
        if spin is not None:
            grad_y = grad_y + (grad - phase * grad_magnitude) * spin
        return (
            grad_y.sum_to_size(y.shape),
            -grad_excess.sum_to_size(threshold.shape),
            grad_stretch.sum_to_size(stretch.shape),
            None if radius is None else (grad_length * on_ball).sum_to_size(radius.shape),
            None,
        )


class _ProxWithTangents(_Prox):
    generate_vmap_rule = False  # it would run `jvp` under vmap, where tangents cannot be unpacked

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Prox.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:4])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        d_y, d_threshold, d_stretch, d_radius, _ = tangents
        with with_outer_tangents(ctx.saved_tensors) as (y, threshold, stretch, radius):
            direction, phase, is_free, on_ball, turn, spin = _slopes(
                y, threshold, stretch, radius, ctx.nonnegative
            )
            d_magnitude = (phase.conj() * d_y).real
            d_excess = d_magnitude - d_threshold
            d_level = (d_excess * direction).sum(-1, keepdim=True)
            d_length = (d_level + d_stretch) * is_free
            if radius is not None:
                d_length = d_length + d_radius * on_ball
            d_x = phase * (d_length * direction + turn * (d_excess - d_level * direction))
            return d_x if spin is None else d_x + (d_y - phase * d_magnitude) * spin

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        """The inputs broadcast, so the mapped axis has only to come before all the others."""
        pairs = list(zip(inputs[:4], in_dims[:4], strict=True))
        rank = max(tensor.ndim + (axis is None) for tensor, axis in pairs if tensor is not None)
        aligned = [
            tensor if axis is None else tensor.movedim(axis, 0)[(slice(None), *[None] * (rank - tensor.ndim))]
            for tensor, axis in pairs
        ]
        return _ProxWithTangents.apply(*aligned, inputs[4]), 0
