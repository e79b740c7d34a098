"""L1/L2 recovery as a deepinv model. It needs the extra: `pip install "torchl1l2[deepinv]"`."""

import math
from typing import Any

import torch
from torch import Tensor

from .common.tensors import in_precision, seeded_normal
from .operators import Operator, as_operator
from .operators.transform import Transform
from .operators.verify import check_adjoint
from .recovery import recover
from .solvers import solve

try:
    from deepinv.models import Reconstructor
    from deepinv.physics import StackedPhysics
    from deepinv.utils import TensorList
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "deepinv":
        raise
    raise ModuleNotFoundError(
        'torchl1l2.deepinv needs deepinv: pip install "torchl1l2[deepinv]"', name="deepinv"
    ) from error

__all__ = ["L1L2Reconstructor"]

_SEED = 0xDEE_914


class L1L2Reconstructor(Reconstructor):
    """Reconstruct images that are sparse in a basis, from the measurements of a linear deepinv physics.

    Only `physics.A` and `physics.A_adjoint` are called, so the physics' noise model plays no part. Entries of
    y that the physics never measures, such as the gaps in an MRI mask, are left out of the problem.

    Args:
        lam: None calls `recover`, which has nothing to tune but passes no gradients. A number or a tensor
            calls `solve`, which passes implicit gradients; an `nn.Parameter` can be learned.
        basis: The synthesis operator, from coefficients to a flattened image, such as
            `operators.Wavelet((height, width))`. One the size of a channel serves each channel. None takes
            the pixels themselves to be sparse.
        is_complex: Whether two channels are the real and imaginary parts of one, as in deepinv's MRI. None
            says so wherever x and y both have two channels and the physics is linear over complex numbers.
        **options: Passed on to `recover` (such as `noise`) or to `solve` (such as `damping`).
    """

    def __init__(
        self, lam: Any = None, *, basis: Any = None, is_complex: bool | None = None, **options: Any
    ) -> None:
        super().__init__()
        self.lam = lam
        self.basis = None if basis is None else as_operator(basis)
        self.is_complex = is_complex
        self.options = options

    def forward(self, y: Any, physics: Any, *, compute_metrics: bool = False, **ignored: Any) -> Any:
        """From measurements to images of the shape of `physics.A_adjoint(y)`.

        Args:
            y: A tensor `(batch, ...)`, or a `TensorList` of them for a stacked physics.
            physics: A linear physics.
            compute_metrics: Return `(images, metrics)`, as deepinv's iterative models do. Each metric has a
                single value for an image: `"measurement error"` is `||A x - y||`.
            **ignored: What deepinv passes to any model, such as `x_gt` or `update_parameters`.
        """
        if not callable(getattr(physics, "A_adjoint", None)):
            raise TypeError(f"physics must be linear, with an A_adjoint, got {type(physics).__name__}")
        is_list = isinstance(y, (TensorList, list, tuple)) and all(isinstance(part, Tensor) for part in y)
        if isinstance(physics, StackedPhysics) and not (is_list and len(y) == len(physics)):
            got = f"{len(y)} tensors" if is_list else type(y).__name__
            raise ValueError(
                f"y must hold a tensor for each of the {len(physics)} stacked physics, got {got}"
            )
        if is_list and (isinstance(y, TensorList) or isinstance(physics, StackedPhysics)):
            physics = _Joined(physics, list(y))
            y = physics.join(y)
        if not isinstance(y, Tensor):
            raise TypeError(f"y must be a tensor or a TensorList, got {type(y).__name__}")
        images = self._images(y, physics)
        if not compute_metrics:
            return images
        with torch.no_grad():
            errors = torch.linalg.vector_norm((physics.A(images) - y).flatten(1), dim=1, keepdim=True)
        return images, {"measurement error": errors.tolist()}

    def _images(self, y: Tensor, physics: Any) -> Tensor:
        with torch.no_grad():
            like = physics.A_adjoint(y)
            probe = seeded_normal((1, *like.shape[1:]), _SEED, like.dtype, like.device)
            response = physics.A(probe.expand_as(like).clone())
            _check_shapes(response, y)
            paired = self._is_paired(physics, probe.expand_as(like), response)
            shared = _is_shared(physics, probe, response)
        if shared:
            return self._reconstruct(_Physics(physics, like, response, paired, None), y)
        views = (_Physics(physics, like, response, paired, index) for index in range(len(y)))
        return torch.cat([self._reconstruct(A, row) for A, row in zip(views, y.split(1), strict=True)])

    def _is_paired(self, physics: Any, probe: Tensor, response: Tensor) -> bool:
        if self.is_complex is False:
            return False
        if probe.shape[1] == response.shape[1] == 2 and not response.is_complex():
            gap = torch.linalg.vector_norm(physics.A(_times_i(probe)) - _times_i(response))
            if gap <= 1e-3 * torch.linalg.vector_norm(response):
                return True
        if self.is_complex and not probe.is_complex():
            raise ValueError(
                "is_complex=True needs a physics that is linear over complex numbers, with two channels in x "
                f"and in y, got one from {tuple(probe.shape)} to {tuple(response.shape)}"
            )
        return False

    def _reconstruct(self, physics: "_Physics", y: Tensor) -> Tensor:
        basis = self.basis
        if basis is not None and basis.shape[0] != physics.shape[1]:
            if basis.shape[0] * physics.channels != physics.shape[1]:
                raise ValueError(
                    f"basis must have one row per entry of an image, or of a channel, of shape "
                    f"{physics.image_shape}, got shape {basis.shape}"
                )
            basis = _EachChannel(basis, physics.channels)
        A, b = physics if basis is None else physics @ basis, physics.measured(y)
        x = recover(A, b, **self.options).x if self.lam is None else solve(A, b, self.lam, **self.options).x
        return physics.as_images(x if basis is None else basis(x))


class _Joined:
    """A stacked physics, with its list of measurements joined into one tensor `(batch, channels, length)`."""

    def __init__(self, physics: Any, y: list[Tensor]) -> None:
        with torch.no_grad():
            response = physics.A(physics.A_adjoint(TensorList(y)))
        _check_shapes(response, y)
        self.physics, self.parts = physics, [(part.shape[1:], part.dtype) for part in response]
        # Two channels stay apart, as they may be real and imaginary parts.
        self.channels = 2 if all(part.shape[1:2] == (2,) for part in y) else 1

    def join(self, parts: Any) -> Tensor:
        return torch.cat([part.reshape(len(part), self.channels, -1) for part in parts], -1)

    def A(self, x: Tensor) -> Tensor:
        return self.join(self.physics.A(x))

    def A_adjoint(self, y: Tensor) -> Tensor:
        pieces = y.split([shape.numel() // self.channels for shape, _ in self.parts], -1)
        parts = [
            (piece if dtype.is_complex else piece.real).to(dtype).reshape(len(y), *shape)
            for piece, (shape, dtype) in zip(pieces, self.parts, strict=True)
        ]
        return self.physics.A_adjoint(TensorList(parts))


class _Physics(Transform):
    """A physics on flat vectors. `index` picks one image's, where the physics differs across the batch."""

    def __init__(self, physics: Any, like: Tensor, response: Tensor, paired: bool, index: int | None) -> None:
        self._paired = paired
        reached = self._flatten(response[index or 0][None])[0] != 0
        if not reached.any():
            raise ValueError("physics must measure something, but its output is always 0")
        n = math.prod(like.shape[1:]) // (2 if paired else 1)
        super().__init__((int(reached.sum()), n), is_complex=paired or response.is_complex())
        self.physics, self.index, self.batch = physics, index, len(like)
        self.image_shape, self.image_dtype = tuple(like.shape[1:]), like.dtype
        self.channels = 1 if paired else like.shape[1]
        self.y_shape, self.y_length = tuple(response.shape[1:]), len(reached)
        self.rows = reached.nonzero().squeeze(-1)

    @property
    def dtype(self) -> None:
        return None  # a physics also holds tensors that have no part in A

    @property
    def device(self) -> torch.device:
        return self.rows.device

    def measured(self, y: Tensor) -> Tensor:
        return self._flatten(y)[:, self.rows]

    def as_images(self, x: Tensor) -> Tensor:
        return self._unflatten(x, self.image_shape)

    def _forward(self, x: Tensor) -> Tensor:
        return self.measured(self._call(self.physics.A, self.as_images(x))).to(x.dtype)

    def _adjoint(self, y: Tensor) -> Tensor:
        filled = y.new_zeros(len(y), self.y_length).index_copy(1, self.rows, y)
        images = self._call(self.physics.A_adjoint, self._unflatten(filled, self.y_shape))
        return self._flatten(images).to(y.dtype)

    def _call(self, function: Any, batch: Tensor) -> Tensor:
        if self.index is None:
            return function(batch)
        return torch.stack(
            [function(one.expand(self.batch, *one.shape).clone())[self.index] for one in batch]
        )

    def _flatten(self, batch: Tensor) -> Tensor:
        return (torch.complex(batch[:, 0], batch[:, 1]) if self._paired else batch).reshape(len(batch), -1)

    def _unflatten(self, rows: Tensor, shape: tuple[int, ...]) -> Tensor:
        if self._paired:
            rows = torch.stack([rows.real, rows.imag if rows.is_complex() else torch.zeros_like(rows)], 1)
        return in_precision(rows, self.image_dtype).reshape(len(rows), *shape)

    def _check(self, like: Tensor) -> None:
        check_adjoint(self, like)


class _EachChannel(Operator):
    """A basis applied to each channel in turn."""

    def __init__(self, basis: Operator, channels: int) -> None:
        super().__init__((channels * basis.shape[0], channels * basis.shape[1]), is_complex=basis.is_complex)
        self.basis, self.channels = basis, channels

    def forward(self, x: Tensor) -> Tensor:
        return self.basis(x.unflatten(-1, (self.channels, -1))).flatten(-2)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.basis.adjoint(y.unflatten(-1, (self.channels, -1))).flatten(-2)

    @property
    def _orthonormal_rows(self) -> bool:
        return self.basis._orthonormal_rows

    def _check(self, like: Tensor) -> None:
        self.basis._check(like)


def _check_shapes(response: Any, y: Any) -> None:
    expected, given = (
        tuple(value.shape) if isinstance(value, Tensor) else [tuple(part.shape) for part in value]
        for value in (response, y)
    )
    if expected != given:
        raise ValueError(f"y must have the physics' shape {expected}, got {given}")


def _times_i(pairs: Tensor) -> Tensor:
    return torch.stack([-pairs[:, 1], pairs[:, 0]], 1)


def _is_shared(physics: Any, probe: Tensor, response: Tensor) -> bool:
    """Whether one operator serves the whole batch. If not, the physics takes batches of one size only."""
    if len(response) == 1:
        return True
    try:
        alone = physics.A(probe)
    except (RuntimeError, AssertionError, ValueError):
        return False
    gap = torch.linalg.vector_norm(response - alone[:1])
    return len(alone) == 1 and bool(gap <= 1e-5 * torch.linalg.vector_norm(response))
