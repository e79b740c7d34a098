"""Parallel MRI."""

from typing import Any

import torch
from torch import Tensor

from ..common.tensors import as_tensor, in_precision
from ._sampling import FFT
from .transform import Transform
from .verify import check_tensors


class MultiCoil(Transform):
    """Weigh an image by each coil's sensitivity, and sample each Fourier transform by one mask.

    The measurements are the first coil's, then the second's, and so on: `kspace[:, mask].flatten()`.
    Each coil's k-space is a plain orthonormal `fftn`, with the zero frequency first.

    Args:
        maps: The sensitivities, `(coils, *shape)`. An `nn.Parameter` can be learned.
        mask: The frequencies to keep, as for `FFT`. None keeps them all.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.operators.MultiCoil(torch.ones(8, 4, 6), torch.arange(10)).shape
        (80, 24)
    """

    maps: Tensor

    def __init__(self, maps: Any, mask: Any = None) -> None:
        maps = as_tensor(maps, "maps")
        if not 2 <= maps.ndim <= 4 or maps.numel() == 0:
            raise ValueError(
                f"maps must have shape (coils, *shape) with 1 to 3 sizes, got {tuple(maps.shape)}"
            )
        sampled = FFT(tuple(maps.shape[1:]), mask)
        super().__init__((len(maps) * sampled.shape[0], sampled.shape[1]), is_complex=True)
        self._hold("maps", maps)
        self.sampled = sampled.to(maps.device)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.sampled.batch_shape

    def _forward(self, x: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        x = x.unflatten(0, batch or (-1,))
        return self.sampled(self._coils_first(x) * x).movedim(0, -2).flatten(-2)

    def _adjoint(self, y: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        y = y.unflatten(0, batch or (-1,))
        images = self.sampled.adjoint(y.unflatten(-1, (len(self.maps), -1)).movedim(-2, 0))
        return torch.linalg.vecdot(self._coils_first(y), images, dim=0)

    def _coils_first(self, like: Tensor) -> Tensor:
        maps = in_precision(self.maps, like.dtype).to(like.dtype)
        return maps.reshape(len(maps), *(1,) * (like.ndim - 1), -1)

    def _check(self, like: Tensor) -> None:
        check_tensors(self)
