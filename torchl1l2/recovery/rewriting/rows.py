"""The map from the caller's measurements to rows with white noise and no offset."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tensors import in_precision, norm
from ...operators import Dense, Operator

_CANCELLED = 16  # machine epsilons of a vector's length: what the reflection leaves of a constant one


class Rows(NamedTuple):
    """Keep the measurements that are present, weigh them, and take out what an offset would add.

    Subtracting the mean would leave noise that is not white. A reflection moves the offset's direction to the
    first row instead, which is then dropped. Fields are `(..., kept)`; a problem that keeps fewer rows than
    the others ends in rows of zeros.
    """

    place: Tensor
    weights: Tensor
    mirror: Tensor | None

    @staticmethod
    def of(weights: Tensor, intercept: bool) -> "Rows":
        kept = int(weights.count_nonzero(-1).max())
        place = (weights == 0).byte().argsort(dim=-1, stable=True)[..., :kept]
        weights = weights.gather(-1, place)
        if not intercept:
            return Rows(place, weights, None)
        direction = weights / weights.amax(-1, keepdim=True)
        direction = direction / norm(direction)
        first = 1 + direction[..., :1]
        return Rows(place, weights, torch.cat([first, direction[..., 1:]], -1) * first.rsqrt())

    def apply(self, vectors: Tensor) -> Tensor:
        """For `(..., m)`. A constant vector gives exact zeros: its rounding errors could pass for signal."""
        weighted = self.weighted(vectors)
        if self.mirror is None:
            return weighted
        rest = self.reflected(weighted)[..., 1:]
        least = _CANCELLED * torch.finfo(rest.dtype).eps * weighted.abs().amax(-1, keepdim=True)
        return rest * ~(rest.abs().amax(-1, keepdim=True) <= least)

    def compose(self, A: Operator) -> Operator:
        """A's own rows, rewritten. A large operator takes one pattern of rows for all problems."""
        if type(A) is not Dense:
            return _RowOperator(self, A.shape[0]) @ A
        for_columns = Rows(*(None if field is None else field.unsqueeze(-2) for field in self))  # type: ignore[arg-type]
        return Dense(for_columns.apply(A.matrix.mT).mT.contiguous())

    def weighted(self, vectors: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(vectors.shape[:-1], self.place.shape[:-1])
        present = vectors.expand(*batch, -1).gather(-1, self.place.expand(*batch, -1))
        return present * in_precision(self.weights, vectors.dtype)

    def reflected(self, vectors: Tensor) -> Tensor:
        assert self.mirror is not None
        mirror = in_precision(self.mirror, vectors.dtype)
        for_all = (vectors * mirror).sum(-1, keepdim=True)
        return vectors - for_all * mirror


class _RowOperator(Operator):
    def __init__(self, rows: Rows, m: int) -> None:
        super().__init__((len(rows.place) - (rows.mirror is not None), m))
        least, most = torch.stack(rows.weights.aminmax()).tolist()
        self.rows, self._length = rows, most if least == most else None

    def forward(self, x: Tensor) -> Tensor:
        y = self.rows.weighted(x)
        return y if self.rows.mirror is None else self.rows.reflected(y)[..., 1:]

    def adjoint(self, y: Tensor) -> Tensor:
        y = y if self.rows.mirror is None else self.rows.reflected(pad(y, (1, 0)))
        y = y * in_precision(self.rows.weights, y.dtype)
        return y.new_zeros(*y.shape[:-1], self.shape[1]).scatter_add_(-1, self.rows.place.expand_as(y), y)

    @property
    def _orthonormal_rows(self) -> bool:
        return self._length == 1

    @property
    def _orthogonal_row_length(self) -> float | None:
        return self._length

    def _check(self, like: Tensor) -> None:
        """It is right by construction."""
