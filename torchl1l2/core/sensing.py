"""Everything that depends on A alone, computed when first needed and then kept."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.checks import check_finite
from ..common.tensors import divide, norm, seeded_normal, squared
from ..operators import Dense, Operator
from ..operators.band import Band
from .covariance import Covariance
from .linalg import Padded, cholesky, cholesky_solve, gram_of_rows
from .probing import batches, relative_lengths
from .spectrum import ProbedSpectrum, RotatedSpectrum, Spectrum

SMALL_OPERATOR = 2**22  # entries: 32 MB, and a few thousand products, which one hard problem takes anyway
_SAMPLED_COLUMNS = 32  # for the coherence; as one matrix product they cost about five passes over A
_SAMPLED_OPERATOR_COLUMNS = 11  # each costs three products; a prime, so as to fall on no grid's edge
_SAMPLED_PLAIN_COLUMNS = 2  # of a partial transform, whose columns are all much the same
_COPY = 1 - 1e-5  # a squared cosine this high is the same column again, to single precision


class Sensing:
    """A, for signals of the dtype and device of `like`. This form needs only products with A."""

    matrix: Tensor | None = None

    def __init__(self, A: Operator, like: Tensor) -> None:
        self.A, self.dtype, self.device = A, like.dtype, like.device
        self.m, self.n = A.shape
        self.plans: dict[Hashable, Any] = {}  # what an engine has derived from A, by its own keys

    @staticmethod
    def of(A: Operator, like: Tensor) -> "Sensing":
        # A subclass of Dense may do more than multiply.
        return MatrixSensing(A) if type(A) is Dense else Sensing(A, like)

    @property
    def is_shared(self) -> bool:
        """False if each problem has a matrix of its own."""
        return self.matrix is None or self.matrix.ndim == 2

    def take(self, problems: Tensor | slice) -> "Sensing":
        return self

    def explicit_if_small(self) -> "Sensing":
        """The same A as a matrix, unless it is an operator too large for that."""
        if self.matrix is not None or self.m * self.n > SMALL_OPERATOR:
            return self
        matrix = self.A.to_dense(dtype=self.dtype, device=self.device)
        return MatrixSensing(Dense(matrix if torch.is_grad_enabled() else matrix.detach()))

    @cached_property
    def band(self) -> Band | None:
        """For a real operator on the CPU, if it has one."""
        return None if self.dtype.is_complex or self.device.type != "cpu" else self.A._band()

    @property
    def band_scale(self) -> Tensor | float:
        """The factors that make A's columns of the band's."""
        return self.A.earlier_scale * self.A.factor if isinstance(self.A, _Scaled) else 1.0

    @cached_property
    def column_norm(self) -> Tensor:
        """The root-mean-square column length, `(1, 1)` or `(count, 1)`. For an operator, an estimate."""
        return norm(self._of_random_signs()) / math.sqrt(self.n)

    def _of_random_signs(self) -> Tensor:
        return self.A(seeded_normal((1, self.n), 0, self.dtype, self.device).sgn())

    def check(self) -> None:
        """Reject an A that is not finite or is all zero, which `column_norm` shows at no extra cost."""
        if all(0 < value < math.inf for value in self.column_norm.flatten().tolist()):
            return
        self._check_entries()
        raise ValueError(f"A is too large or too small to square in {self.dtype}: rescale it")

    def _check_entries(self) -> None:
        if self.matrix is not None:
            check_finite(self.matrix, "A")
        entries = self._of_random_signs() if self.matrix is None else self.matrix.flatten(-2)
        if not (entries.any(-1).all() and entries.isfinite().all()):
            raise ValueError(
                "A must be finite and have a non-zero entry, but it is all zero or holds NaN or inf"
            )

    @cached_property
    def column_scale(self) -> Tensor:
        """One over each column's length, or 0: `(1, n)` or `(count, n)`.

        A band's are exact. Another operator's are estimates, and it has one for all, `(1, 1)`, unless they
        plainly differ.
        """
        self.check()
        if self.band is not None:
            lengths = torch.from_numpy(self.band.lengths()[None]) * self.band_scale
            return divide(torch.ones_like(lengths), lengths).to(self.dtype)
        lengths = relative_lengths(self.A, self.column_norm, self.dtype)
        return divide(self.column_norm.reciprocal(), lengths)

    @cached_property
    def unit(self) -> "Sensing":
        """A with its columns multiplied by `column_scale`."""
        return self.scaled(self.column_scale)

    @cached_property
    def uniform(self) -> "Sensing":
        """A with all its columns multiplied by `uniform_scale`."""
        return self.scaled(self.uniform_scale)

    @cached_property
    def uniform_scale(self) -> Tensor:
        """The one factor that gives the non-zero columns a mean squared length of 1."""
        present = self.column_scale > 0
        shortest = torch.where(present, self.column_scale, torch.inf).amin(-1, keepdim=True)
        lengths = divide(shortest, self.column_scale)  # at most 1, so that their squares stay in range
        return shortest * present.sum(-1, keepdim=True).to(lengths.dtype).sqrt() / norm(lengths)

    def scaled(self, scale: Tensor) -> "Sensing":
        return Sensing(_Scaled(self, scale), torch.empty(0, dtype=self.dtype, device=self.device))

    @cached_property
    def spectrum(self) -> Spectrum:
        A = self.A
        if isinstance(A, _Scaled) and A.operator._orthonormal_rows and A.factor.numel() == 1:
            return Spectrum.flat(A, A.factor.square())
        return ProbedSpectrum.of(A, torch.empty(0, dtype=self.dtype, device=self.device))

    def covariance(self, share: float) -> Covariance | None:
        """For unit columns and this share of white noise, where it is quicker to get than the spectrum."""
        return None

    def columns(self, index: Tensor) -> Tensor:
        """Each problem's columns `index`, `(count, k)`, as rows: `(count, k, m)`."""
        spikes = torch.zeros(*index.shape, self.n, dtype=self.dtype, device=self.device)
        return self.A(spikes.scatter_(-1, index.unsqueeze(-1), 1))

    def least_squares(self, support: Padded, b: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
        """Ridge fits of each b on several supports, `(count, chains, k)`: their values and `||r||^2`."""
        columns = self.columns(support.column.flatten(1)).reshape(-1, support.column.shape[-1], self.m)
        used = support.used.flatten(0, 1)
        b = b.repeat_interleave(support.column.shape[1], 0).unsqueeze(-2)
        value = cholesky_solve(
            cholesky(columns.conj() @ columns.mT, used, ridge), (b @ columns.mH)[:, 0] * used
        )
        energy = norm(value.unsqueeze(-2) @ columns - b).square()
        return value.view(support.column.shape), energy.view(*support.column.shape[:2], 1)

    def cosines(self, index: Tensor) -> Tensor:
        """Of the columns `index`, `(count, k)`, with every column: `(count, k, n)`, from 0 to 1."""
        columns = self.columns(index)
        columns = divide(columns, norm(columns))
        overlap = self.A.adjoint(columns) if self.matrix is None else columns.conj() @ self.matrix
        sizes = squared(overlap).sqrt_() if overlap.is_complex() else overlap.abs_()  # complex abs is slow
        return sizes.mul_(self.column_scale.unsqueeze(-2))

    @cached_property
    def coherence(self) -> Tensor:
        """The largest squared cosine between a sample of the columns and the others, but for exact copies."""
        is_plain = self.A._orthonormal_rows and self.column_scale.numel() == 1
        likeness, wanted = [], _SAMPLED_PLAIN_COLUMNS if is_plain else _SAMPLED_OPERATOR_COLUMNS
        for index in batches(self._sample(wanted).mT, self.A):
            # Estimated lengths will do to find the nearest column, but not to say how near it is.
            columns = self.columns(index)[:, 0]
            columns = divide(columns, norm(columns))
            overlap = squared(self.A.adjoint(columns) * self.column_scale).scatter_(-1, index, -1.0)
            nearest = self.columns(overlap.argmax(-1, keepdim=True))[:, 0]
            likeness.append(squared((columns.conj() * divide(nearest, norm(nearest))).sum(-1)))
        found = torch.cat(likeness).unsqueeze(0)
        # The columns of a long running sum are closer than single precision, and yet no copies.
        copy = max(_COPY, 1 - math.sqrt(torch.finfo(self.dtype).eps))
        return (found * (found < copy)).amax(-1, keepdim=True)

    def _sample(self, wanted: int) -> Tensor:
        sampled = min(wanted, self.n)
        index = (2 * torch.arange(sampled, device=self.device) + 1) * self.n // (2 * sampled)
        return index.expand(len(self.column_scale), -1)


class MatrixSensing(Sensing):
    """The form for an explicit matrix, `(m, n)` or `(count, m, n)`."""

    matrix: Tensor
    band = None

    def __init__(self, A: Dense) -> None:
        super().__init__(A, A.matrix)
        self.matrix = A.matrix
        self._covariances: dict[float, Covariance | None] = {}

    def take(self, problems: Tensor | slice) -> Sensing:
        if self.is_shared:
            return self
        part = type(self)(Dense(self.matrix[problems]))
        for name in vars(self).keys() - vars(part).keys() - {"on_host"}:  # what has been computed so far
            known: Any = vars(self)[name]
            vars(part)[name] = known[problems] if isinstance(known, Tensor) else known.take(problems)
        return part

    @cached_property
    def column_norm(self) -> Tensor:
        return norm(self.matrix.flatten(-2)).reshape(-1, 1) / math.sqrt(self.n)

    @cached_property
    def column_scale(self) -> Tensor:
        return self.scale_by(_column_scale)

    def scale_by(self, method: Callable[["MatrixSensing", float, float], Tensor | None]) -> Tensor:
        """`column_scale`, from a function like `_column_scale` unless it is known already."""
        if "column_scale" not in vars(self):
            limits = torch.finfo(self.dtype)
            scale = method(self, limits.tiny / limits.eps, limits.max)
            vars(self)["column_scale"] = self._careful_scale() if scale is None else scale
        return self.column_scale

    def _careful_scale(self) -> Tensor:
        """Where a column is zero, or its squares have left the dtype's range."""
        self._check_entries()
        peak = self.matrix.abs().amax(-2, keepdim=True).clamp(min=torch.finfo(self.dtype).tiny)
        lengths = peak.reshape(-1, self.n) * _column_energies(self.matrix / peak)[0].sqrt()
        if not lengths.isfinite().all():
            self.check()
        return lengths.reciprocal().nan_to_num_(posinf=0.0)

    def scaled(self, scale: Tensor) -> Sensing:
        return type(self)(Dense(self.matrix * (scale if self.is_shared else scale.unsqueeze(-2))))

    @cached_property
    def spectrum(self) -> Spectrum:
        return RotatedSpectrum.of(self.matrix)

    def covariance(self, share: float) -> Covariance | None:
        if self.m <= self.n and share not in self._covariances:
            self._covariances[share] = Covariance.of(self.matrix, share)
        return self._covariances.get(share)

    @cached_property
    def coherence(self) -> Tensor:
        return self._likeness[:, :1]

    @cached_property
    def spread(self) -> Tensor:
        """About the variance of the eigenvalues of `A A^H` over their squared mean, for unit columns."""
        return self._likeness[:, 1:] * (self.m / self.n) - 1

    @cached_property
    def _likeness(self) -> Tensor:
        """The coherence, and the mean over the sample of a column's squared cosines with all."""
        cosines = self.cosines(self._sample(_SAMPLED_COLUMNS)).square_()
        total = cosines.sum(-1).mean(-1)
        return torch.stack([cosines.masked_fill_(cosines >= _COPY, 0.0).amax((-1, -2)), total], -1)

    def columns(self, index: Tensor) -> Tensor:
        if not self.is_shared:
            return self.matrix.mT[torch.arange(len(index), device=index.device).unsqueeze(-1), index]
        if index.numel() <= self.n:
            return self.matrix.mT[index]
        return self.transposed.index_select(0, index.flatten()).unflatten(0, index.shape)

    @cached_property
    def is_row_used(self) -> Tensor:
        return self.matrix.any(-1)

    @cached_property
    def transposed(self) -> Tensor:
        return self.matrix.mT.contiguous()

    @cached_property
    def gram(self) -> Tensor:
        """Row j is `A^H a_j`."""
        return gram_of_rows(self.matrix.mT)

    @cached_property
    def contiguous(self) -> Tensor:
        """The matrix as a kernel can read it, which is no copy if it is so already."""
        return self.matrix.detach().resolve_conj().resolve_neg().contiguous()

    @cached_property
    def on_host(self) -> "MatrixSensing":
        """For a matrix on another device."""
        return MatrixSensing(Dense(self.matrix.detach().cpu()))

    @property
    def double(self) -> "MatrixSensing":
        """The same matrix in double precision."""
        return self if self.dtype in (torch.float64, torch.complex128) else self._double

    @cached_property
    def _double(self) -> "MatrixSensing":
        dtype = torch.promote_types(self.dtype, torch.float64)
        return MatrixSensing(Dense(self.contiguous.to(dtype)))


def _column_scale(sensing: MatrixSensing, least: float, most: float) -> Tensor | None:
    """One over each column's length, or None if a squared length lies outside the two bounds."""
    energy, lowest, highest = _column_energies(sensing.matrix)
    return energy.rsqrt_() if lowest > least and highest < most else None


def _column_energies(matrix: Tensor) -> tuple[Tensor, float, float]:
    """Each column's squared length, `(1, n)` or `(count, n)`, and the least and the most of them."""
    n = matrix.shape[-1]
    if matrix.device.type != "cpu" and matrix.numel():
        energy = squared(matrix).sum(-2).reshape(-1, n)
        least, most = torch.stack(energy.aminmax()).tolist()
        return energy, least, most
    array = matrix.numpy(force=True)  # NumPy does it in one pass, and so in a fifth of the time
    parts = (array.real, array.imag) if matrix.is_complex() else (array,)
    total = reduce(np.add, (np.einsum("...ij,...ij->...j", part, part) for part in parts)).reshape(-1, n)
    return torch.from_numpy(total).to(matrix.device), total.min(initial=math.inf), total.max(initial=0)


class _Scaled(Operator):
    def __init__(self, source: Sensing, factor: Tensor) -> None:
        super().__init__(source.A.shape, is_complex=source.A.is_complex)
        self.operator, self.factor = source.A, factor
        self.band, self.earlier_scale = source.band, source.band_scale  # not the source, which keeps this

    def _band(self) -> Band | None:
        """Without the factors, which `Sensing.band_scale` gives."""
        return self.band

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x * self.factor)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y) * self.factor
