"""The map that makes a residual white."""

from enum import IntFlag
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.devices import anywhere
from ..common.tensors import squared

MOST_TERMS = 6  # polynomials up to the fifth degree follow a drift of one cycle to about a percent
MOST_LAGS = 16  # a filter this long gives a tone a notch about a sixteenth of the band wide
ROWS_PER_FAULT = 4  # for each lag or wild row; with fewer, a noise model can explain anything


class NoiseModel(IntFlag):
    """What the noise was found to be. Results hold one per problem, and kinds combine as flags."""

    WHITE = 0
    """Independent, and of one size once any `row_weights` are applied."""
    BASELINE = 1
    """With an offset or a slow drift."""
    OUTLIERS = 2
    """With a few wild measurements."""
    CORRELATED = 4
    """Correlated from row to row, as coloured noise and hum are."""
    POISSON = 8
    """With a variance that grows as the signal does, like that of counts."""
    PROPORTIONAL = 16
    """With a standard deviation that grows as the signal does, like that of errors in gain."""


class Whitening(NamedTuple):
    """Weigh the rows, drop the wild ones, filter along them, and take out a baseline, for each problem."""

    weights: Tensor  # 0 for a missing measurement
    is_wild: Tensor
    reflections: Tensor  # the coefficients of a lattice filter, with zeros beyond its order
    terms: Tensor  # of the baseline
    parameters: Tensor  # how many numbers of the weights and the filter were fitted
    model: Tensor

    @staticmethod
    def white(b: Tensor, weights: Tensor | None = None) -> "Whitening":
        """For noise that is white, or becomes so under known `weights`."""
        weights = torch.ones_like(b.real) if weights is None else weights
        zero = torch.zeros_like(b[..., :1], dtype=torch.int64)
        return Whitening(weights, weights < 0, b.new_zeros(*b.shape[:-1], MOST_LAGS), zero, zero, zero)

    @property
    def is_kept(self) -> Tensor:
        return (self.weights > 0) & ~self.is_wild

    @property
    def rows(self) -> Tensor:
        """How many measurements are present, wild or not."""
        return self.weights.sign().sum(-1, keepdim=True)

    @property
    def dropped(self) -> Tensor:
        """The dimensions that the map removes of those."""
        return self.is_wild.sum(-1, keepdim=True) + self.terms

    @property
    def order(self) -> int:
        """Of the longest filter."""
        return int(self.reflections.reshape(-1, MOST_LAGS).any(0).sum())

    def apply(self, vectors: Tensor) -> Tensor:
        """To `(..., columns, m)`, or to `(columns, m)` that all problems share."""
        vectors, most = self.filtered(vectors), int(self.terms.max())
        if most == 0:
            return vectors
        basis = self.baseline(most) * (torch.arange(most, device=vectors.device) < self.terms).unsqueeze(-1)
        return vectors - vectors @ basis.mH @ basis

    def whiten(self, residual: Tensor) -> Tensor:
        return self.apply(residual.unsqueeze(-2))[..., 0, :]

    def filtered(self, vectors: Tensor, order: int | None = None) -> Tensor:
        """`apply` without the baseline. Early rows get the lower orders, so the filter has no transient."""
        is_kept, firsts = self.is_kept.unsqueeze(-2), []
        ahead = behind = vectors * (self.weights.unsqueeze(-2) * is_kept)
        for lag in range(self.order if order is None else order):
            firsts.append(ahead[..., :1])
            reflection = self.reflections[..., lag, None, None]
            ahead, behind = lattice_step(ahead[..., 1:], behind[..., :-1], reflection)
        return torch.cat([*firsts, ahead], -1) * is_kept if firsts else ahead

    def filtered_adjoint(self, vectors: Tensor, order: int) -> Tensor:
        is_kept = self.is_kept.unsqueeze(-2)
        vectors = vectors * is_kept
        ahead, behind = vectors[..., order:], torch.zeros_like(vectors[..., order:])
        for lag in reversed(range(order)):  # a step of the lattice is its own adjoint
            ahead, behind = lattice_step(ahead, behind, self.reflections[..., lag, None, None])
            ahead, behind = torch.cat([vectors[..., lag : lag + 1], ahead], -1), pad(behind, (0, 1))
        return (ahead + behind) * (self.weights.unsqueeze(-2) * is_kept)

    def baseline(self, terms: int) -> Tensor:
        """An orthonormal basis of the first filtered Chebyshev polynomials, `(..., terms, m)`."""
        basis = self.filtered(polynomials(terms, self.weights.shape[-1], self.reflections))
        return anywhere(torch.linalg.qr, basis.mT).Q.mT

    def unfiltered(self) -> "Whitening":
        return self._replace(reflections=torch.zeros_like(self.reflections))

    def only_dropping(self, known_weights: Tensor | None = None) -> "Whitening":
        """What leaves out the wild rows and the baseline, and changes no units."""
        weights = torch.ones_like(self.weights) if known_weights is None else known_weights
        return self.unfiltered()._replace(weights=weights)

    def log_volume(self) -> Tensor:
        """The log determinant of the weights and the filter."""
        of_weights = self.weights.masked_fill(self.weights == 0, 1).log().sum(-1, keepdim=True)
        return of_weights + log_gains(self.reflections, self.rows).sum(-1, keepdim=True)


def log_gains(reflections: Tensor, rows: Tensor) -> Tensor:
    """What each stage of the filter adds to its log determinant."""
    lags = torch.arange(1, reflections.shape[-1] + 1, device=reflections.device)
    return (lags - rows) / 2 * (-squared(reflections)).log1p()


def lattice_step(ahead: Tensor, behind: Tensor, reflection: Tensor) -> tuple[Tensor, Tensor]:
    """The errors of predicting forwards and backwards from one more sample, at an unchanged variance."""
    gain = (1 - squared(reflection)).rsqrt()
    return gain * (ahead + reflection * behind), gain * (behind + reflection.conj() * ahead)


def polynomials(terms: int, m: int, like: Tensor) -> Tensor:
    """Chebyshev's, over the rows: `(terms, m)`."""
    angles = torch.linspace(-1, 1, m, dtype=like.real.dtype, device=like.device).acos()
    return (torch.arange(terms, device=like.device).unsqueeze(-1) * angles).cos().to(like.dtype)
