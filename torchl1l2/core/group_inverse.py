"""The inverse of the Gram matrix plus the bending of group norms, on the support."""

import torch
from torch import Tensor

from ..common.grouping import split_channels
from ..common.tensors import norm
from .joint import channel_sensing
from .linalg import Linear, Padded, cholesky, solve_triangular
from .model import Model
from .system import System

# A column whose squared pivot is below this many machine epsilons of its squared length depends on earlier
# ones. A duplicate's is twice the ridge that `cholesky` adds, which is below this up to 2,200 columns.
_DEPENDENT = 300
# A support of groups can take in every column of A. This many make matrices of 32 MB.
MOST_COLUMNS = 2048


def hold_dependent(factor: Tensor, energy: Tensor) -> Tensor:
    """Make a column that depends on earlier ones stand still, which keeps a singular solution bounded.

    `energy` is each column's squared length. The Cholesky `factor` is changed in place.
    """
    pivots, rounding = factor.diagonal(dim1=-2, dim2=-1), torch.finfo(factor.dtype).eps
    dependent = pivots.real.square() < _DEPENDENT * rounding * energy
    pivots.copy_(torch.where(dependent, pivots / rounding**2, pivots))
    return factor


def distinct_matrices(system: System, model: Model) -> int:
    """How many Gram matrices a problem has. Under `x >= 0` the channels' supports differ, and so do they."""
    return 1 if system.sensing.is_shared and not model.nonnegative else model.grouping.channels


def group_inverse(
    system: System, model: Model, x: Tensor, ridge: Tensor, bending: Tensor, most_columns: int = MOST_COLUMNS
) -> tuple[Linear, Tensor] | None:
    """The inverse of `A^H A + ridge + bending (I - p p^H)` on the support of x, and which problems have one.

    Here p is each group's direction, `ridge` is `(count, 1)` and `bending` is `(count, groups)`. A problem
    whose support has more than `most_columns` is mapped to 0. The result is None if all have, or if A is no
    matrix. The host reads the size of the supports.
    """
    if channel_sensing(system).matrix is None:
        return None
    columns = split_channels(model.support(x), model.grouping.channels).any(-2).sum(-1, keepdim=True)
    fits = columns <= most_columns
    groups = model.grouping.norms(x).count_nonzero(-1).unsqueeze(-1)
    width, group_width = (torch.cat([columns, groups], -1) * fits).amax(0).tolist()
    return (_Woodbury(system, model, x * fits, ridge, bending, width, group_width), fits) if width else None


class _Woodbury:
    """That inverse, from matrices that do not grow with the number of channels.

    Without `p p^H`, the channels fall apart into matrices `M = A^H A + ridge + bending`, which for a shared A
    are all the same. Woodbury's identity restores that term, with one unknown for each group.
    """

    def __init__(
        self,
        system: System,
        model: Model,
        x: Tensor,
        ridge: Tensor,
        bending: Tensor,
        width: int,
        group_width: int,
    ) -> None:
        grouping, sensing = model.grouping, channel_sensing(system)
        self.n, self.channels, self.matrices = sensing.n, grouping.channels, distinct_matrices(system, model)
        support = split_channels(model.support(x), self.channels)
        column = Padded.largest(support.any(-2).to(bending.dtype), width).column
        self.index = column.unsqueeze(-2).expand(-1, self.channels, -1)
        self.used = support.gather(-1, self.index)
        active = Padded.largest(grouping.norms(x), group_width)
        label = column if grouping.partition is None else grouping.partition.label[column]
        self.members = (label.unsqueeze(-1) == active.column.unsqueeze(-2)).to(bending.dtype)

        used, bending = self.used[:, : self.matrices], bending.gather(-1, label).unsqueeze(-2)
        columns = sensing.columns(column if sensing.is_shared else self.index.flatten(0, 1))
        columns = columns.unflatten(0, (len(x), -1))
        gram = (columns.conj() @ columns.mT) * (used.unsqueeze(-1) & used.unsqueeze(-2))
        gram.diagonal(dim1=-2, dim2=-1).add_(ridge.unsqueeze(-1))
        factor = cholesky(gram.flatten(0, 1), used.flatten(0, 1), (bending * used).flatten(0, 1))
        self.factor = hold_dependent(factor.unflatten(0, used.shape[:2]), norm(columns)[..., 0].square())

        # Woodbury's `bending - bending M^-1 bending` is written as a product, in which nothing cancels.
        direction = self._gather(grouping.directions(x))
        self.bent = bending * direction
        overlap = self._by_matrix(self.bent).conj() @ self._by_matrix(direction).mT
        radial = self.members.mT @ (_solve(self.factor, gram) * overlap).real.sum(1) @ self.members
        factor = cholesky((radial + radial.mT) / 2, active.used)
        self.radial_factor = hold_dependent(factor, radial.diagonal(dim1=-2, dim2=-1))

    def __call__(self, v: Tensor) -> Tensor:
        first = self._solve_channels(self._gather(v))
        along = self.members.mT @ (self.bent.conj() * first).real.sum(-2).unsqueeze(-1)
        correction = self.bent * (self.members @ _solve(self.radial_factor, along)).mT
        values = (first + self._solve_channels(correction)) * self.used
        return v.new_zeros(len(v), self.channels, self.n).scatter_(-1, self.index, values).flatten(-2)

    def _gather(self, v: Tensor) -> Tensor:
        return split_channels(v, self.channels).gather(-1, self.index) * self.used

    def _by_matrix(self, values: Tensor) -> Tensor:
        """From `(count, channels, width)` to the column vectors that each M acts on."""
        return values.unflatten(1, (self.matrices, -1)).mT

    def _solve_channels(self, values: Tensor) -> Tensor:
        return _solve(self.factor, self._by_matrix(values)).mT.flatten(1, 2)


def _solve(factor: Tensor, columns: Tensor) -> Tensor:
    return solve_triangular(factor.mH, solve_triangular(factor, columns, upper=False), upper=True)
