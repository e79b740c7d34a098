"""A validated, flattened batch of linear systems: what every solver works on."""

from torch import Tensor

from ..operators import Operator
from .sensing import MatrixSensing, Sensing

# Entries in one tensor of signals. On a CPU 1 MB stays in the cache; a GPU needs more to be kept busy.
_CHUNK_ENTRIES = 2**17
_GPU_CHUNK_ENTRIES = 2**23


class System:
    """`A x = b` for `b` of shape `(count, m)`. `A` is shared, or a `Dense` of shape `(count, m, n)`."""

    def __init__(self, A: Operator | Sensing, b: Tensor) -> None:
        self.sensing = A if isinstance(A, Sensing) else Sensing.of(A, b)
        self.A, self.matrix, self.b = self.sensing.A, self.sensing.matrix, b
        self.m, self.n = self.sensing.m, self.sensing.n

    def __len__(self) -> int:
        return self.b.shape[0]

    @property
    def column_norm(self) -> Tensor:
        return self.sensing.column_norm

    def columns(self, index: Tensor) -> Tensor:
        return self.sensing.columns(index)

    def take(self, problems: Tensor | slice) -> "System":
        """Some of the problems."""
        return System(self.sensing.take(problems), self.b[problems])

    def explicit_if_small(self) -> "System":
        return System(self.sensing.explicit_if_small(), self.b)

    def with_unit_columns(self) -> "System":
        return System(self.sensing.unit, self.b)

    def zeros(self) -> Tensor:
        return self.b.new_zeros(len(self), self.n)

    def rows(self) -> Tensor:
        """How many each problem has, `(count, 1)`, without the zeros that pad it to the others' length."""
        if not isinstance(self.sensing, MatrixSensing):
            return self.b.real.new_full((len(self), 1), self.m)
        is_present = self.sensing.is_row_used | (self.b != 0)
        return is_present.sum(-1, keepdim=True).clamp(min=1).to(self.b.real.dtype)

    def residual(self, x: Tensor) -> Tensor:
        return self.A(x) - self.b

    def chunk_size(self, width: int = 0) -> int:
        """How many problems to work on at once, if each needs tensors of `width` (at least n) entries."""
        budget = _CHUNK_ENTRIES if self.b.device.type == "cpu" else _GPU_CHUNK_ENTRIES
        return max(1, budget // max(width, self.n))

    def chunks(self, width: int = 0) -> list[slice]:
        size = self.chunk_size(width)
        return [slice(first, first + size) for first in range(0, len(self), size)]
