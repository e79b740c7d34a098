"""The units that the estimators work in: those in which b has length 1."""

import math

import torch
from torch import Tensor

from ..common.tensors import norm
from .sensing import Sensing


def length_of(b: Tensor) -> Tensor:
    """`||b||`, kept above 0, without squaring numbers that could overflow."""
    peak = torch.linalg.vector_norm(b.detach(), math.inf, -1, keepdim=True)
    peak = peak.clamp_(min=torch.finfo(b.dtype).tiny)
    return norm(b / peak).clamp(min=1).mul_(peak)


def factor_into_range(sensing: Sensing) -> float:
    """1, or a power of two for A if the fourth powers of A's size would leave the dtype's range."""
    sensing.check()
    limits, exponents = torch.finfo(sensing.dtype), sensing.column_norm.log2().flatten().tolist()
    exponent = round(sum(exponents) / max(1, len(exponents)))
    return 1.0 if 4 * abs(exponent) < math.log2(limits.max * limits.eps) else 2.0**-exponent


def noise_unit(length: Tensor, splits: bool) -> Tensor:
    """One complex measurement's noise is spread over the two real ones that it is split into."""
    return length * math.sqrt(2) if splits else length


def variance_of(noise: Tensor | None, unit: Tensor) -> Tensor | None:
    """At most 1, as more would explain all of b anyway."""
    return None if noise is None else (noise / unit).clamp(max=1).square()
