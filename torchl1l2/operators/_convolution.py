"""Convolution with a kernel."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.checks import check_choice
from ..common.tensors import as_tensor, in_precision
from .band import Band
from .transform import Transform, for_each_row
from .vectors import MOST_CHANNELS, as_grid
from .verify import check_tensors

_LEAST_BLOCK, _BLOCK_PER_KERNEL = 1024, 4  # so that at most a quarter of a block overlaps the last


class Convolution(Transform):
    """Convolution of a signal, an image or a volume with a kernel, computed by FFT.

    Args:
        shape: The length of the signal, `(height, width)` or `(depth, height, width)`.
        kernel: Real or complex, with as many axes as `shape`; or with two, for each channel of a colour
            picture. Further leading axes hold a kernel for each problem. An `nn.Parameter` can be learned.
        mode: `"same"`, `"full"` and `"valid"` are those of `scipy.signal.convolve`: the signal is zero beyond
            its ends. `"circular"` is `"same"` for a periodic signal. In those two, a kernel's middle is
            time 0, so put `len(h) - 1` zeros before a causal response h.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> blur = tl.operators.Convolution(4, torch.tensor([1.0, 2.0]), mode="valid")
        >>> blur(torch.tensor([1.0, 1.0, 2.0, 3.0])).round()
        tensor([3., 4., 7.])
    """

    kernel: Tensor
    _batched = ("kernel",)

    def __init__(self, shape: int | tuple[int, ...], kernel: Any, *, mode: str = "same") -> None:
        from scipy.fft import next_fast_len

        grid, kernel = as_grid(shape), as_tensor(kernel, "kernel")
        check_choice(mode, "mode", ("same", "full", "valid", "circular"))
        is_colour = kernel.ndim == 2 and len(grid) == 3 and min(grid) <= MOST_CHANNELS
        if (kernel.ndim < len(grid) and not is_colour) or kernel.numel() == 0:
            raise ValueError(
                f"kernel must be non-empty and {len(grid)}-D to match shape {grid}, "
                f"got shape {tuple(kernel.shape)}"
            )
        sizes = list(zip(grid, _on_grid(kernel, grid).shape[-len(grid) :], strict=True))
        if mode in ("valid", "circular") and any(k > n for n, k in sizes):
            raise ValueError(f"kernel must fit in shape {grid} for mode {mode!r}, got {tuple(kernel.shape)}")
        output = tuple({"full": n + k - 1, "valid": n - k + 1}.get(mode, n) for n, k in sizes)
        super().__init__((math.prod(output), math.prod(grid)), is_complex=kernel.is_complex())
        self._hold("kernel", kernel)
        self._grid, self._output = grid, output
        # Each mode is a corner of a circular convolution of this period, with the kernel moved by this shift.
        self._period = tuple(n if mode == "circular" else next_fast_len(n + k - 1, True) for n, k in sizes)
        self._shift = tuple(-{"full": 0, "valid": k - 1}.get(mode, (k - 1) // 2) for _, k in sizes)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.kernel.shape[: -len(self._grid)])

    @torch.no_grad()
    def norm(self) -> Tensor:
        """The peak of the frequency response: exact for `"circular"`, and otherwise an upper bound."""
        response = self._response(self.kernel.to(torch.promote_types(self.kernel.dtype, torch.float32)))
        peak = response.abs().flatten(-len(self._grid)).amax(-1)
        return peak * (1 + 16 * torch.finfo(peak.dtype).eps)

    def _forward(self, x: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        if self._block:
            return self._in_blocks(x, self.kernel, -self._shift[0], self.shape[0])
        response = for_each_row(self._response(in_precision(self.kernel, x.dtype)), len(self._grid), batch, x)
        return self._filter(x.unflatten(1, self._grid), response, self._output)

    def _adjoint(self, y: Tensor, batch: tuple[int, ...] = ()) -> Tensor:
        if self._block:
            lead = len(self.kernel) - 1 + self._shift[0]
            return self._in_blocks(y, self.kernel.flip(0).conj(), lead, self.shape[1])
        response = for_each_row(self._response(in_precision(self.kernel, y.dtype)), len(self._grid), batch, y)
        return self._filter(y.unflatten(1, self._output), response.conj(), self._grid)

    @property
    def _is_open_line(self) -> bool:
        """Whether the signal has one axis and does not wrap around, under one kernel for all problems."""
        return self.kernel.ndim == 1 and self._period[0] >= self._grid[0] + len(self.kernel) - 1

    @property
    def _block(self) -> int:
        """The length of the FFTs for a recording that is far longer than its kernel, or else 0."""
        block = max(_LEAST_BLOCK, _BLOCK_PER_KERNEL << (len(self.kernel) - 1).bit_length())
        return block if self._is_open_line and self._grid[0] > 2 * block else 0

    def _in_blocks(self, signal: Tensor, kernel: Tensor, lead: int, length: int) -> Tensor:
        """The full convolution from `lead` on, by overlap-save. Short FFTs stay in the cache."""
        forward, invert = (
            (torch.fft.fft, torch.fft.ifft) if self.is_complex else (torch.fft.rfft, torch.fft.irfft)
        )
        size, overlap = self._block, len(kernel) - 1
        hop = size - overlap
        padded = pad(signal, (overlap - lead, math.ceil(length / hop) * hop + lead - signal.shape[-1]))
        spectra = forward(padded.unfold(-1, size, hop)) * forward(in_precision(kernel, signal.dtype), size)
        return invert(spectra, size)[..., overlap:].flatten(1)[:, :length]

    def _response(self, kernel: Tensor) -> Tensor:
        kernel, axes = _on_grid(kernel, self._grid), tuple(range(-len(self._grid), 0))
        padding = [side for axis in axes for side in (self._period[axis] - kernel.shape[axis], 0)]
        return self._spectrum(pad(kernel, padding[::-1]).roll(self._shift, axes))

    def _spectrum(self, signal: Tensor) -> Tensor:
        return (torch.fft.fftn if self.is_complex else torch.fft.rfftn)(signal, s=self._period)

    def _filter(self, signal: Tensor, response: Tensor, corner: tuple[int, ...]) -> Tensor:
        invert = torch.fft.ifftn if self.is_complex else torch.fft.irfftn
        periodic = invert(self._spectrum(signal) * response, s=self._period)
        return periodic[(..., *(slice(size) for size in corner))]

    def _band(self) -> Band | None:
        if not self._is_open_line:
            return None
        n, kernel = self.shape[1], self.kernel.detach().double().numpy()
        lead = int((kernel != 0).argmax())
        return Band.of(np.trim_zeros(kernel)[None], np.arange(n) + self._shift[0] + lead, self.shape[0])

    def _check(self, like: Tensor) -> None:
        check_tensors(self)


def _on_grid(kernel: Tensor, grid: tuple[int, ...]) -> Tensor:
    """With an axis of length 1 for the channels of a colour picture, if it has none."""
    return kernel.unsqueeze(grid.index(min(grid))) if kernel.ndim < len(grid) else kernel
