"""The weights of the L1 norm, and its prox."""

import torch
from torch import Tensor

from ..core.autograd import writable
from ..prox import soft_threshold
from .problem import tiny


def thresholds(energy: Tensor, variance: Tensor, height: float, knee: float) -> Tensor:
    """`height variance / sqrt(energy + knee variance)`, in place of `energy`.

    It is the best soft threshold, at this noise variance, for a Laplace prior that is as wide as the local
    energy. Large coefficients keep their size, and faint ones among faint neighbours become 0.
    """
    return writable(writable(energy).add_(knee * variance).rsqrt_()).mul_(height * variance)


def shrink(y: Tensor, threshold: Tensor, magnitude: Tensor | None) -> Tensor:
    """Soft thresholding, of each entry or of groups that have this `magnitude`."""
    if magnitude is None:
        return soft_threshold(y, threshold)
    return y * writable(torch.relu_(magnitude - threshold)).div_(magnitude.clamp(min=tiny(magnitude)))
