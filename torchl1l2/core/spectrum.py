"""The eigenvalues of `A A^H`, and whitening with them.

A signal with independent entries gives measurements whose energy follows these eigenvalues, while white noise
spreads its energy evenly. That is how the two are told apart, and how each is given its due weight.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.devices import anywhere
from ..common.tensors import norm, squared
from ..operators import Dense, Operator
from .autograd import pseudo_inverse
from .linalg import conjugate_gradients, gram_of_rows
from .probing import quadrature, spectral_density

_RESOLUTION = 8  # an eigensolver errs by a few machine epsilons of the largest eigenvalue
_PROJECTION_STEPS = 200  # of conjugate gradients: they reach rounding up to a condition number near 10
# Conjugate gradients err in a quadratic form by the square of their remainder, here by about 1%.
_WHITENING_STEPS, _WHITENING_TOL = 20, 0.1


class Spectrum:
    """`values`, `(1, q)` or `(count, q)`, each standing for `counts` dimensions of the measurements.

    `A` and `rotate(b)` pose the same problem in the coordinates that `whiten` works in. This form is for
    orthogonal rows of equal length, where those are the given coordinates.
    """

    is_known = True  # exactly, with solves that cost no more than a product

    def __init__(self, A: Operator | None, values: Tensor, counts: Tensor) -> None:
        self._A, self.counts = A, counts
        floor = _RESOLUTION * torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)
        self.values, self.resolved = torch.maximum(values, floor), values > floor

    @classmethod
    def flat(cls, A: Operator, value: Tensor) -> "Spectrum":
        return cls(A, value, torch.full_like(value, A.shape[0]))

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

    def misfit(self, b: Tensor, variances: Callable[[Tensor], Tensor]) -> Tensor:
        """`b^H f(A A^H)^-1 b` for several affine f, whose values `variances` puts on a new last axis."""
        values, energies = self.energies(b)
        return (energies.unsqueeze(-2) @ variances(values).reciprocal())[:, 0]

    def null_energy(self, b: Tensor) -> Tensor:
        """The part of `||b||^2` outside the range of A; infinite where that cannot be known."""
        return torch.full_like(b[:, :1].real, torch.inf)


class RotatedSpectrum(Spectrum):
    """For a matrix: the coordinates are those of its left singular vectors.

    All that lies outside the range of a tall matrix becomes one last coordinate, on a row of zeros.
    """

    def __init__(self, matrix: Tensor, left: Tensor, values: Tensor) -> None:
        self._matrix, self.left, self.given_values = matrix, left, values
        spare_rows = matrix.shape[-2] - left.shape[-1]
        counts = torch.ones_like(values[:1])
        if spare_rows:
            values, counts = pad(values, (0, 1)), pad(counts, (0, 1), value=spare_rows)
        super().__init__(None, values, counts)

    @staticmethod
    def of(matrix: Tensor) -> "RotatedSpectrum":
        m, n = matrix.shape[-2:]
        basis, square = anywhere(torch.linalg.qr, matrix) if m > n else (None, matrix)
        values, left = anywhere(torch.linalg.eigh, gram_of_rows(square))
        return RotatedSpectrum(matrix, left if basis is None else basis @ left, values.reshape(-1, min(m, n)))

    @cached_property
    def A(self) -> Operator:
        rows = self.left.mH @ self._matrix
        return Dense(pad(rows, (0, 0, 0, self.values.shape[-1] - rows.shape[-2])))

    def take(self, problems: Tensor | slice) -> Spectrum:
        if self._matrix.ndim == 2:
            return self
        return RotatedSpectrum(self._matrix[problems], self.left[problems], self.given_values[problems])

    def rotate(self, b: Tensor) -> Tensor:
        inside = b.unsqueeze(-2) @ self.left.conj()
        if inside.shape[-1] == b.shape[-1]:
            return inside[:, 0]
        return torch.cat([inside[:, 0], norm(b - (inside @ self.left.mT)[:, 0])], -1)

    def energies(self, b: Tensor) -> tuple[Tensor, Tensor]:
        return self.values, squared(self.rotate(b))

    def null_energy(self, b: Tensor) -> Tensor:
        return (self.energies(b)[1] * ~self.resolved).sum(-1, keepdim=True)


class ProbedSpectrum(Spectrum):
    """For an operator whose rows are not orthogonal. The values and counts are estimates, which serve for
    sums over the spectrum. The coordinates are the given ones, and conjugate gradients do the solves.
    """

    is_known = False

    @staticmethod
    def of(A: Operator, like: Tensor) -> Spectrum:
        values, counts = spectral_density(A, like)
        return Spectrum.flat(A, values) if values.numel() == 1 else ProbedSpectrum(A, values, counts)

    def whiten(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> Tensor:
        """Roughly: the error is in directions that A barely sees."""
        total = torch.addcmul(noise_variance, variance, self.values[:, -1:])  # keeps the squares in range
        signal, noise = variance / total, noise_variance / total

        def covariance(y: Tensor) -> Tensor:
            return torch.addcmul(noise * y, signal, self.A(self.A.adjoint(y)))

        return (
            conjugate_gradients(covariance, residual, _WHITENING_STEPS, block=1, tol=_WHITENING_TOL) / total
        )

    def least_norm(self, b: Tensor) -> Tensor:
        return pseudo_inverse(self.A, self.A.adjoint, b, _PROJECTION_STEPS)

    def energies(self, b: Tensor) -> tuple[Tensor, Tensor]:
        return quadrature(self.A, b)
