"""A few wild measurements, of any size."""

import math

import torch
from torch import Tensor

from ..common.tensors import squared
from .code import Code
from .whitening import ROWS_PER_FAULT, Whitening


def fit(whitening: Whitening, residual: Tensor, fitted: Tensor, code: Code) -> Whitening:
    """The largest entries of the residual, for as long as each saves more than it costs to name."""
    energies, rows = squared(whitening.unfiltered().whiten(residual)).sort()
    most = residual.shape[-1] // ROWS_PER_FAULT
    left = energies.cumsum(-1)[..., -most - 1 : -1].flip(-1)
    counts = torch.arange(1, most + 1, device=residual.device)
    best = code.length(whitening._replace(terms=whitening.terms + counts), left).argmin(-1, keepdim=True)
    is_wild = torch.zeros_like(whitening.is_wild).scatter_(-1, rows[..., -most:].flip(-1), counts <= best + 1)
    return whitening._replace(is_wild=is_wild & (whitening.weights > 0))


def evidence(residual: Tensor, fitted: Tensor) -> Tensor:
    """That of the largest entry. The level rests on the mean size, which other outliers raise but little."""
    size = residual.abs()
    per_mean = size.amax(-1, keepdim=True) / size.mean(-1, keepdim=True)
    return per_mean.square() * (math.pi / 4 if residual.is_complex() else 1 / math.pi) - math.log(
        size.shape[-1]
    )
