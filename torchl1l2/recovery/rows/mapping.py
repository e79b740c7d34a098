"""The linear map from the caller's measurements to rows that hold only the sparse signal and white noise."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.devices import anywhere
from ...common.tensors import divide, in_precision, norm
from ...core.units import length_of
from ...noise import Whitening
from ...noise.whitening import polynomials
from ...operators import Dense, Operator
from ...operators.band import Band

_CANCELLED = 16  # machine epsilons of a vector's size: what a reflection leaves of its own direction


class Rows(NamedTuple):
    """Weigh and filter the measurements, keep those that count, and take out a baseline and free columns.

    Subtracting their fit would leave noise that is not white. A reflection moves each direction to the first
    row instead, which is then dropped. Vectors are `(..., columns, m)`. A problem that keeps fewer rows than
    the others ends in rows of zeros.
    """

    whitening: Whitening
    order: int  # of its filter
    place: Tensor  # of the rows that are kept
    mirrors: tuple[Tensor, ...]

    @staticmethod
    def of(whitening: Whitening, free: Tensor | None) -> "Rows":
        """`free` holds columns of A. All problems get the longest baseline that any has."""
        is_kept = whitening.is_kept
        place = (~is_kept).byte().argsort(dim=-1, stable=True)[..., : int(is_kept.sum(-1).max())]
        rows = Rows(whitening, whitening.order, place.unsqueeze(-2), ())
        baseline = polynomials(int(whitening.terms.max()), is_kept.shape[-1], whitening.weights)
        for columns in (baseline, free):
            if columns is None or columns.shape[-2] == 0:
                continue
            left = rows.weighted(columns)
            left = rows.reflected(left / length_of(left))
            while left.shape[-2] and left.shape[-1] > 1:
                first, left = left[..., :1, :], left[..., 1:, :]
                if (norm(first) > torch.finfo(first.dtype).eps ** 0.5).any():  # or the earlier ones span it
                    rows = rows._replace(mirrors=(*rows.mirrors, _mirror_of(first)))
                    left = _reflected(left, rows.mirrors[-1])[..., 1:]
        return rows

    def apply(self, vectors: Tensor) -> Tensor:
        """What is taken out gives exact zeros, as its rounding errors could pass for signal."""
        weighted = self.weighted(vectors)
        if not self.mirrors:
            return weighted
        rest = self.reflected(weighted)
        least = (
            _CANCELLED
            * len(self.mirrors)
            * torch.finfo(rest.dtype).eps
            * weighted.abs().amax(-1, keepdim=True)
        )
        return rest * ~(rest.abs().amax(-1, keepdim=True) <= least)

    def compose(self, A: Operator) -> Operator:
        """A's own rows, mapped. A large operator takes one pattern of rows for all problems."""
        if type(A) is not Dense:
            return _RowOperator(self, A.shape[0]) @ A
        return Dense(self.apply(A.matrix.mT).mT.contiguous())

    def weighted(self, vectors: Tensor) -> Tensor:
        filtered = self.whitening.filtered(vectors, self.order)
        return filtered.gather(-1, self.place.expand(*filtered.shape[:-1], -1))

    def reflected(self, vectors: Tensor) -> Tensor:
        for mirror in self.mirrors:
            vectors = _reflected(vectors, mirror)[..., 1:]
        return vectors


def _mirror_of(direction: Tensor) -> Tensor:
    direction = divide(direction, norm(direction))
    first = direction[..., :1]
    phase = torch.where(first == 0, 1, first.sgn())
    return torch.cat([first + phase, direction[..., 1:]], -1) * (1 + first.abs()).rsqrt()


def _reflected(vectors: Tensor, mirror: Tensor) -> Tensor:
    mirror = in_precision(mirror, vectors.dtype)
    return vectors - (vectors * mirror.conj()).sum(-1, keepdim=True) * mirror


def amounts(whitening: Whitening, columns: Tensor, residual: Tensor) -> Tensor:
    """The columns' shortest least-squares values in a residual under the whitening, `(..., 1, count)`."""
    lengths = length_of(whitening.filtered(columns)).detach()
    unit, least = whitening.apply(columns) / lengths, torch.finfo(lengths.dtype).eps ** 0.5
    return (
        whitening.apply(residual.unsqueeze(-2)) @ anywhere(torch.linalg.pinv, unit, atol=least) / lengths.mT
    )


class _RowOperator(Operator):
    def __init__(self, rows: Rows, m: int) -> None:
        is_complex = any(part.is_complex() for part in rows.mirrors) or (
            rows.order > 0 and rows.whitening.reflections.is_complex()
        )
        super().__init__((rows.place.shape[-1] - len(rows.mirrors), m), is_complex=is_complex)
        least, most = torch.stack(rows.whitening.weights[rows.place].aminmax()).tolist()
        self.rows, self._length = rows, most if least == most and rows.order == 0 else None

    def forward(self, x: Tensor) -> Tensor:
        y = self.rows.reflected(self.rows.weighted(x.unsqueeze(-2)))[..., 0, :]
        return in_precision(y, x.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return in_precision(self._from_reflected(pad(y, (len(self.rows.mirrors), 0))), y.dtype)

    def _from_reflected(self, z: Tensor) -> Tensor:
        """The adjoint, for vectors that still have the rows which the reflections drop."""
        rows, z = self.rows, z.unsqueeze(-2)
        for place, mirror in reversed(list(enumerate(rows.mirrors))):
            z = _reflected(z, pad(mirror, (place, 0)))
        z = z.new_zeros(*z.shape[:-1], self.shape[1]).scatter_add_(-1, rows.place.expand_as(z), z)
        return rows.whitening.filtered_adjoint(z, rows.order)[..., 0, :]

    def _band(self) -> Band | None:
        """With rows of zeros for those that are left out. Spikes that lie well apart show the filter."""
        rows, m, width = self.rows, self.shape[1], self.rows.order + 1
        place, lags = torch.arange(m, device="cpu").unsqueeze(-1), torch.arange(width, device="cpu")
        images = pad(rows.whitening.filtered((place % width == lags).T.double(), rows.order), (0, width))
        values = images[place % width, place + lags].numpy(force=True)
        band = Band.of(values[:1] if (values == values[0]).all() else values, np.arange(m), m)
        dropped = torch.eye(len(rows.mirrors), rows.place.shape[-1], dtype=torch.float64, device="cpu")
        return band and band._replace(taken=self._from_reflected(dropped).numpy(force=True))

    @property
    def _orthonormal_rows(self) -> bool:
        return self._length == 1

    @property
    def _orthogonal_row_length(self) -> float | None:
        return self._length

    def _check(self, like: Tensor) -> None:
        """It is right by construction."""
