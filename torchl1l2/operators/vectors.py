"""What the operators share in handling their input."""

from typing import Any

from torch import Tensor

from ..common.checks import check_integer, check_last_axis
from ..common.tensors import as_tensor

MOST_CHANNELS = 4  # an axis up to this length holds channels, such as red, green, blue and alpha


def as_vectors(value: Any, name: str, shape: tuple[int, int]) -> Tensor:
    """The argument `"x"` of a forward or `"y"` of an adjoint, as a tensor that fits the operator's shape."""
    vectors = as_tensor(value, name)
    check_last_axis(vectors, shape[1] if name == "x" else shape[0], name, shape)
    return vectors


def as_grid(shape: Any) -> tuple[int, ...]:
    """The shape of a signal, an image or a volume."""
    grid = tuple(shape) if isinstance(shape, (tuple, list)) else (shape,)
    if len(grid) not in (1, 2, 3):
        raise ValueError(f"shape must be a length, (height, width) or (depth, height, width), got {shape}")
    for size in grid:
        check_integer(size, "each size in shape", at_least=1)
    return tuple(int(size) for size in grid)
