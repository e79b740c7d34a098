"""Complex measurements of a real signal, as twice as many real ones."""

import torch
from torch import Tensor

from ..common.tensors import real_dtype
from ..operators import Operator


class RealSignal(Operator):
    """A complex operator on real signals, with the real and imaginary parts of its output side by side."""

    def __init__(self, A: Operator) -> None:
        super().__init__((2 * A.shape[0], A.shape[1]))
        self.A = A

    def forward(self, x: Tensor) -> Tensor:
        return split_parts(self.A(x), -1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(torch.complex(*y.chunk(2, -1))).real

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.A.batch_shape

    @property
    def dtype(self) -> torch.dtype | None:
        return None if self.A.dtype is None else real_dtype(self.A.dtype)


def split_parts(value: Tensor, axis: int) -> Tensor:
    return torch.cat([value.real, value.imag if value.is_complex() else torch.zeros_like(value)], axis)
