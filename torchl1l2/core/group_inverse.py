"""The inverse of the Gram matrix plus the bending of group norms, on the support."""

import torch
from torch import Tensor

from ..common.grouping import split_channels
from ..common.tensors import norm
from .joint import channel_sensing
from .linalg import Padded, cholesky, solve_triangular
from .model import Model
from .system import System

# A column whose squared pivot is below this many machine epsilons of its squared length depends on earlier
# ones. A duplicate's is twice the ridge that `cholesky` adds, which is below this up to 2,200 columns.
_DEPENDENT = 300


def hold_dependent(factor: Tensor, energy: Tensor) -> Tensor:
    """Make a column that depends on earlier ones stand still, so that a singular system's solution is bounded.

    `energy` is the diagonal of the matrix. Its Cholesky `factor` is changed in place.
    """
    pivots, rounding = factor.diagonal(dim1=-2, dim2=-1), torch.finfo(factor.dtype).eps
    dependent = pivots.real.square() < _DEPENDENT * rounding * energy
    pivots.copy_(torch.where(dependent, pivots / rounding**2, pivots))
    return factor


class GroupInverse:
    """The inverse of `A^H A + ridge + bending (I - p p^H)` on the support of x, for an A that is a matrix.

    Here p is each group's direction. Without `p p^H` the channels fall apart into matrices
    `M = A^H A + ridge + bending`, which for a shared A are all the same. Woodbury's identity restores that
    term, with one unknown for each group. So no matrix grows with the number of channels.

    `ridge` is `(count, 1)` and `bending` is `(count, groups)`. The host reads the size of the supports.
    """

    def __init__(self, system: System, model: Model, x: Tensor, ridge: Tensor, bending: Tensor) -> None:
        grouping, sensing, count = model.grouping, channel_sensing(system), len(x)
        self.n, self.channels = sensing.n, grouping.channels
        support, norms = split_channels(model.support(x), self.channels), grouping.norms(x)
        in_use = support.any(-2)
        sizes = torch.stack([in_use.sum(-1), norms.count_nonzero(-1)]).amax(-1).tolist()
        column, active = (
            Padded.largest(in_use.to(norms.dtype), sizes[0]).column,
            Padded.largest(norms, sizes[1]),
        )
        label = column if grouping.partition is None else grouping.partition.label[column]
        self.members = (label.unsqueeze(-1) == active.column.unsqueeze(-2)).to(norms.dtype)
        self.index = column.unsqueeze(-2).expand(-1, self.channels, -1)
        self.used = support.gather(-1, self.index)

        # Under x >= 0 the channels' supports differ, and so do their matrices.
        self.matrices = 1 if sensing.is_shared and not model.nonnegative else self.channels
        columns = sensing.columns(column if sensing.is_shared else self.index.flatten(0, 1))
        used = self.used[:, : self.matrices]
        gram = (columns.conj() @ columns.mT).unflatten(0, (count, -1)) * (
            used[..., None] & used[..., None, :]
        )
        gram.diagonal(dim1=-2, dim2=-1).add_(ridge.unsqueeze(-1))
        gram, bending = gram.flatten(0, 1), bending.gather(-1, label).unsqueeze(-2)
        factor = cholesky(gram, used.flatten(0, 1), (bending * used).flatten(0, 1))
        self.factor = hold_dependent(
            factor, norm(columns)[..., 0].square().unflatten(0, (count, -1)).expand_as(used).flatten(0, 1)
        )

        # Woodbury's `bending - bending M^-1 bending` is written as a product, in which nothing cancels.
        direction = self._gather(grouping.directions(x))
        self.bent = bending * direction
        overlap = self._by_matrix(self.bent).conj() @ self._by_matrix(direction).mT
        coupling = (_solve(self.factor, gram) * overlap).real.unflatten(0, (count, -1)).sum(1)
        coupling = self.members.mT @ coupling @ self.members
        coupling = (coupling + coupling.mT) / 2
        self.radial_factor = hold_dependent(cholesky(coupling, active.used), coupling.diagonal(0, -2, -1))

    def __call__(self, v: Tensor) -> Tensor:
        stiff = self._solve_channels(self._gather(v))
        strain = self.members.mT @ (self.bent.conj() * stiff).real.sum(-2).unsqueeze(-1)
        relief = (self.members @ _solve(self.radial_factor, strain)).mT
        values = (stiff + self._solve_channels(self.bent * relief)) * self.used
        return v.new_zeros(len(v), self.channels, self.n).scatter_(-1, self.index, values).flatten(-2)

    def _gather(self, v: Tensor) -> Tensor:
        return split_channels(v, self.channels).gather(-1, self.index) * self.used

    def _by_matrix(self, values: Tensor) -> Tensor:
        """From `(count, channels, k)` to the columns that each matrix M acts on."""
        return values.reshape(len(values) * self.matrices, -1, values.shape[-1]).mT

    def _solve_channels(self, values: Tensor) -> Tensor:
        return _solve(self.factor, self._by_matrix(values)).mT.reshape(values.shape)


def _solve(factor: Tensor, columns: Tensor) -> Tensor:
    return solve_triangular(factor.mH, solve_triangular(factor, columns, upper=False), upper=True)
