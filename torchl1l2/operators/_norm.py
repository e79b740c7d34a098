"""The spectral norm of an operator."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..common.devices import anywhere, widest_float
from ..common.precision import full_precision
from ..common.tensors import divide, dot, real_dtype, seeded_normal
from ._protocol import LinearMap

_SAFETY = 1.02
_FAILURE_PROBABILITY = 1e-6
_SEED = 0x1A2C_205  # not one that a user's random matrix is likely to share


@torch.no_grad()
def matrix_norm(matrix: Tensor) -> Tensor:
    """The norm of each matrix, from the smaller of its Gram matrices, rounded up past rounding errors."""
    matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
    unit = matrix.abs().amax((-2, -1), keepdim=True)  # keeps the squares in range
    wide = divide(matrix if matrix.shape[-2] <= matrix.shape[-1] else matrix.mT, unit)
    with full_precision(matrix.device):
        largest = _largest_eigenvalue(wide @ wide.mH)
    margin = 1 + (16 + 2 * math.sqrt(wide.shape[-1])) * torch.finfo(largest.dtype).eps
    return margin * unit[..., 0, 0] * largest.sqrt()


@torch.no_grad()
def estimate_norm(A: LinearMap, device: torch.device | None) -> Tensor:
    """Lanczos iteration on `A^H A` from a seeded start, rounded up because it converges from below."""
    device = device or torch.device("cpu")
    dtype = torch.promote_types(A.dtype or torch.float32, torch.complex64 if A.is_complex else torch.float32)
    with full_precision(device):
        if real_dtype(dtype) == torch.float32 and widest_float(device) == torch.float64:
            # A user's function may close over float64 tensors, which shows only when it is called.
            with suppress(RuntimeError):
                return _lanczos(A, dtype, device)
            dtype = torch.promote_types(dtype, torch.float64)
        return _lanczos(A, dtype, device)


def scale_norm(norm: Tensor, factor: float | Tensor) -> Tensor:
    """The product, rounded up past its own rounding errors and those of the factor."""
    product = norm * factor
    return product * (1 + 4 * torch.finfo(product.dtype).eps)


def _lanczos(A: LinearMap, dtype: torch.dtype, device: torch.device) -> Tensor:
    vector = seeded_normal((A.shape[1],), _SEED, dtype, device)
    vector = (vector / dot(vector, vector).sqrt()).expand(*A.batch_shape, -1)
    unit = A(vector).abs().amax(-1, keepdim=True)  # keeps the squares in range
    previous, coupling = torch.zeros_like(vector), torch.zeros_like(unit)
    diagonal, off_diagonal = [], []
    for _ in range(_lanczos_steps(*A.shape)):
        image = divide(A.adjoint(divide(A(vector), unit)), unit)
        diagonal.append(dot(vector, image))
        image = image - diagonal[-1] * vector - coupling * previous
        coupling = dot(image, image).sqrt()  # vector_norm sums long float32 vectors less accurately
        off_diagonal.append(coupling)
        previous, vector = vector, divide(image, coupling)
    lower = torch.diag_embed(torch.cat(diagonal, -1))
    lower = lower + torch.diag_embed(torch.cat(off_diagonal, -1)[..., :-1], offset=-1)
    return _SAFETY * unit.squeeze(-1) * _largest_eigenvalue(lower).sqrt()


def _lanczos_steps(m: int, n: int) -> int:
    """Enough steps that, whatever the spectrum, a random start all but never falls short by `_SAFETY`.

    After k steps the eigenvalue is low by a relative e with probability below
    `1.648 sqrt(n) exp(-sqrt(e) (2k - 1))` (the bound of Kuczynski and Wozniakowski).
    """
    exponent = math.log(1.648 * math.sqrt(n) / _FAILURE_PROBABILITY)
    return min(math.ceil((exponent / math.sqrt(1 - _SAFETY**-2) + 1) / 2), 2 * min(m, n) + 1)


def _largest_eigenvalue(lower: Tensor) -> Tensor:
    """Of Hermitian matrices, given by their lower triangles; NaN for those that are not finite."""
    finite = lower.isfinite().all(-1).all(-1)
    lower = torch.where(finite[..., None, None], lower, 0)
    eigenvalues = anywhere(torch.linalg.eigvalsh, lower)
    return torch.where(finite, eigenvalues[..., -1], torch.nan)
