"""`free`: columns that are always in. The rows' map takes them out, and the residual gives their values."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ...common.tensors import is_among
from ...core.box import Box
from ...operators import Dense, Operator
from ..options import Options
from .data import Data, Found


def free_columns(A: Operator, free: tuple[int, ...], like: Tensor) -> Tensor | None:
    """`(..., count, m)`."""
    if not free:
        return None
    place = torch.tensor(free, device=like.device)
    return A.matrix.mT[..., place, :] if type(A) is Dense else A(one_hot(place, A.shape[1]).to(like.dtype))


def without_free_columns(A: Operator, free: tuple[int, ...], device: torch.device) -> Operator:
    """With zeros in their place, so that the other entries keep their numbers."""
    return _times(A, _Substitution(~is_among(free, A.shape[1], device), None)) if free else A


def with_total_left_to_a_free_entry(
    data: Data, options: Options, answer: Callable[[Data, Options], Found]
) -> Found:
    """A free entry can make up any sum. So it becomes the total less the others, which then have none."""
    assert data.box.total is not None
    assert options.structure is not None
    first, total = is_among(options.free[:1], data.A.shape[1], data.b.device), data.box.total
    substitution = _Substitution(~first, first)
    rest = data._replace(
        A=_times(data.A, substitution), b=data.b - data.A(total * first), box=Box(*data.box[:2])
    )
    found = answer(rest, replace(options, real=True, structure=options.structure._replace(total=None)))
    return found._replace(answer=found.answer._replace(x=substitution(found.answer.x) + total * first))


class _Substitution(Operator):
    """Keeps some entries, and puts minus their sum in the place `rest`, if there is one."""

    def __init__(self, kept: Tensor, rest: Tensor | None) -> None:
        super().__init__((len(kept), len(kept)))
        self.kept, self.rest = kept, rest

    def forward(self, x: Tensor) -> Tensor:
        x = x * self.kept
        return x if self.rest is None else x - x.sum(-1, keepdim=True) * self.rest

    def adjoint(self, y: Tensor) -> Tensor:
        return (y if self.rest is None else y - (y * self.rest).sum(-1, keepdim=True)) * self.kept

    def _check(self, like: Tensor) -> None:
        """It is right by construction."""


def _times(A: Operator, substitution: _Substitution) -> Operator:
    return Dense(substitution.adjoint(A.matrix)) if type(A) is Dense else A @ substitution
