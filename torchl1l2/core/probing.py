"""What products with random vectors tell of an operator: its columns' lengths, and its spectrum."""

import math

import torch
from torch import Tensor

from ..common.devices import anywhere
from ..common.tensors import divide, dot, norm, seeded_normal, squared
from ..operators import Operator

_SEED = 0x9B0B_E5  # not one that a user's random matrix is likely to share
_BATCH_ENTRIES = 2**19  # of the vectors in one product: a stored matrix likes many, and a transform the cache
_LENGTH_PROBES = 32  # give each length to 12%
_CHANCE_SPREAD = 5.0  # the longest estimate over the shortest, which a million equal columns stay below
_EXCESS_KURTOSIS = 0.05  # relative: what lengths that vary by 11% give, which the probes could not improve on
_ZERO_LENGTH = 8  # in machine epsilons of a typical column: what a transform's rounding leaves of a zero one
_LANCZOS_STEPS = 16  # give 32 moments; each step costs two products for every vector that is judged


def batches(vectors: Tensor, A: Operator) -> tuple[Tensor, ...]:
    """`vectors`, or whatever stands for them, in the portions that A is best applied to."""
    return vectors.split(max(1, _BATCH_ENTRIES // max(A.shape)))


def relative_lengths(A: Operator, typical: Tensor, dtype: torch.dtype) -> Tensor:
    """Each column's length over `typical`, `(1, n)`; or 1, `(1, 1)`, if they cannot be told apart.

    Entry j of `A^H g` is Gaussian for white g, and its deviation is the length of column j.
    """

    if A._orthonormal_rows and _looks_even(A, typical.device):
        return torch.ones_like(typical)
    total = typical.new_zeros(1, A.shape[1])
    for seeds in batches(_SEED + torch.arange(_LENGTH_PROBES, device="cpu"), A):
        probes = [seeded_normal((A.shape[0],), seed, dtype, typical.device) for seed in seeds.tolist()]
        total += squared(A.adjoint(torch.stack(probes).div_(typical))).sum(0)
    lengths = total.div_(_LENGTH_PROBES).sqrt_()
    if lengths.amax() < _CHANCE_SPREAD * lengths.amin():
        return torch.ones_like(typical)
    return lengths * (lengths > _ZERO_LENGTH * torch.finfo(dtype).eps)


def _looks_even(A: Operator, device: torch.device) -> bool:
    """Unequal lengths give one probe's entries heavier tails than a Gaussian has.

    That misses a few odd columns, but spares a partial transform, whose whole recovery is a few dozen
    products, the other probes.
    """
    dtype, gaussian = (torch.complex64, 2) if A.is_complex else (torch.float32, 3)
    energy = squared(A.adjoint(seeded_normal((1, A.shape[0]), _SEED, dtype, device)))
    kurtosis = A.shape[1] * float(norm(energy) / energy.sum()) ** 2
    return abs(kurtosis / gaussian - 1) < _EXCESS_KURTOSIS


def spectral_density(A: Operator, like: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues of `A A^H`, `(1, q)`, and about how many dimensions each stands for."""
    return quadrature(A, seeded_normal((1, A.shape[0]), _SEED, like.dtype, like.device).sgn())


def quadrature(A: Operator, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """How each vector's energy is spread over the eigenvalues of `A A^H`, as `(count, q)` nodes and weights.

    This is Lanczos's iteration, whose q steps give the first 2 q moments exactly. It ends early where there
    are few distinct eigenvalues, as for a tight frame or a real signal under a Fourier mask.
    """
    length = dot(vectors, vectors).sqrt()  # `norm` sums long float32 vectors less accurately
    vector, previous, coupling = divide(vectors, length), torch.zeros_like(vectors), torch.zeros_like(length)
    resolution = math.sqrt(torch.finfo(length.dtype).eps)
    diagonal, off_diagonal, largest = [], [], coupling
    for _ in range(_LANCZOS_STEPS):
        image = A(A.adjoint(vector))
        diagonal.append(dot(vector, image))
        image = image - diagonal[-1] * vector - coupling * previous
        coupling, largest = dot(image, image).sqrt(), torch.maximum(largest, diagonal[-1])
        coupling = coupling * (coupling > resolution * largest)
        off_diagonal.append(coupling)
        if not coupling.any():
            break
        previous, vector = vector, divide(image, coupling)
    lower = torch.diag_embed(torch.cat(off_diagonal, -1)[:, :-1], offset=-1)
    tridiagonal = torch.diag_embed(torch.cat(diagonal, -1)) + lower + lower.mT  # autograd reads both halves
    nodes, directions = anywhere(torch.linalg.eigh, tridiagonal)
    return nodes.relu(), (directions[:, 0] * length).square()
