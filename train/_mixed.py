"""Pictures under many operators and kinds of noise, to train one network for them all."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from scipy.sparse import csr_array
from torch import Generator, Tensor

from torchl1l2.common.tensors import divide
from torchl1l2.operators import DCT, FFT, Convolution, Diagonal, Identity, Mask, Operator, VStack, as_operator

from ._batches import Batch, with_noise
from ._checks import DataError
from ._own_data import SignalDataModule
from ._random import Stream

Random = np.random.Generator
Shape = tuple[int, ...]

_KERNEL = 21
# The shares of noise that is blurred, as a camera's is, and that grows with the signal, as with counts.
_CORRELATED, _GROWING = 0.3, 0.15


class MixedData(SignalDataModule):
    """Each batch has one of `count` random operators. The first is the identity, and is tested on."""

    def __init__(self, count: int, signals: Any, **options: Any) -> None:
        if len(signals.shape) != 2 or min(signals.shape) < 2 * _KERNEL:
            raise DataError(f"shape must be two sizes of at least {2 * _KERNEL} with kind=mixed")
        super().__init__(Identity(signals.shape), signals, **options)
        random = np.random.default_rng([self.seed, Stream.MATRIX])
        self.operators += [_KINDS[place % len(_KINDS)](self.shape, random) for place in range(1, count)]

    def _batch(self, stream: Stream, places: np.ndarray, generator: Generator) -> Batch:
        x = self._signals.take(self._members(stream, places), generator)
        x = torch.stack([_varied(each, generator) for each in x.unflatten(1, self.shape)]).flatten(1)
        which = (
            0 if stream == Stream.TEST else int(torch.randint(len(self.operators), (), generator=generator))
        )
        clean = self.operators[which](x)
        noise = with_noise(clean, self.snr_db, self.noise_free, generator) - clean
        if isinstance(self.operators[which], Identity):
            noise = _some_blurred(noise.unflatten(1, self.shape), generator).flatten(1)
        if not clean.is_complex():
            noise = noise * _some_growing(clean, generator)
        return Batch(which, clean + noise, x)


def _varied(picture: Tensor, generator: Generator) -> Tensor:
    down, across, turn, negate = torch.randint(2, (4,), generator=generator).tolist()
    picture = picture.flip([0] * down + [1] * across)
    picture = picture.T if turn and picture.shape[0] == picture.shape[1] else picture
    return 1 - picture if negate else picture


def _some_blurred(noise: Tensor, generator: Generator) -> Tensor:
    lots, spread = torch.rand(2, len(noise), 1, 1, generator=generator)
    spread = 0.5 * spread * (lots < _CORRELATED)
    for axis in (1, 2):
        noise = (noise + spread * (noise.roll(1, axis) + noise.roll(-1, axis))) / (1 + 2 * spread**2).sqrt()
    return noise


def _some_growing(clean: Tensor, generator: Generator) -> Tensor:
    size = clean - clean.amin(-1, keepdim=True)
    is_growing = torch.rand(len(clean), 1, generator=generator) < _GROWING
    return torch.where(is_growing, divide(size, size.mean(-1, keepdim=True)).sqrt(), 1)


def _identity(shape: Shape, random: Random) -> Operator:
    return Identity(shape)


def _pixels(shape: Shape, random: Random) -> Operator:
    """Scattered ones, whole rows, or all but some blobs."""
    lots = random.random(shape)
    lots = [lots, lots, lots[:, :1] + 0 * lots, gaussian_filter(lots, random.uniform(1, 4))][
        random.integers(4)
    ]
    return Mask(shape, lots <= np.quantile(lots, random.uniform(0.2, 0.95)))


def _defocus(shape: Shape, random: Random) -> Operator:
    return _blur(shape, _bell(np.exp(random.uniform(-0.5, 1)) * random.uniform(0.7, 1.3, 2)), random)


def _shake(shape: Shape, random: Random) -> Operator:
    path = random.normal(size=(2, 200)).cumsum(1).cumsum(1)
    path -= path.mean(1, keepdims=True)
    path *= random.uniform(2, _KERNEL / 2 - 1) / abs(path).max()
    trace = np.histogram2d(path[0], path[1], _KERNEL, [(-_KERNEL / 2, _KERNEL / 2)] * 2)[0]
    return _blur(shape, gaussian_filter(trace, random.uniform(0.3, 0.8)), random)


def _shrinking(shape: Shape, random: Random) -> Operator:
    factor, grid = random.choice([2, 2, 3, 4]), np.zeros(shape, bool)
    grid[::factor, ::factor] = True
    kernel = _bell(factor * random.uniform(0.3, 0.6))
    return Mask(shape, grid) @ Convolution(shape, kernel.astype(np.float32), mode="circular")


def _blur(shape: Shape, kernel: np.ndarray, random: Random) -> Operator:
    mode = "valid" if random.random() < 0.3 else "circular"
    return Convolution(shape, (kernel / kernel.sum()).astype(np.float32), mode=mode)


def _bell(widths: Any) -> np.ndarray:
    return gaussian_filter(np.pad([[1.0]], _KERNEL // 2), widths, mode="constant")


def _frequencies(shape: Shape, random: Random) -> Operator:
    """Scattered, and denser among the low ones."""
    return FFT(shape, _favouring_low(np.hypot(*_axes(shape)), random.uniform(0.08, 0.5), random))


def _lines(shape: Shape, random: Random) -> Operator:
    """Of frequencies, through one coil or several."""
    lines = _favouring_low(abs(_axes(shape)[0][:, :1]), random.uniform(0.15, 0.5), random)
    sampled, coils = FFT(shape, lines.repeat(shape[1], 1)), random.choice([1, 3])
    maps = gaussian_filter(random.normal(size=(coils, *shape)), (0, shape[0] / 4, shape[1] / 4))
    maps = (maps / np.linalg.norm(maps, axis=0)).astype(np.float32)
    return sampled if coils == 1 else VStack([sampled @ Diagonal(each.ravel()) for each in maps])


def _views(shape: Shape, random: Random) -> Operator:
    count = random.integers(8, min(shape) // 2)
    return projector(shape, np.pi * (np.arange(count) + random.random()) / count)


def projector(shape: Shape, angles: np.ndarray) -> Operator:
    """Sums along parallel lines, as in tomography. Each pixel is shared between the two nearest."""
    places, count = np.indices(shape).reshape(2, -1).T - np.divide(shape, 2), len(angles)
    bins = math.ceil(math.hypot(*shape)) + 2
    rows, shares = np.divmod(places @ [np.cos(angles), np.sin(angles)] + bins * (np.arange(count) + 0.5), 1)
    pixels = np.arange(len(places)).repeat(count)
    where = np.r_[rows.ravel(), rows.ravel() + 1].astype(int), np.r_[pixels, pixels]
    matrix = csr_array((np.r_[1 - shares.ravel(), shares.ravel()].astype(np.float32), where))
    return as_operator(matrix[matrix.sum(1) > 0])


def _projections(shape: Shape, random: Random) -> Operator:
    signs = np.sign(random.normal(size=math.prod(shape))).astype(np.float32)
    return DCT(shape, random.random(shape) < random.uniform(0.1, 0.6)) @ Diagonal(signs)


def _axes(shape: Shape) -> tuple[np.ndarray, ...]:
    return tuple(np.meshgrid(*(np.fft.fftfreq(size, 1 / size) for size in shape), indexing="ij"))


def _favouring_low(frequency: np.ndarray, share: float, random: Random) -> np.ndarray:
    waits = random.exponential(size=frequency.shape) * frequency ** random.uniform(0.5, 3)
    return waits <= np.quantile(waits, share)


_KINDS: tuple[Callable[[Shape, Random], Operator], ...] = (
    *(_identity, _pixels, _defocus, _shake, _frequencies, _projections, _identity, _lines),
    *(_identity, _pixels, _shrinking, _shake, _views, _projections, _shake),
)
