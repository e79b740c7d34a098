"""Coloured noise and hum: an autoregression along the rows, by Burg's recursion."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.tensors import divide, dot, squared
from .code import Code
from .whitening import MOST_LAGS, ROWS_PER_FAULT, Whitening, lattice_step, log_gains


def fit(whitening: Whitening, residual: Tensor, fitted: Tensor, code: Code) -> Whitening:
    ahead = behind = whitening.whiten(residual)
    most = min(MOST_LAGS, residual.shape[-1] // ROWS_PER_FAULT)
    largest = 1 - torch.finfo(residual.dtype).eps ** 0.5  # keeps the filter's gain finite
    reflections, energies, first = [], [], torch.zeros_like(residual.real[..., :1])
    for _ in range(most):
        first, ahead, behind = first + squared(ahead[..., :1]), ahead[..., 1:], behind[..., :-1]
        overlap = (behind.conj() * ahead).sum(-1, keepdim=True)
        reflections.append(-2 * largest * divide(overlap, dot(ahead, ahead) + dot(behind, behind)))
        ahead, behind = lattice_step(ahead, behind, reflections[-1])
        energies.append(first + dot(ahead, ahead))
    found, orders = torch.cat(reflections, -1), torch.arange(1, most + 1, device=residual.device)
    gains = (2 if residual.is_complex() else 1) * log_gains(found, whitening.rows).cumsum(-1)
    each = whitening._replace(parameters=whitening.parameters + orders)
    order = (code.length(each, torch.cat(energies, -1)) - gains).argmin(-1, keepdim=True) + 1
    return whitening._replace(
        reflections=pad(found * (orders <= order), (0, MOST_LAGS - most)),
        parameters=whitening.parameters + order,
    )


def evidence(residual: Tensor, fitted: Tensor) -> Tensor:
    """What two lags save, which is much for any tone, less a nat for the second."""
    m, freedom, energy = residual.shape[-1], 1 + residual.is_complex(), dot(residual, residual)
    one, two = (
        (residual[:, lag:] * residual[:, :-lag].conj()).sum(-1, keepdim=True) / energy for lag in (1, 2)
    )
    left = 1 - squared(one)
    return -freedom / 2 * m * (left - squared(two - one * one) / left).log() - 1
