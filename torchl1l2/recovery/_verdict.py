"""How far a sparse fit can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import squared
from ._clearance import required_clearance, required_spare
from ._fit import Fit, Target, is_cheap

_SAMPLED_COLUMNS = 4  # of the support, to see how alike A's columns are
_COHERENT = 0.5  # squared coherence beyond which a greedy choice may be off by a neighbour


class Verdict(NamedTuple):
    """All `(count, 1)`."""

    exact: Tensor  # fits b to rounding, and the support is well determined
    doubt: Tensor  # about how many columns might as well be noise, or belong to a neighbour
    coherent: Tensor


def judge(target: Target, fit: Fit) -> Verdict:
    has_room = fit.spare > required_spare(target.rounding, target.threshold)
    if target.rank_known:  # alike columns also leave little to spare; the rank tells the two apart
        has_room = has_room | (target.cost(fit.energy, fit.size) < 0)
    exact = has_room & (fit.clearance > required_clearance(target.rounding))
    if exact.all():
        return Verdict(exact, torch.zeros_like(fit.energy), ~exact)
    likeness = _likeness(target, fit)
    noise = torch.maximum(
        fit.energy / (target.rows - fit.size).clamp(min=1), target.noise_energy / target.rows
    )
    # Swapping a column for its nearest neighbour loses only the part that they do not share.
    significance = squared(fit.value) * (1 - likeness) / (fit.variance * noise * target.threshold)
    doubt = torch.where(fit.value != 0, (1 - significance).exp().clamp(max=1), 0.0).sum(-1, keepdim=True)
    return Verdict(exact, doubt * ~exact, likeness > _COHERENT)


def _likeness(target: Target, fit: Fit) -> Tensor:
    """The largest squared cosine between a few fitted columns and any other column, but for exact copies."""
    system = target.system
    sample = fit.leading(_SAMPLED_COLUMNS if system.matrix is not None and is_cheap(system) else 1)
    if system.matrix is not None:
        overlap = target.unit_columns(sample) @ system.matrix.conj()
    else:
        overlap = system.A.adjoint(system.A(sample.signal(system.n).sgn() * target.scale)).unsqueeze(-2)
    cosine = squared(overlap * target.scale.unsqueeze(-2)).scatter_(
        -1, sample.support.column.unsqueeze(-1), 0.0
    )
    return (cosine * (cosine < 1 - 1e-5)).amax((-1, -2)).unsqueeze(-1)
