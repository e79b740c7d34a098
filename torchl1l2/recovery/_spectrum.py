"""The singular values of A, and what they say about repeated rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import divide, norm
from ..core.system import System
from ..operators import Dense
from ._fit import Target


class Spectrum(NamedTuple):
    """The system in the basis of A's left singular vectors, in which its rows are orthogonal."""

    system: System
    power: Tensor  # the squared length of each row, (count, rank)
    outside: Tensor  # the squared length of the part of b that no signal can explain, (count, 1)

    @staticmethod
    def of(target: Target, unit: System) -> "Spectrum | None":
        """None for an operator, unless its rows are known to be orthonormal."""
        count = len(unit)
        if unit.matrix is None:
            if not target.system.A._orthonormal_rows:
                return None
            return Spectrum(
                unit, target.scale[:, :1].square().expand(-1, unit.m), torch.zeros_like(target.rows)
            )
        matrix, wide = unit.matrix, unit.m <= unit.n
        power, vectors = torch.linalg.eigh(matrix @ matrix.mH if wide else matrix.mH @ matrix)
        power = power * (power > 8 * torch.finfo(power.dtype).eps * power[..., -1:])
        resolved = (power > 0).unsqueeze(-2)
        left = vectors * resolved if wide else divide(matrix @ vectors, power.sqrt().unsqueeze(-2))
        b = unit.b.unsqueeze(-2) @ left.conj()
        outside = norm(unit.b - (b @ left.mT)[:, 0]).square()
        return Spectrum(System(Dense(left.mH @ matrix), b[:, 0]), power.expand(count, -1), outside)

    def independent_rows(self, target: Target) -> Tensor:
        """m, unless rows repeat, noise and all: then any support as large as A's rank fits b."""
        rank = (self.power > 0).sum(-1, keepdim=True)
        columns = (target.scale > 0).sum(-1, keepdim=True)
        repeats = (rank < columns) & (self.outside <= (100 * target.rounding) ** 2)
        return torch.where(repeats, rank, target.rows)
