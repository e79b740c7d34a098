"""Keeping some entries of a signal, or of its Fourier transform."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.tensors import as_array, real_dtype
from ..migrations import upgrade_module
from ._norm import scale_norm
from ._sparse_product import sparse_product
from .transform import Transform, for_each_row
from .vectors import as_grid


class Subsampled(Transform):
    """Some rows of an orthonormal transform, which may be taken more than once."""

    indices: Tensor | None  # with a batch, those of a problem that keeps fewer than the others end in n's
    _batched = ("indices",)
    _is_padded = False
    _pattern: Tensor  # if an index is repeated, where the selection has its ones as a sparse matrix

    def __init__(self, shape: int | tuple[int, ...], mask: Any, *, is_complex: bool = False) -> None:
        grid = as_grid(shape)
        indices = None if mask is None else _as_indices(mask, grid)
        n = math.prod(grid)
        super().__init__((n if indices is None else indices.shape[-1], n), is_complex=is_complex)
        self._grid = grid
        self.register_buffer("indices", indices)
        self._most_repeats = 1
        self._count_repeats()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_module(self)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return () if self.indices is None else tuple(self.indices.shape[:-1])

    def norm(self) -> Tensor:
        one = torch.ones(self.batch_shape, device=self.device)
        return one if self._most_repeats == 1 else scale_norm(one, math.sqrt(self._most_repeats))

    @property
    def _orthonormal_rows(self) -> bool:
        return self._most_repeats == 1 and not self._is_padded

    def _count_repeats(self) -> None:
        if self.indices is None or self.indices.is_meta:
            return
        if self.batch_shape:  # they come from booleans
            self._is_padded = bool((self.indices == self.shape[1]).any())
            return
        self._most_repeats = int(np.bincount(self.indices.numpy(force=True)).max())
        pattern = None
        if self._most_repeats > 1:
            with torch.inference_mode(False):  # or no later backward pass could use it
                pattern = torch.stack([torch.arange(self.shape[0], device=self.indices.device), self.indices])
        self.register_buffer("_pattern", pattern, persistent=False)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._count_repeats()

    def _select(self, full: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        """From `(batch, *grid)` to `(batch, m)`."""
        full = full.flatten(1)
        if self.indices is None:
            return full
        if self._most_repeats > 1:
            return self._sparse_selection(full, adjoint=False)
        indices = for_each_row(self.indices.to(full.device), 1, batch, full).expand(full.shape[0], -1)
        return (pad(full, (0, 1)) if self._is_padded else full).gather(1, indices)

    def _fill(self, kept: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        """From `(batch, m)` to `(batch, *grid)`, with zeros in the gaps."""
        if self._most_repeats > 1:
            kept = self._sparse_selection(kept, adjoint=True)
        elif self.indices is not None:
            indices = for_each_row(self.indices.to(kept.device), 1, batch, kept).expand_as(kept)
            full = kept.new_zeros(kept.shape[0], self.shape[1] + self._is_padded)
            kept = full.scatter_add_(1, indices, kept)[:, : self.shape[1]]
        return kept.unflatten(1, self._grid)

    def _sparse_selection(self, rows: Tensor, adjoint: bool) -> Tensor:
        """On a GPU, `scatter_add` and the gradient of `gather` would add repeats in no fixed order."""
        m, n = self.shape
        ones = torch.ones(m, dtype=real_dtype(rows.dtype), device=rows.device)
        row_starts = torch.arange(m + 1, device=rows.device)
        return sparse_product(rows, ones, self._pattern.to(rows.device), row_starts, n, adjoint)


class Mask(Subsampled):
    """Keep some entries of a signal, an image or a volume.

    Args:
        shape: The length of the signal, `(height, width)` or `(depth, height, width)`.
        mask: What to keep: booleans of that shape, or indices into the flattened signal, whose order is then
            that of the measurements. An index may be repeated; the adjoint adds up its measurements.
            Booleans may have leading axes, with a mask for each problem. Measurements are then as many as the
            fullest mask keeps, and the others' end in zeros.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.operators.Mask(4, [3, 0])(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([4., 1.])
    """

    def __init__(self, shape: int | tuple[int, ...], mask: Any) -> None:
        super().__init__(shape, mask)

    def _forward(self, x: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        return self._select(x, batch)

    def _adjoint(self, y: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        return self._fill(y, batch)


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

    def _forward(self, x: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        return self._select(torch.fft.fftn(x.unflatten(1, self._grid), s=self._grid, norm="ortho"), batch)

    def _adjoint(self, y: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        return torch.fft.ifftn(self._fill(y, batch), s=self._grid, norm="ortho")


def _as_indices(mask: Any, grid: tuple[int, ...]) -> Tensor:
    n = math.prod(grid)
    device = mask.device if isinstance(mask, Tensor) else None
    array = mask.numpy(force=True) if isinstance(mask, Tensor) else as_array(mask, "mask")
    if array.size and array.dtype.kind not in "biu":
        raise TypeError(f"mask must hold booleans or integer indices, got {array.dtype}")
    if array.dtype.kind == "b":
        if array.ndim > len(grid) and array.shape[-len(grid) :] == grid and array.size:
            return torch.as_tensor(
                _padded_indices(array.reshape(*array.shape[: -len(grid)], n)), device=device
            )
        if array.shape not in (grid, (n,)):
            raise ValueError(
                f"a boolean mask must have shape {grid}, after any batch axes, got {array.shape}"
            )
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
    if len(array) == n and array.max() <= 1 and np.bincount(array).max() > 1:
        raise ValueError(
            f"mask holds a 0 or a 1 for each of the {n} entries, but integers are read as indices: convert "
            "it to booleans. If you do mean these indices, split them between two masks in a VStack"
        )
    return torch.as_tensor(array, device=device)


def _padded_indices(masks: np.ndarray) -> np.ndarray:
    counts, n = masks.sum(-1), masks.shape[-1]
    if not counts.all():
        raise ValueError("each mask must keep at least one entry, but one keeps none")
    return np.sort(np.where(masks, np.arange(n), n))[..., : counts.max()].astype(np.int64)
