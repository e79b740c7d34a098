"""How far an operator's columns lie from the span of a support, seen along random directions.

A direction's part outside the span meets each column in proportion to its distance from the span. Beside what
the whole direction meets, that needs no column's length.
"""

import torch
from torch import Tensor

from ...common.tensors import divide, squared
from ...core.linalg import Padded

_LOST = 1e3  # in machine epsilons of a typical column: a shorter one's distance is lost in rounding
_RESOLVED = 1e4  # the fitted columns lie in the span, so a squared distance must be this far above theirs


def distances(whole: Tensor, outside: Tensor) -> tuple[Tensor, Tensor]:
    """Squared distances at unit length, and which columns have one, each `(..., n)`.

    The arguments are `A^H` of the directions and of their parts outside the span, `(..., directions, n)`.
    """
    energy = squared(whole).sum(-2)
    present = energy > (_LOST * torch.finfo(energy.dtype).eps) ** 2 * energy.mean(-1, keepdim=True)
    return divide(squared(outside).sum(-2), energy), present


def clearance_and_spare(distance: Tensor, present: Tensor, support: Padded) -> tuple[Tensor, Tensor]:
    """The least and the mean distance outside the support. The least is 0 if the projection was too rough."""
    fitted = support.scatter(torch.ones_like(support.gather(distance)), distance.shape[-1]) > 0
    outside = present & ~fitted
    least = torch.where(outside, distance, 1.0).amin(-1, keepdim=True)
    others = outside.sum(-1, keepdim=True)
    spare = torch.where(others > 0, (distance * outside).sum(-1, keepdim=True) / others, 1.0)
    error = divide((distance * fitted).sum(-1, keepdim=True), fitted.sum(-1, keepdim=True).to(least.dtype))
    return least * (least > _RESOLVED * error), spare
