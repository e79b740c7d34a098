"""A small U-Net that removes white noise from grey pictures."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import count

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..common.tensors import seeded_normal
from ..operators.filterbank import cosines, mirrored

# For each resolution, from a half to an eighth: the channels, and the blocks before and after the next.
_LEVELS = ((32, 1, 2), (64, 1, 1), (96, 2, 0))
_STRIDE = 2 ** len(_LEVELS)
_QUIET = 0.1  # of the last weights of a branch, so that the untrained network nearly returns its input


class Denoiser(nn.Module):
    """`(x, sigma) -> x` on `(batch, channels, height, width)`, where the channels may be colours.

    It sees only differences of x, over sigma, so the units of x and its offset do not matter. A cosine
    transform across the channels takes out what they have in common, and each is then denoised on its own.
    """

    def __init__(self) -> None:
        super().__init__()
        seeds, width = count(), _LEVELS[0][0]
        self.head = _Convolution(4, width, 3, seeds)
        self.bias = nn.Parameter(
            seeded_normal((1, width), next(seeds), torch.float32, torch.device("cpu")) / 2
        )
        self.body = _Level(_LEVELS, seeds)
        self.tail = _Convolution(width, 4, 3, seeds, _QUIET)
        self.in_bfloat16 = False  # which trains twice as fast on a CPU that has it

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """`sigma` is a number, or one for each picture."""
        sigma = torch.as_tensor(sigma, dtype=x.dtype, device=x.device).view(-1, 1, 1, 1)
        height, width = x.shape[-2:]
        across = x.new_tensor(cosines(x.shape[1]).taps * math.sqrt(x.shape[1]))
        planes = across @ ((x - x.mean((-2, -1), keepdim=True)) / sigma).flatten(2)
        planes = planes.view(-1, 1, height, width).to(self.bias.real.dtype)
        planes = mirrored(planes, (-2, -1), 2 + _STRIDE)[..., _STRIDE:, _STRIDE:]
        planes = planes[..., : height + -height % _STRIDE + 4, : width + -width % _STRIDE + 4]
        with torch.autocast(x.device.type, torch.bfloat16) if self.in_bfloat16 else nullcontext():
            noise = self._noise(planes)
        noise = across.T @ noise[..., :height, :width].reshape(*x.shape[:2], -1).to(x.dtype)
        return x - sigma * noise.view(x.shape)

    def _noise(self, planes: Tensor) -> Tensor:
        phases = functional.pixel_unshuffle(planes, 2).contiguous(memory_format=torch.channels_last)
        kernels = self.head.kernels(phases)
        features = functional.conv2d(
            phases, kernels - kernels.mean((1, 2, 3), True), self.bias[0].real.to(phases)
        )
        return functional.pixel_shuffle(self.tail(self.body(features)), 2)


def in_turns(denoiser: Callable[[Tensor, Tensor], Tensor]) -> list[Callable[[Tensor, Tensor], Tensor]]:
    """For successive layers. The U-Net sees each mirror image in turn, so that its errors average out."""

    def mirroring(axes: tuple[int, ...], x: Tensor, sigma: Tensor) -> Tensor:
        return denoiser(x.flip(axes), sigma).flip(axes)

    mirrors = (-2, -1), (-2,), (-1,), ()
    return [partial(mirroring, axes) for axes in mirrors] if type(denoiser) is Denoiser else [denoiser]


class _Convolution(nn.Module):
    """Its weights are a matrix, as Muon needs, in the order that a CPU is fastest with."""

    def __init__(self, inputs: int, outputs: int, size: int, seeds: count, gain: float = 1.0) -> None:
        super().__init__()
        values = seeded_normal(
            (outputs, size * size * inputs), next(seeds), torch.float32, torch.device("cpu")
        )
        self.weight, self.size = nn.Parameter(values * gain / math.sqrt(values.shape[1])), size

    def kernels(self, like: Tensor) -> Tensor:
        return self.weight.real.to(like.dtype).unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        return functional.conv2d(x, self.kernels(x), padding=self.size // 2)


class _Block(nn.Module):
    def __init__(self, width: int, seeds: count) -> None:
        super().__init__()
        self.first, self.second = (_Convolution(width, width, 3, seeds, gain) for gain in (1.0, _QUIET))

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class _Level(nn.Module):
    def __init__(self, levels: Sequence[tuple[int, int, int]], seeds: count) -> None:
        super().__init__()
        (width, *blocks), *coarser = levels
        self.before, self.after = (nn.Sequential(*(_Block(width, seeds) for _ in range(n))) for n in blocks)
        self.coarser = _Level(coarser, seeds) if coarser else None
        if coarser:
            self.down, self.up = (_Convolution(width, coarser[0][0], 2, seeds, gain) for gain in (1.0, 0.5))

    def forward(self, x: Tensor) -> Tensor:
        x = self.before(x)
        if self.coarser is not None:
            coarse = self.coarser(functional.conv2d(x, self.down.kernels(x), stride=2))
            x = x + functional.conv_transpose2d(coarse, self.up.kernels(x), stride=2)
        return self.after(x)
