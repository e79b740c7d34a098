"""Differences between neighbouring samples."""

import math

import torch
from torch import Tensor

from ._vectors import as_grid
from .transform import Transform


class Gradient(Transform):
    """Forward differences along each axis. They are sparse for a signal that is constant in pieces.

    The result unflattens to `coefficient_shape`, which is `(axes, *shape)`. The last difference along an axis
    is 0, so nothing wraps round.

    Args:
        shape: The length of the signal, or its two or three sizes.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.operators.Gradient(4)(torch.tensor([1.0, 1.0, 5.0, 5.0]))
        tensor([0., 4., 0., 0.])
    """

    def __init__(self, shape: int | tuple[int, ...]) -> None:
        grid = as_grid(shape)
        super().__init__((len(grid) * math.prod(grid), math.prod(grid)))
        self.grid, self.coefficient_shape = grid, (len(grid), *grid)

    def norm(self) -> Tensor:
        """From the largest eigenvalue of a path's Laplacian, rounded up."""
        energy = sum(2 + 2 * math.cos(math.pi / size) for size in self.grid)
        return torch.tensor(math.sqrt(energy) * (1 + torch.finfo(torch.float32).eps))

    def _forward(self, x: Tensor) -> Tensor:
        x, parts = x.unflatten(1, self.grid), []
        for axis, size in enumerate(self.grid, 1):
            parts.append(torch.cat([x.narrow(axis, 1, size - 1), x.narrow(axis, size - 1, 1)], axis))
        return torch.stack(parts, 1).sub_(x.unsqueeze(1))

    def _adjoint(self, y: Tensor) -> Tensor:
        y, x = y.unflatten(1, self.coefficient_shape), y.new_zeros(len(y), *self.grid)
        for axis, size in enumerate(self.grid, 1):
            differences = y[:, axis - 1].narrow(axis, 0, size - 1)
            x.narrow(axis, 1, size - 1).add_(differences)
            x.narrow(axis, 0, size - 1).sub_(differences)
        return x
