"""Choosing among the kinds of noise, and their combinations, by code length."""

from typing import NamedTuple

import torch
from torch import Tensor

from .code import Code, Noises
from .whitening import NoiseModel, Whitening

_OWED = 1e4  # nats that a model is credited with for having one of the kinds that it must


class Selection(NamedTuple):
    """For the residuals of some fits. Kinds are flags, for all problems or `(count, 1)`."""

    noises: Noises
    code: Code
    residual: Tensor
    fitted: Tensor
    fee: float  # for each kind, which must outweigh what chance gains
    owed: Tensor | int = 0
    allowed: Tensor | int = -1  # besides those

    def length(self, whitening: Whitening) -> Tensor:
        kinds = torch.stack([(whitening.model & int(kind)) > 0 for kind in NoiseModel]).sum(0)
        fees = self.fee * kinds - _OWED * (whitening.model & self.owed).bool()
        return self.code.of_residual(whitening, self.residual) + fees

    def with_one_more_kind(self, before: Whitening) -> tuple[Whitening, Tensor]:
        """The further kind that shortens the code most, if any does, and that length."""
        best, least = before, self.length(before)
        for kind, noise in self.noises.items():
            may_add = (~before.model & (self.owed | self.allowed) & int(kind)).bool()
            if may_add.any():
                trial = noise.fit(before, self.residual, self.fitted, self.code)
                trial = trial._replace(model=before.model | int(kind))
                length = self.length(trial).masked_fill(~may_add, torch.inf)
                best = Whitening(
                    *(torch.where(length < least, *pair) for pair in zip(trial, best, strict=True))
                )
                least = least.minimum(length)
        return best, least

    def best(self, whitening: Whitening) -> tuple[Whitening, Tensor]:
        """With kinds added for as long as one shortens the code."""
        while True:
            before, (whitening, length) = whitening, self.with_one_more_kind(whitening)
            if whitening.model.equal(before.model):
                return whitening, length
