"""A dictionary of filters, each at every place."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..common.tensors import as_tensor, in_precision
from .transform import Transform
from .vectors import as_grid
from .verify import check_tensors


class ConvolutionalDictionary(Transform):
    """Convolve a map for each atom with its filter, and add them up.

    x is `(atoms, *shape)`, flattened. Each term is that of `Convolution(shape, filter)`.

    Args:
        shape: That of the signal: its length, `(height, width)` or `(depth, height, width)`.
        filters: Real or complex, `(atoms, *sizes)`. An `nn.Parameter` can be learned.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.operators.ConvolutionalDictionary((20, 30), torch.ones(8, 5, 5)).shape
        (600, 4800)
    """

    filters: Tensor

    def __init__(self, shape: int | tuple[int, ...], filters: Any) -> None:
        grid, filters = as_grid(shape), as_tensor(filters, "filters")
        if filters.ndim != len(grid) + 1 or filters.numel() == 0:
            raise ValueError(
                f"filters must have an axis of atoms and {len(grid)} more, to match shape {grid}, "
                f"got shape {tuple(filters.shape)}"
            )
        super().__init__((math.prod(grid), len(filters) * math.prod(grid)), is_complex=filters.is_complex())
        self._hold("filters", filters)
        self._grid = grid

    @torch.no_grad()
    def norm(self) -> Tensor:
        """An upper bound: the peak of the filters' joint frequency response."""
        period = [n + k - 1 for n, k in zip(self._grid, self.filters.shape[1:], strict=True)]
        filters = self.filters.to(torch.promote_types(self.filters.dtype, torch.float32))
        peak = torch.linalg.vector_norm(torch.fft.fftn(filters, s=period), dim=0).amax()
        return peak * (1 + 16 * torch.finfo(peak.dtype).eps)

    def _forward(self, x: Tensor) -> Tensor:
        spread = getattr(functional, f"conv_transpose{len(self._grid)}d")
        full = spread(x.unflatten(1, (-1, *self._grid)), self._weights(x))
        for axis, (n, k) in enumerate(zip(self._grid, self.filters.shape[1:], strict=True)):
            full = full.narrow(2 + axis, (k - 1) // 2, n)
        return full

    def _adjoint(self, y: Tensor) -> Tensor:
        margins = [side for k in reversed(self.filters.shape[1:]) for side in ((k - 1) // 2, k // 2)]
        padded = functional.pad(y.unflatten(1, (1, *self._grid)), margins)
        return getattr(functional, f"conv{len(self._grid)}d")(padded, self._weights(y).conj().resolve_conj())

    def _weights(self, like: Tensor) -> Tensor:
        return in_precision(self.filters, like.dtype).unsqueeze(1)

    def _check(self, like: Tensor) -> None:
        check_tensors(self)
