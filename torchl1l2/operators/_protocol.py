"""What the norm estimate and the checks need of an operator. `Operator` calls them, so they lie below it."""

from typing import Protocol

import torch
from torch import Tensor


class LinearMap(Protocol):
    shape: tuple[int, int]
    is_complex: bool

    @property
    def batch_shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> torch.dtype | None: ...

    def __call__(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...
