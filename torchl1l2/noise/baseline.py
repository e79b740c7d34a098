"""An offset or a slow drift: the first few polynomials."""

import torch
from torch import Tensor

from ..common.tensors import norm, squared
from .code import Code
from .whitening import MOST_TERMS, Whitening, polynomials


def fit(whitening: Whitening, residual: Tensor, fitted: Tensor, code: Code) -> Whitening:
    most = min(MOST_TERMS, residual.shape[-1])
    filtered, basis = whitening.filtered(residual.unsqueeze(1)), whitening.baseline(most)
    # Subtracted as vectors, since a baseline can dwarf the rest beyond what energies resolve.
    energies = norm(filtered - ((basis.conj() * filtered).sum(-1, keepdim=True) * basis).cumsum(-2))[..., 0]
    each = whitening._replace(terms=torch.arange(1, most + 1, device=residual.device))
    best = code.length(each, squared(energies)).argmin(-1, keepdim=True)
    return whitening._replace(terms=best + 1)


def evidence(residual: Tensor, fitted: Tensor) -> Tensor:
    """Half the score statistic of the polynomial that explains most."""
    m, freedom = residual.shape[-1], 1 + residual.is_complex()
    basis = polynomials(min(MOST_TERMS, m), m, residual)
    explained = squared(residual @ (basis / norm(basis)).T).amax(-1, keepdim=True)
    return freedom / 2 * m * explained / norm(residual).square()
