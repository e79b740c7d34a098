"""The code length of b: the score by which supports and noise models are chosen together."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import norm
from .whitening import NoiseModel, Whitening

_VALUE = 2.0  # nats for a value, beyond those for its place, as `Policy.log_rarity` charges a column


class Code(NamedTuple):
    """How many nats it takes to state b: a support, its values, a noise model, and the whitened residual."""

    size: Tensor  # of the support
    price: float  # of one of its columns, with its value
    rounding: float  # a residual this short is as good as 0
    decades: int = 7  # that the rows' variances may span, from their mean down

    def length(self, whitening: Whitening, energy: Tensor) -> Tensor:
        """`energy` is the whitened residual's. It may have a last axis of variants, like the counts."""
        m, freedom = whitening.rows, 2 if whitening.reflections.is_complex() else 1
        floor = self.rounding**2 * whitening.weights.square().mean(-1, keepdim=True)
        of_residual = freedom * (m / 2 * torch.maximum(energy, floor).log() - whitening.log_volume())
        # A wild row or a term of the baseline costs no less than a column, or A's own could lose to it.
        dropped, fitted = whitening.dropped, whitening.parameters
        of_number = math.log(whitening.weights.shape[-1]) + _VALUE
        prices = self.price * self.size + max(self.price, of_number) * dropped
        prices = prices + freedom / 2 * of_number * fitted
        # As in a fit's cost, prices rise as the spare rows run out, since chance then explains more.
        used = ((self.size + dropped + fitted) / m).clamp(max=1)
        return of_residual + torch.where(used > 0, -prices * (-used).log1p() / used, 0)

    def of_residual(self, whitening: Whitening, residual: Tensor) -> Tensor:
        """Infinite where a model has broken down."""
        length = self.length(whitening, norm(whitening.whiten(residual)).square())
        return torch.where(length.isfinite(), length, torch.inf)


class Noise(NamedTuple):
    """A kind of noise. Both functions are given the residual `b - Ax` and the fit `Ax`.

    Attributes:
        fit: Adds this kind to a whitening that lacks it, with the parameters that make the code shortest.
        evidence: A quick guess at the nats that this would save. For white noise it is a few.
    """

    fit: Callable[[Whitening, Tensor, Tensor, Code], Whitening]
    evidence: Callable[[Tensor, Tensor], Tensor]


Noises = Mapping[NoiseModel, Noise]
