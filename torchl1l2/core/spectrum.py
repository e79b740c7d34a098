"""The eigenvalues of `A A^H`, and whitening with them.

A signal with independent entries gives measurements whose energy follows these eigenvalues, while white noise
spreads its energy evenly. That is how the two are told apart, and how each is given its due weight.
"""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.tensors import divide, dot, norm, seeded_normal, squared
from ..operators import Dense, Operator
from .linalg import conjugate_gradients

_RESOLUTION = 8  # an eigensolver errs by a few machine epsilons of the largest eigenvalue
_KRYLOV_STEPS = 16  # Gauss quadrature and conjugate gradients both then resolve a condition number near 100
_PROJECTION_STEPS = 200  # reach rounding up to the same condition number
_KRYLOV_TOL = 0.03  # whitening only has to be right beside the error of an iterate


class Spectrum:
    """`values`, `(1, q)` or `(count, q)`, each standing for `counts` dimensions of the measurements.

    `A` and `rotate(b)` pose the same problem in the coordinates that `whiten` works in. This form is for
    orthogonal rows of equal length, where those are the given coordinates.
    """

    def __init__(self, A: Operator | None, values: Tensor, counts: Tensor) -> None:
        self._A, self.counts = A, counts
        floor = _RESOLUTION * torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
        self.values, self.resolved = torch.maximum(values, floor), values > floor

    @staticmethod
    def flat(A: Operator, value: Tensor) -> "Spectrum":
        return Spectrum(A, value, torch.full_like(value, A.shape[0]))

    @property
    def A(self) -> Operator:
        assert self._A is not None
        return self._A

    @cached_property
    def has_full_rank(self) -> bool:
        return bool(self.resolved.all())

    def take(self, problems: Tensor | slice) -> "Spectrum":
        return self

    def rotate(self, b: Tensor) -> Tensor:
        return b

    def whiten(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> Tensor:
        """`(variance A A^H + noise_variance)^-1 residual`."""
        return residual / torch.addcmul(noise_variance, variance, self.values)

    def least_norm(self, b: Tensor) -> Tensor:
        """The shortest x whose measurements come closest to b."""
        return self.A.adjoint(b * (self.resolved / self.values))

    def energies(self, b: Tensor) -> tuple[Tensor, Tensor]:
        """Eigenvalues, and the part of `||b||^2` that lies at each. b is in the given coordinates."""
        return self.values, norm(b).square()

    def null_energy(self, b: Tensor) -> Tensor:
        """The part of `||b||^2` outside the range of A; infinite where that cannot be known."""
        return torch.full_like(b[:, :1].real, torch.inf)


class RotatedSpectrum(Spectrum):
    """For a matrix: the coordinates are those of its left singular vectors.

    All that lies outside the range of a tall matrix becomes one last coordinate, on a row of zeros.
    """

    def __init__(self, matrix: Tensor, left: Tensor, values: Tensor) -> None:
        self._matrix, self._left, self._given_values = matrix, left, values
        spare_rows = matrix.shape[-2] - left.shape[-1]
        counts = torch.ones_like(values[:1])
        if spare_rows:
            values, counts = pad(values, (0, 1)), pad(counts, (0, 1), value=spare_rows)
        super().__init__(None, values, counts)

    @staticmethod
    def of(matrix: Tensor) -> "RotatedSpectrum":
        m, n = matrix.shape[-2:]
        basis, square = torch.linalg.qr(matrix) if m > n else (None, matrix)
        values, left = torch.linalg.eigh(square @ square.mH)
        return RotatedSpectrum(matrix, left if basis is None else basis @ left, values.reshape(-1, min(m, n)))

    @cached_property
    def A(self) -> Operator:
        rows = self._left.mH @ self._matrix
        return Dense(pad(rows, (0, 0, 0, self.values.shape[-1] - rows.shape[-2])))

    def take(self, problems: Tensor | slice) -> Spectrum:
        if self._matrix.ndim == 2:
            return self
        return RotatedSpectrum(self._matrix[problems], self._left[problems], self._given_values[problems])

    def rotate(self, b: Tensor) -> Tensor:
        inside = b.unsqueeze(-2) @ self._left.conj()
        if inside.shape[-1] == b.shape[-1]:
            return inside[:, 0]
        return torch.cat([inside[:, 0], norm(b - (inside @ self._left.mT)[:, 0])], -1)

    def energies(self, b: Tensor) -> tuple[Tensor, Tensor]:
        return self.values, squared(self.rotate(b))

    def null_energy(self, b: Tensor) -> Tensor:
        return (self.energies(b)[1] * ~self.resolved).sum(-1, keepdim=True)


class KrylovSpectrum(Spectrum):
    """For an operator: Lanczos quadrature stands in for the eigenvalues, and conjugate gradients whiten."""

    @staticmethod
    def of(A: Operator, dtype: torch.dtype, device: torch.device) -> "KrylovSpectrum":
        return KrylovSpectrum(A, *_quadrature(A, seeded_normal((1, A.shape[0]), 0, dtype, device).sgn()))

    def whiten(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> Tensor:
        def covariance(v: Tensor) -> Tensor:
            return variance * self.A(self.A.adjoint(v)) + noise_variance * v

        return conjugate_gradients(covariance, residual, _KRYLOV_STEPS, block=2, tol=_KRYLOV_TOL)

    def least_norm(self, b: Tensor) -> Tensor:
        return conjugate_gradients(
            lambda x: self.A.adjoint(self.A(x)), self.A.adjoint(b), _PROJECTION_STEPS, block=_KRYLOV_STEPS
        )

    def energies(self, b: Tensor) -> tuple[Tensor, Tensor]:
        values, energies = _quadrature(self.A, b)
        return torch.maximum(values, self.values.amin()), energies


def _quadrature(A: Operator, start: Tensor) -> tuple[Tensor, Tensor]:
    """Gauss nodes and weights for how `||start||^2` is spread over the eigenvalues of `A A^H`."""
    vector, previous = divide(start, norm(start)), torch.zeros_like(start)
    diagonal, couplings = [], [torch.zeros_like(start[:, :1].real)]
    for _ in range(_KRYLOV_STEPS):
        image = A(A.adjoint(vector))
        diagonal.append(dot(vector, image))
        image = image - diagonal[-1] * vector - couplings[-1] * previous
        couplings.append(norm(image))
        previous, vector = vector, divide(image, couplings[-1])
    lower = torch.diag_embed(torch.cat(diagonal, -1)) + torch.diag_embed(torch.cat(couplings[1:-1], -1), -1)
    nodes, vectors = torch.linalg.eigh(lower)
    return nodes, vectors[:, 0].square() * norm(start).square()
