"""Recover a photograph from 25% of its Fourier samples, beside total variation.

Run: python examples/fourier_image.py
"""

import pywt.data
import torch
from matplotlib.figure import Figure

import torchl1l2 as tl


def photograph(size):
    """PyWavelets' camera picture (CC0, by Lav Varshney), with grey levels from 0 to 1."""
    image = torch.tensor(pywt.data.camera() / 255, dtype=torch.float32)
    return torch.nn.functional.adaptive_avg_pool2d(image[None], size)[0]


def frequency_mask(size, fraction, generator):
    """Random frequencies, denser near 0, where a photograph has most of its energy."""
    frequencies = torch.fft.fftfreq(size)
    radius = torch.hypot(frequencies[:, None], frequencies).flatten()
    kept = torch.multinomial((radius + 1 / size) ** -2, round(fraction * size**2), generator=generator)
    return torch.zeros(size**2, dtype=torch.bool).index_fill(0, kept, True).view(size, size)


def total_variation(A, b, gradient, steps=300, step=0.012):
    """The least isotropic total variation with `A x = b`, by Chambolle and Pock's method."""
    x = ahead = A.adjoint(b).real
    flow, multiplier = torch.zeros(2, len(x)), torch.zeros_like(b)
    for _ in range(steps):
        flow = flow + gradient(ahead).view(2, -1) / (16 * step)
        flow = flow / torch.hypot(*flow).clamp(min=1)
        multiplier = multiplier + (A(ahead) - b) / (2 * step)
        move = step * (A.adjoint(multiplier).real + gradient.adjoint(flow.flatten()))
        x, ahead = x - move, x - 2 * move
    return x


def psnr(estimate, image):
    return -10 * (estimate - image).square().mean().log10().item()


def main(size=256, picture="fourier_image.png"):
    """Return the PSNR of each reconstruction, in dB."""
    image, shape = photograph(size), (size, size)
    fourier = tl.operators.FFT(shape, frequency_mask(size, 0.25, torch.Generator().manual_seed(0)))
    b = fourier(image.flatten())

    estimates = {
        "zero-filled": fourier.adjoint(b).real,
        "total variation": total_variation(fourier, b, tl.operators.Gradient(shape)),
        "recover": tl.recover(fourier, b, shape=shape, real=True).x,
    }
    scores = {name: psnr(estimate.view(shape), image) for name, estimate in estimates.items()}

    panels = {"original": image} | {f"{name}: {scores[name]:.1f} dB": x for name, x in estimates.items()}
    detail = slice(size // 5, size // 2), slice(2 * size // 5, 7 * size // 10)
    figure = Figure(figsize=(11, 5.9), layout="constrained")
    for (whole, close), (title, panel) in zip(figure.subplots(2, len(panels)).T, panels.items(), strict=True):
        whole.set_title(title)
        for axes, part in ((whole, panel.view(shape)), (close, panel.view(shape)[detail])):
            axes.imshow(part.numpy(), cmap="gray", vmin=0, vmax=1)
            axes.set_axis_off()
    figure.savefig(picture)
    return scores


if __name__ == "__main__":
    for name, score in main().items():
        print(f"{name}: {score:.1f} dB")
