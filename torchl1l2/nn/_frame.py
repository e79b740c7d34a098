"""A in the coordinates where whitening is cheap: unit columns, and rows rotated until they are orthogonal."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.devices import anywhere
from ..common.tensors import divide, dot, norm, real_dtype, seeded_normal, squared
from ..common.torch_internals import is_constant, outside_func, untraced
from ..operators import Dense, Operator

# Beyond these, the eigendecomposition or the explicit copy of an operator would cost more than it saves.
MAX_ROWS = 4096
MAX_ENTRIES = 2**24
_SHORTEST_COLUMN = 1e-3  # relative to the mean; scaling up a shorter one would mostly amplify noise
_PROBES = 8


class Frame(NamedTuple):
    """The map `B = U^H A diag(column_scale)`, where `B B^H = diag(spectrum)`.

    Without whitening, U is the identity, all columns share one scale, and the spectrum is taken as flat.
    """

    A: Operator
    column_scale: Tensor  # (..., n) or (..., 1)
    spectrum: Tensor  # (..., m)
    rotation: Tensor | None = None  # U, (..., m, m)
    rows: Tensor | None = None  # B, (..., m, n)
    coupling: Tensor | None = None  # B B^H - diag(spectrum): 0, but with a gradient
    leakage: Tensor | None = None  # |coupling|^2: 0 with its gradient, but with a second derivative

    @property
    def n(self) -> int:
        return self.A.shape[1]

    def rotate(self, b: Tensor) -> Tensor:
        return b if self.rotation is None else times(b, self.rotation.conj())

    def forward(self, x: Tensor) -> Tensor:
        return self.A(x * self.column_scale) if self.rows is None else times(x, self.rows.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.adjoint(y) * self.column_scale if self.rows is None else times(y, self.rows.conj())

    def gram(self, y: Tensor) -> Tensor:
        """`B B^H y`."""
        if self.rows is None:
            return self.forward(self.adjoint(y))
        return self.spectrum * y if self.coupling is None else self.spectrum * y + times(y, self.coupling.mT)

    def whiten(self, y: Tensor, gains: Tensor) -> Tensor:
        """`(B B^H + ridge)^-1 y`, given `gains = 1 / (spectrum + ridge)`."""
        y = gains * y
        if self.coupling is None:
            return y
        # Two terms of the Neumann series give two exact derivatives to A. Those of the eigenvectors
        # themselves are infinite wherever eigenvalues repeat, as they do for orthonormal rows.
        return y - gains * times(y - gains * times(y, self.coupling.mT), self.coupling.mT)

    def inverse_diagonal(self, gains: Tensor) -> Tensor:
        """The diagonal of `(B B^H + ridge)^-1`, by the same series."""
        return gains if self.leakage is None else gains + gains.square() * times(gains, self.leakage)

    def resolution(self, gains: Tensor) -> Tensor:
        """The diagonal of `B B^H (B B^H + ridge)^-1`, likewise."""
        share = self.spectrum * gains
        return share if self.leakage is None else share - (1 - share) * gains * times(gains, self.leakage)


def can_be_explicit(A: Operator) -> bool:
    return isinstance(A, Dense) or A.shape[0] * A.shape[1] <= MAX_ENTRIES


def frame_dtype(A: Operator, like: Tensor) -> torch.dtype:
    dtype = torch.promote_types(like.dtype, A.dtype or like.dtype)
    return torch.promote_types(dtype, torch.complex64 if A.is_complex else torch.float32)


def make_frame(A: Operator, like: Tensor, whiten: bool, unit_columns: bool = True) -> Frame:
    """The frame of A, on the device of `like` and at no less than its precision.

    Without `unit_columns`, all columns share one scale.
    """
    dtype, m = frame_dtype(A, like), A.shape[0]
    if not whiten or m > MAX_ROWS or not can_be_explicit(A):
        return _flat_frame(A, dtype, like.device)
    matrix = (A.matrix if isinstance(A, Dense) else A.to_dense(dtype=dtype)).to(like.device, dtype)
    unit = matrix.detach().abs().amax((-2, -1)).unsqueeze(-1)  # keeps the squares in range
    lengths = norm(divide(matrix, unit.unsqueeze(-1)).mT).squeeze(-1)
    mean = lengths.mean(-1, keepdim=True)
    lengths = unit * (torch.maximum(lengths, _SHORTEST_COLUMN * mean) if unit_columns else mean)
    column_scale = divide(torch.ones_like(lengths), lengths)
    matrix = matrix * column_scale.unsqueeze(-2)
    rotation = anywhere(torch.linalg.eigh, matrix.detach() @ matrix.detach().mH).eigenvectors
    rows = rotation.mH @ matrix
    spectrum = dot(rows, rows).squeeze(-1)
    if is_constant(rows):
        return Frame(A, column_scale, spectrum, rotation, rows)
    gram = rows @ rows.mH
    coupling = (gram - gram.detach()) * (1 - torch.eye(m, dtype=spectrum.dtype, device=like.device))
    return Frame(A, column_scale, spectrum, rotation, rows, coupling, squared(coupling))


def _flat_frame(A: Operator, dtype: torch.dtype, device: torch.device) -> Frame:
    """Scale the columns to a mean square length of 1, estimated from a few products."""
    m, n = A.shape
    shape = (_PROBES, *(1 for _ in A.batch_shape), m)
    with untraced(), outside_func():  # a trace would draw them anew in each call, and vmap refuses to draw
        probes = seeded_normal(shape, 0, real_dtype(dtype), device).sign()
    images = A.adjoint(probes.to(dtype)).abs().movedim(0, -2).flatten(-2)
    unit = images.detach().amax(-1, keepdim=True)
    length = unit * norm(divide(images, unit)) / (_PROBES * n) ** 0.5
    return Frame(A, divide(torch.ones_like(length), length), length.new_full((m,), n / m))


def times(vectors: Tensor, matrix: Tensor) -> Tensor:
    matrix = matrix.to(vectors.dtype)
    if matrix.ndim == 2:
        return vectors @ matrix
    # matmul would copy the matrices for each signal, and ONNX needs as many batch axes on both sides.
    extra = vectors.ndim + 1 - matrix.ndim
    return torch.einsum("...i,...ij->...j", vectors[(None,) * -extra], matrix[(None,) * extra])
