"""Noise that grows with the signal: a variance of `|Ax|^power` plus a floor."""

from functools import partial

import torch
from torch import Tensor

from ..common.tensors import divide, dot, norm, squared
from .code import Code
from .whitening import Whitening


def _fit(whitening: Whitening, residual: Tensor, fitted: Tensor, code: Code, power: int) -> Whitening:
    size, is_kept = fitted.abs() ** power, whitening.is_kept
    floors = 0.1 ** torch.arange(code.decades, dtype=size.dtype, device=size.device)
    variances = divide(size, size.mean(-1, keepdim=True)).unsqueeze(-2) + floors.unsqueeze(-1)
    energies = (squared(whitening.whiten(residual)).unsqueeze(-2) / variances).sum(-1)
    volumes = (variances.log() * is_kept.unsqueeze(-2)).sum(-1)
    best = (is_kept.sum(-1, keepdim=True) * energies.log() + volumes).argmin(-1, keepdim=True)
    weights = whitening.weights * variances.take_along_dim(best.unsqueeze(-1), -2).squeeze(-2).rsqrt()
    return whitening._replace(weights=weights, parameters=whitening.parameters + 1)


fit_poisson, fit_proportional = partial(_fit, power=1), partial(_fit, power=2)


def evidence(residual: Tensor, fitted: Tensor) -> Tensor:
    """Half the score statistic for a variance that rises with the fit's size."""
    energy, size, freedom = squared(residual), fitted.abs(), 1 + residual.is_complex()
    size = size - size.mean(-1, keepdim=True)
    return freedom / 4 * divide(dot(size, energy).relu(), norm(size) * energy.mean(-1, keepdim=True)).square()
