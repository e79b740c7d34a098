"""The discrete cosine transform."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ._sampling import Subsampled
from ._table import Table

_LONG = 2**14
_MOST_PHASES = 128


class DCT(Subsampled):
    """Samples of the orthonormal type-II cosine transform, in one to three dimensions.

    It equals `scipy.fft.dctn(x, norm="ortho")` at the kept indices. `DCT(shape).H` is the cosine basis.

    Args:
        shape: The length of the signal, `(height, width)` or `(depth, height, width)`.
        mask: The coefficients to keep, as for `Mask`. None keeps them all.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> tl.operators.DCT(4, [0])(torch.ones(4))
        tensor([2.])
    """

    def __init__(self, shape: int | tuple[int, ...], mask: Any = None) -> None:
        super().__init__(shape, mask)
        if self.batch_shape:
            raise ValueError("DCT takes one mask for all problems: use Mask(shape, masks) @ DCT(shape)")
        self._plan()

    @property
    def _is_pruned(self) -> bool:
        """Whether only the kept coefficients are formed, so that nothing is left to select."""
        return len(self._grid) == 1 and self._most_repeats == 1

    def _plan(self) -> None:
        kept = self.indices if self._is_pruned else None
        axes = [_Cosines(n, np.arange(n) if kept is None else kept.numpy(force=True)) for n in self._grid]
        self._axes: Any = nn.ModuleList(axes).to(self.device)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        if self.indices is not None and not self.indices.is_meta:
            self._plan()  # the tables depend on the mask

    def _forward(self, x: Tensor) -> Tensor:
        if self._is_pruned:
            return self._axes[0](x)
        full = x.unflatten(1, self._grid)
        for axis in reversed(range(len(self._grid))):
            full = self._axes[axis](full.transpose(axis + 1, -1)).transpose(axis + 1, -1)
        return self._select(full)

    def _adjoint(self, y: Tensor) -> Tensor:
        if self._is_pruned:
            return self._axes[0].adjoint(y)
        full = self._fill(y)
        for axis, cosines in enumerate(self._axes, 1):
            full = cosines.adjoint(full.transpose(axis, -1)).transpose(axis, -1)
        return full


class _Cosines(nn.Module):
    """Some coefficients of the 1-D transform along the last axis, by Makhoul's method.

    With v the even samples followed by the odd ones reversed, coefficient k is a multiple of
    `Re(exp(-i pi k / 2n) fft(v)[k])`. Since v is real, half of its spectrum is enough, and only the kept
    coefficients are ever formed.

    Torch plans each CPU FFT afresh, which for a long signal costs more than the transform. So a long v is
    dealt into `phases` short signals, whose FFTs are joined by one Cooley-Tukey step.
    """

    bins: Tensor

    def __init__(self, n: int, kept: np.ndarray) -> None:
        super().__init__()
        self.phases = max(p for p in range(1, _MOST_PHASES + 1) if n % p == 0) if n >= _LONG else 1
        self.length = length = n // self.phases
        mirrored = kept % length > length // 2
        coarse, fine = np.divmod(np.where(mirrored, n - kept, kept), length)
        self.register_buffer("bins", torch.as_tensor(fine * self.phases + coarse), persistent=False)
        weights = np.sqrt(np.where(kept == 0, 1, 2) / n) * np.exp(-0.5j * np.pi * kept / n)
        weights = np.where(mirrored, weights.conj(), weights)
        self.weights = Table(weights)
        # irfft counts each bin twice, but for those that are their own mirror image.
        self.adjoint_weights = Table(weights.conj() * np.where(2 * fine % length == 0, 1, 0.5))
        if self.phases > 1:
            twiddles = np.exp(-2j * np.pi / n * np.outer(np.arange(self.phases), np.arange(length // 2 + 1)))
            self.twiddles, self.adjoint_twiddles = Table(twiddles), Table(twiddles.conj().T)

    def forward(self, x: Tensor) -> Tensor:
        folded = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
        if self.phases == 1:
            spectrum = torch.fft.rfft(folded)
        else:
            parts = torch.fft.rfft(folded.unflatten(-1, (self.length, self.phases)).mT)
            spectrum = torch.fft.fft(parts.mul_(self.twiddles.like(x)).mT).flatten(-2)
        bins = self.bins.to(x.device).expand(*x.shape[:-1], -1)
        return (spectrum.gather(-1, bins) * self.weights.like(x)).real.contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        terms = y * self.adjoint_weights.like(y)
        spectrum = terms.new_zeros(*y.shape[:-1], (self.length // 2 + 1) * self.phases)
        spectrum.scatter_add_(-1, self.bins.to(y.device).expand_as(y), terms)
        if self.phases == 1:
            return _unfold(self._real_inverse(spectrum))
        parts = torch.fft.ifft(spectrum.unflatten(-1, (-1, self.phases)), norm="forward")
        return _unfold(self._real_inverse(parts.mul_(self.adjoint_twiddles.like(y)).mT).mT.flatten(-2))

    def _real_inverse(self, spectrum: Tensor) -> Tensor:
        # Not every FFT library ignores the imaginary parts that a real signal cannot have.
        spectrum.imag[..., 0] = 0
        if self.length % 2 == 0:
            spectrum.imag[..., -1] = 0
        return torch.fft.irfft(spectrum, self.length, norm="forward")


def _unfold(folded: Tensor) -> Tensor:
    """Put the even samples, and the odd ones that follow in reverse, back in order."""
    n = folded.shape[-1]
    even, odd = folded[..., : (n + 1) // 2], folded[..., n // 2 :].flip(-1)
    return torch.view_as_real(torch.complex(even, odd)).flatten(-2)[..., :n]  # faster than stack
