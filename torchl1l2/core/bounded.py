"""Least squares inside a `Box`, for a real system of any kind and on any device."""

import torch
from torch import Tensor

from ..common.tensors import divide, dot, norm
from .autograd import is_tracked, linear_in, variation
from .box import Box
from .linalg import Linear, shortest_solution
from .system import System

_MOST_ROUNDS = 2000  # a few are usual on a support, and some hundred on all columns of a coherent matrix
_STEPS = 50  # of conjugate gradients on one face; a longer run is mostly lost when the face changes
_SHORTENINGS = 4  # tries of a move, each a quarter as long as the last
_GRADIENT_STEPS = 1000


def best_inside(system: System, box: Box, start: Tensor, ridge: Tensor) -> Tensor:
    """The x with the least `||Ax - b||^2 + ridge ||x - start||^2`, differentiable in A, b and `start`.

    A projected gradient step picks a face of the box, and conjugate gradients descend on that face (Moré and
    Toraldo, 1991). Both work on unit columns.
    """
    A, root = system.A, ridge.sqrt()

    def forward(x: Tensor) -> Tensor:
        return torch.cat([A(x), root * x], -1)

    def adjoint(y: Tensor) -> Tensor:
        return A.adjoint(y[..., : system.m]) + root * y[..., system.m :]

    target = torch.cat([system.b, root * start], -1)
    with torch.no_grad():
        lengths = divide(torch.ones_like(start), system.sensing.column_scale).hypot(root)
        # A column of zeros takes no part in the fit, but may have to make up the total.
        scale = torch.where(lengths > 0, lengths, lengths.amax(-1, keepdim=True)).reciprocal()
        x = _descend(forward, adjoint, target, box, scale, box.project(start, scale.square()))
        along = box.along_face(x, scale)
    imbalance = adjoint(forward(x) - target)
    if not is_tracked(imbalance):
        return x

    def inverse(grad: Tensor) -> Tensor:
        on_face = (lambda v: forward(scale * along(v))), (lambda y: along(scale * adjoint(y)))
        half = shortest_solution(*on_face[::-1], along(scale * grad), _GRADIENT_STEPS)
        return scale * along(shortest_solution(*on_face, half, _GRADIENT_STEPS))

    return x - linear_in(variation(imbalance), inverse, x)


def _descend(forward: Linear, adjoint: Linear, b: Tensor, box: Box, scale: Tensor, x: Tensor) -> Tensor:
    mobility, (low, high) = scale.square(), box.bounds(x)
    rounding = torch.finfo(x.dtype).eps * (norm(b) + norm(forward(x)))
    is_running = torch.ones_like(rounding, dtype=torch.bool)

    def advanced(x: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        """The best point along the move up to the first bound, or a projection from beyond that."""
        residual, image = b - forward(x), forward(move)
        length = divide(dot(residual, image), dot(image, image)).clamp(0, 1) * is_running
        wall = torch.where(move > 0, high, low)
        room = torch.where(move != 0, (wall - x) / move, torch.inf)
        first = length.minimum(room.amin(-1, keepdim=True))
        best = torch.where(room <= first, wall, box.clamp(x + first * move))
        least = norm(b - forward(best))
        for _ in range(_SHORTENINGS if (first < length).any() else 0):
            trial = box.project(x + length * move, mobility * (move != 0))
            misfit, length = norm(b - forward(trial)), length / 4
            best, least = torch.where(misfit < least - rounding, trial, best), misfit.minimum(least)
        return best, least

    before, is_at_rest = norm(b - forward(x)), is_running
    for _ in range(_MOST_ROUNDS):
        # Entries leave their bounds only once the last face has given all it can.
        x, _ = advanced(x, is_at_rest * (box.project(x + mobility * adjoint(b - forward(x)), mobility) - x))
        along = box.along_face(x, scale)
        move = shortest_solution(
            lambda v, along=along: forward(scale * v),  # type: ignore[misc]
            lambda y, along=along: along(scale * adjoint(y)),  # type: ignore[misc]
            (b - forward(x)) * is_running,
            _STEPS,
        )
        inside = ((low < x) & (x < high)).sum(-1, keepdim=True)
        x, misfit = advanced(x, scale * along(move))
        is_running, before = is_running & ((misfit < before - rounding) | ~is_at_rest), misfit
        is_at_rest = ((low < x) & (x < high)).sum(-1, keepdim=True) == inside
        if not is_running.any():
            break
    return x
