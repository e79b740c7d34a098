"""Signals that share a support, laid end to end so that a layer can take them for one."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..common.grouping import Grouping, join_channels, split_channels
from ..common.tensors import dot, lifted, squared
from ._frame import Frame

_SOLVED = 1e-18  # an energy of the gradient below which its reciprocal, squared, would overflow


class Joined(NamedTuple):
    """A `Frame` for each channel, as one that is block diagonal."""

    frame: Frame
    channels: int

    @property
    def n(self) -> int:
        return self.channels * self.frame.n

    @property
    def spectrum(self) -> Tensor:
        return join_channels(self.frame.spectrum, self.channels)

    def forward(self, x: Tensor) -> Tensor:
        return self._each(self.frame.forward, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each(self.frame.adjoint, y)

    def gram(self, y: Tensor) -> Tensor:
        return self._each(self.frame.gram, y)

    def whiten(self, y: Tensor, gains: Tensor) -> Tensor:
        return self._each(self.frame.whiten, y, gains)

    def inverse_diagonal(self, gains: Tensor) -> Tensor:
        return self._each(self.frame.inverse_diagonal, gains)

    def resolution(self, gains: Tensor) -> Tensor:
        return self._each(self.frame.resolution, gains)

    def _each(self, function: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        parts = [split_channels(vector, self.channels) for vector in vectors]
        return join_channels(function(*parts), self.channels)


def magnitudes(x: Tensor, channels: int | None) -> Tensor:
    """The root mean square of each entry over the channels."""
    return x.abs() if channels is None else Grouping(channels).norms(x) / channels**0.5


def independent_channels(whitened: Tensor, image: Tensor, channels: int) -> Tensor:
    """How many the gradient `B^H whitened` amounts to, given `image = B B^H whitened`: 1 if all are alike."""
    unit = split_channels(image / lifted(dot(whitened, image), _SOLVED), channels)
    overlaps = split_channels(whitened, channels).conj() @ unit.mT
    return squared(overlaps).sum((-2, -1)).clamp(1 / channels, 1).reciprocal().unsqueeze(-1)
