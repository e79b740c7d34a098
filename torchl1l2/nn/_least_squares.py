"""Linear estimates, with finite gradients and without the host."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..common.tensors import dot, lifted, squared
from ._frame import Frame, times

_TINY = 1e-30
_RIDGES_PER_DECADE = 2  # the error of the estimate is flat around the best ridge
_RIDGE_DECADES = 5  # below the mean eigenvalue
# Twice the logarithm of the odds against noise. Chance exceeds it in one exact problem of a thousand.
_EVIDENCE_OF_NOISE = 9.5


class Map(Protocol):
    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...


def damped_least_squares(A: Map, b: Tensor, ridge: Tensor | float, steps: int) -> Tensor:
    """Conjugate gradients from 0 on `||Ax - b||^2 + ridge ||x||^2`, for an A of about unit gain."""
    direction = A.adjoint(b)
    x, energy = torch.zeros_like(direction), dot(direction, direction)
    # Once a problem is solved, what is left is rounding, and a step along it must be short.
    floor = lifted(torch.finfo(energy.dtype).eps * energy, _TINY**0.5)
    for step in range(1, steps + 1):
        image = A.forward(direction)
        length = energy / (dot(image, image) + ridge * dot(direction, direction) + floor)
        x = torch.addcmul(x, length, direction)
        if step < steps:
            b = b - length * image
            gradient = A.adjoint(b) - ridge * x
            energy, previous = dot(gradient, gradient), energy
            direction = torch.addcmul(gradient, energy / (previous + floor), direction)
    return x


class Gaussian(NamedTuple):
    """The model `b = B z + noise`, where z and the noise are white, and have the sizes that suit b best."""

    frame: Frame
    gains: Tensor  # 1 / (spectrum + the variance of the noise over that of z)

    @classmethod
    def fitted(cls, frame: Frame, b: Tensor) -> "Gaussian":
        """The likeliest of a few ridges, for a rotated b."""
        spectrum, count = frame.spectrum, _RIDGES_PER_DECADE * _RIDGE_DECADES + 1
        mean = lifted(spectrum.mean(-1, keepdim=True), 1e-12)
        noisy = [10 ** (-index / _RIDGES_PER_DECADE) for index in range(count)]
        ridges = spectrum.new_tensor([torch.finfo(spectrum.dtype).eps, *noisy])  # the first stands for none
        penalties = spectrum.new_tensor([0.0] + [_EVIDENCE_OF_NOISE] * count)
        gains = (spectrum.unsqueeze(-1) + (mean * ridges).unsqueeze(-2)).reciprocal().detach()
        energies = times(squared(b.detach()), gains)
        costs = b.shape[-1] * lifted(energies, _TINY).log() - gains.log().sum(-2) + penalties
        return cls(frame, (spectrum + mean * ridges[costs.argmin(-1, keepdim=True)]).reciprocal())

    def estimate(self, b: Tensor) -> Tensor:
        """The posterior mean of z."""
        return self.frame.adjoint(self.frame.whiten(b, self.gains))

    def variance(self, b: Tensor) -> Tensor:
        """Of an entry of z."""
        return lifted(dot(b, self.frame.whiten(b, self.gains)) / b.shape[-1], _TINY)

    def log_likelihood(self, b: Tensor) -> Tensor:
        """Up to a constant."""
        cost = b.shape[-1] * self.variance(b).log() - self.gains.log().sum(-1, keepdim=True)
        return -cost if b.is_complex() else -cost / 2
