"""Keeping some entries of a signal, or of its Fourier transform."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import as_array
from ._vectors import as_grid
from .transform import Transform


class Subsampled(Transform):
    """Some rows of an orthonormal transform."""

    indices: Tensor | None

    def __init__(self, shape: int | tuple[int, ...], mask: Any, *, is_complex: bool = False) -> None:
        grid = as_grid(shape)
        indices = None if mask is None else _as_indices(mask, grid)
        n = math.prod(grid)
        super().__init__((n if indices is None else len(indices), n), is_complex=is_complex)
        self._grid = grid
        self.register_buffer("indices", indices)

    @property
    def _orthonormal_rows(self) -> bool:
        return True

    def _select(self, full: Tensor) -> Tensor:
        """From `(batch, *grid)` to `(batch, m)`."""
        full = full.flatten(1)
        if self.indices is None:
            return full
        return full.gather(1, self.indices.to(full.device).expand(len(full), -1))

    def _fill(self, kept: Tensor) -> Tensor:
        """From `(batch, m)` to `(batch, *grid)`, with zeros in the gaps."""
        if self.indices is not None:
            indices = self.indices.to(kept.device).expand_as(kept)
            kept = kept.new_zeros(len(kept), self.shape[1]).scatter_add_(1, indices, kept)
        return kept.unflatten(1, self._grid)


class Mask(Subsampled):
    """Keep some entries of a signal, an image or a volume.

    Args:
        shape: The length of the signal, `(height, width)` or `(depth, height, width)`.
        mask: What to keep: booleans of that shape, or distinct indices into the flattened signal, whose order
            is then that of the measurements.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.operators.Mask(4, [3, 0])(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([4., 1.])
    """

    def __init__(self, shape: int | tuple[int, ...], mask: Any) -> None:
        super().__init__(shape, mask)

    def _forward(self, x: Tensor) -> Tensor:
        return self._select(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._fill(y)


class FFT(Subsampled):
    """Samples of the orthonormal discrete Fourier transform, in one to three dimensions.

    Frequencies are in the order of `torch.fft.fftn`, zero first. Pass a centred mask through
    `torch.fft.ifftshift`.

    Args:
        shape: The length of the signal, `(height, width)` or `(depth, height, width)`.
        mask: The frequencies to keep, as for `Mask`. None keeps them all.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.operators.FFT(4, [0, 2])(torch.ones(4))
        tensor([2.+0.j, 0.+0.j])
    """

    def __init__(self, shape: int | tuple[int, ...], mask: Any = None) -> None:
        super().__init__(shape, mask, is_complex=True)

    def _forward(self, x: Tensor) -> Tensor:
        return self._select(torch.fft.fftn(x.unflatten(1, self._grid), s=self._grid, norm="ortho"))

    def _adjoint(self, y: Tensor) -> Tensor:
        return torch.fft.ifftn(self._fill(y), s=self._grid, norm="ortho")


def _as_indices(mask: Any, grid: tuple[int, ...]) -> Tensor:
    n = math.prod(grid)
    device = mask.device if isinstance(mask, Tensor) else None
    array = mask.numpy(force=True) if isinstance(mask, Tensor) else as_array(mask, "mask")
    if array.size and array.dtype.kind not in "biu":
        raise TypeError(f"mask must hold booleans or integer indices, got {array.dtype}")
    if array.dtype.kind == "b":
        if array.shape not in (grid, (n,)):
            raise ValueError(f"a boolean mask must have shape {grid}, got {array.shape}")
        array = np.flatnonzero(array)
    if array.size == 0:
        raise ValueError("mask must keep at least one entry, but it keeps none")
    if array.ndim != 1:
        raise ValueError(
            f"mask must be boolean or a flat list of indices, got integers of shape {array.shape}"
        )
    if array.min() < 0 or array.max() >= n:
        raise ValueError(f"mask must hold indices from 0 to {n - 1}, got {array.min()} to {array.max()}")
    array = array.astype(np.int64)
    if np.bincount(array).max() > 1:
        raise ValueError("mask must not repeat an index; convert a mask of zeros and ones to booleans")
    return torch.as_tensor(array, device=device)
