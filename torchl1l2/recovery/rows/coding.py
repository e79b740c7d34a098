"""The code length of an answer's residual, under any prior."""

from torch import Tensor

from ...common.tensors import norm
from ...core.groups import Groups
from ...core.units import length_of
from ...noise import Code, Selection, Whitening
from ..options import Options
from ..problem import Method
from .data import Data, Found


def best_whitening(
    data: Data, options: Options, found: Found, owed: Tensor, allowed: Tensor
) -> tuple[Whitening, Tensor]:
    """The model with the shortest code at this answer, and what it saves over the answer's own."""
    selection = _selection(data, options, found)._replace(owed=owed.view(-1, 1), allowed=allowed.view(-1, 1))
    best, least = selection.best(Whitening.white(selection.residual, data.weights.flatten(0, 1)))
    saving, sets = selection.length(_flat(found.whitening)) - least, data.b.shape[:2]
    return Whitening(*(field.unflatten(0, sets) for field in best)), saving.view(sets)


def code_length(data: Data, options: Options, found: Found) -> Tensor:
    """Under the answer's own model and without fees, for each set."""
    selection = _selection(data, options, found)._replace(fee=0.0)
    return selection.length(_flat(found.whitening)).view(data.b.shape[:2]).sum(-1)


def unexplained(data: Data, found: Found) -> Tensor:
    """The share of each set's energy that an answer leaves, under the data's model."""
    b, fitted = _in_units(data, found)
    left, whole = (norm(data.whitening.whiten(vector).flatten(1))[:, 0] for vector in (b - fitted, b))
    return (left / whole).square()


def _selection(data: Data, options: Options, found: Found) -> Selection:
    """With a row for each problem."""
    answer, (m, n), policy = found.answer, data.A.shape, options.policy
    size = (answer.x.count_nonzero(-1) * (answer.method == Method.LEAST_SQUARES)).clamp(max=m // 2)
    groups = Groups(n, data.b.is_complex())
    price = groups.freedom / 2 * groups.chance_level(policy.log_rarity)
    b, fitted = (vector.flatten(0, 1) for vector in _in_units(data, found))
    code = Code(size.view(-1, 1), price, options.rounding(0.0))
    if (answer.method == Method.SHRINKAGE).all():  # with one strength everywhere, it gives up on light rows
        code = code._replace(decades=1)
    return Selection(options.noises, code, b - fitted, fitted, policy.fault_evidence)


def _in_units(data: Data, found: Found) -> tuple[Tensor, Tensor]:
    """b and its fit, for a b of unit length."""
    unit = length_of(data.b * data.weights)
    return data.b / unit, (data.A(found.answer.x) + found.intercept.unsqueeze(-1)) / unit


def _flat(whitening: Whitening) -> Whitening:
    return Whitening(*(field.flatten(0, 1) for field in whitening))
