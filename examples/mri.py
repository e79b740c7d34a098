"""Parallel MRI: a simulated head from a quarter of its lines in eight coils, beside SENSE.

Run: python examples/mri.py
"""

import torch
from matplotlib.figure import Figure

import torchl1l2 as tl


def head(size):
    """A skull, and folds of grey and white matter that are drawn from smooth noise. The phase is smooth."""
    across = torch.linspace(-1, 1, size)
    places, frequencies = (
        torch.complex(*torch.meshgrid(across, across, indexing="xy")),
        torch.fft.fftfreq(size, 1 / size),
    )
    ring = torch.exp(-((torch.hypot(frequencies[:, None], frequencies) - 7) ** 2) / 30)
    folds = torch.fft.ifft2(ring * torch.randn(size, size, generator=torch.Generator().manual_seed(0))).real
    radius = torch.hypot(places.real / 0.72, places.imag / 0.9)
    brain = 0.55 + 0.2 * torch.tanh(3 * folds / folds.std() + 6 * (0.6 - radius))
    image = brain * torch.sigmoid(80 * (0.86 - radius)) + torch.exp(-(((radius - 0.95) / 0.03) ** 2))
    return image * torch.exp(0.8j * places.real), places


def sense(A, b, ridge, steps=40):
    """Conjugate gradients on the least squares with a ridge."""
    x, remainder = 0, A.adjoint(b)
    direction = remainder
    for _ in range(steps):
        image, energy = A.adjoint(A(direction)) + ridge * direction, remainder.norm() ** 2
        length = energy / torch.vdot(direction, image).real
        x, remainder = x + length * direction, remainder - length * image
        direction = remainder + remainder.norm() ** 2 / energy * direction
    return x


def main(size=192, picture="mri.png"):
    """Return the PSNR of each reconstruction's magnitude, in dB."""
    image, places = head(size)
    coils = 1.3 * torch.exp(2j * torch.pi * torch.arange(8) / 8).view(-1, 1, 1)
    maps = 1 / (places - 1.2 * coils)
    lines = (torch.arange(size) % 5 == 0) | (torch.fft.fftfreq(size).abs() < 1 / 32)
    A = tl.operators.MultiCoil(maps / maps.norm(dim=0), lines.expand(size, size))
    b = A(image.flatten())
    b = b + 0.01 * torch.randn(b.shape, dtype=b.dtype, generator=torch.Generator().manual_seed(1))

    def psnr(x):
        return -10 * (x.abs() - image.abs().flatten()).square().mean().log10().item()

    estimates = {
        "zero-filled": A.adjoint(b),
        "SENSE, at its best ridge": max((sense(A, b, ridge) for ridge in (3e-4, 1e-3, 3e-3, 1e-2)), key=psnr),
        "recover": tl.recover(A, b, shape=(size, size)).x,
    }
    scores = {name: psnr(x) for name, x in estimates.items()}
    panels = {"original": image} | {f"{name}: {scores[name]:.1f} dB": x for name, x in estimates.items()}
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(panel.abs().view(size, size).numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    figure.savefig(picture)
    return scores


if __name__ == "__main__":
    for name, score in main().items():
        print(f"{name}: {score:.1f} dB")
