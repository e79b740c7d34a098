"""A validated, flattened batch of linear systems: what every solver works on."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..common.tensors import norm, seeded_normal
from ..operators import Dense, Operator

_SMALL_OPERATOR = 2**22  # entries; up to here, forming the matrix costs less than doing without it
_CHUNK_ENTRIES = 2**17  # per tensor of signals, which bounds the working memory of a large batch
_GPU_CHUNK_ENTRIES = 2**23


class System:
    """`A x = b` for `b` of shape `(count, m)`. `A` is shared, or a `Dense` of shape `(count, m, n)`."""

    def __init__(self, A: Operator, b: Tensor) -> None:
        self.A, self.b = A, b
        self.m, self.n = A.shape
        self.matrix = A.matrix if type(A) is Dense else None  # a subclass may do more than multiply

    def __len__(self) -> int:
        return self.b.shape[0]

    @property
    def is_shared(self) -> bool:
        return self.matrix is None or self.matrix.ndim == 2

    def take(self, rows: Tensor | slice) -> "System":
        """Some of the problems."""
        if self.matrix is not None and not self.is_shared:
            return System(Dense(self.matrix[rows]), self.b[rows])
        return self.with_b(self.b[rows])

    def with_b(self, b: Tensor) -> "System":
        """The same A, and all that is known about it, with other measurements."""
        system = System(self.A, b)
        system.__dict__ = self.__dict__ | {"b": b}
        return system

    def zeros(self) -> Tensor:
        return self.b.new_zeros(len(self), self.n)

    def residual(self, x: Tensor) -> Tensor:
        return self.A(x) - self.b

    @cached_property
    def column_norm(self) -> Tensor:
        """The root-mean-square column length, `(1, 1)` or `(count, 1)`. For an operator, an estimate."""
        if self.matrix is not None:
            return norm(self.matrix.flatten(-2)).reshape(-1, 1) / math.sqrt(self.n)
        probe = seeded_normal((1, self.n), 0, self.b.dtype, self.b.device).sgn()
        return norm(self.A(probe)) / math.sqrt(self.n)

    def columns(self, index: Tensor) -> Tensor:
        """Each problem's columns `index`, `(count, k)`, of an explicit matrix, as rows: `(count, k, m)`."""
        assert self.matrix is not None
        if not self.is_shared:
            return self.matrix.mT[torch.arange(len(self), device=index.device).unsqueeze(-1), index]
        return (self._transposed if index.numel() > self.n else self.matrix.mT)[index]

    @cached_property
    def _transposed(self) -> Tensor:
        assert self.matrix is not None
        return self.matrix.mT.contiguous()

    def explicit_if_small(self) -> "System":
        """The same system with A as a matrix, unless A is an operator too large for that."""
        if self.matrix is not None or self.m * self.n > _SMALL_OPERATOR:
            return self
        rows = self.A.adjoint if self.m <= self.n else self.A
        images = rows(torch.eye(min(self.m, self.n), dtype=self.b.dtype, device=self.b.device))
        matrix = images.conj() if self.m <= self.n else images.mT
        return System(Dense(matrix.detach().resolve_conj().contiguous()), self.b)

    def chunk_size(self, width: int = 0) -> int:
        """How many problems to work on at once, if each needs tensors of `width` (at least n) entries."""
        budget = _CHUNK_ENTRIES if self.b.device.type == "cpu" else _GPU_CHUNK_ENTRIES
        return max(1, budget // max(width, self.n))

    def chunks(self, width: int = 0) -> list[slice]:
        size = self.chunk_size(width)
        return [slice(first, first + size) for first in range(0, len(self), size)]
