"""Learn a dictionary for patches of a photograph, by denoising them through an `L1L2Layer`.

Run: python examples/learned_dictionary.py
"""

import pywt.data
import torch
from matplotlib.figure import Figure
from torch.nn.functional import normalize

import torchl1l2 as tl

SIDE, ATOMS, NOISE = 8, 96, 0.05


def patches(picture, count, generator):
    """Without their means, and with noise."""
    windows = torch.tensor(picture / 255).float().unfold(0, SIDE, 1).unfold(1, SIDE, 1)
    clean = windows[tuple(torch.randint(len(windows), (2, count), generator=generator))].flatten(1)
    clean = clean - clean.mean(1, keepdim=True)
    return clean + NOISE * torch.randn(clean.shape, generator=generator), clean


def main(steps=600, picture="learned_dictionary.png"):
    """Return the PSNR on another photograph's patches, in dB."""
    generator, photograph = torch.Generator().manual_seed(0), pywt.data.ascent()
    start = normalize(torch.randn(SIDE**2, ATOMS, generator=generator), dim=0)
    atoms, layer = torch.nn.Parameter(start.clone()), tl.L1L2Layer(start, lam=2.5 * NOISE)

    def denoised(noisy, atoms):
        dictionary = normalize(atoms, dim=0)  # or the atoms would outgrow the penalty
        return layer(noisy, A=dictionary) @ dictionary.T

    optimiser = torch.optim.Adam([atoms], 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        noisy, clean = patches(photograph, 256, generator)
        optimiser.zero_grad()
        (denoised(noisy, atoms) - clean).square().mean().backward()
        optimiser.step()
        schedule.step()

    noisy, clean = patches(pywt.data.camera(), 2000, generator)
    dictionaries, figure = (
        {"random": start, "learned": atoms.detach()},
        Figure((10, 3.7), layout="constrained"),
    )
    estimates = {"noisy": noisy} | {name: denoised(noisy, each) for name, each in dictionaries.items()}
    scores = {name: -10 * (x - clean).square().mean().log10().item() for name, x in estimates.items()}
    for axes, (name, each) in zip(figure.subplots(1, 2), dictionaries.items(), strict=True):
        tiles = torch.nn.functional.pad(
            normalize(each, dim=0).T.view(8, -1, SIDE, SIDE), (0, 1, 0, 1), value=1
        )
        axes.imshow(
            tiles.transpose(1, 2).flatten(2).flatten(0, 1).numpy(), cmap="gray", vmin=-0.35, vmax=0.35
        )
        axes.set_title(f"{name}: {scores[name]:.1f} dB")
        axes.set_axis_off()
    figure.savefig(picture)
    return scores


if __name__ == "__main__":
    for name, score in main().items():
        print(f"{name}: {score:.1f} dB")
