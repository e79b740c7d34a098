"""`recover` on the standard pictures, beside each field's method: `python -m benchmarks.real.pictures`.

The peers are told the noise, or tuned on the truth. `recover` gets the shape alone.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from typing import NamedTuple

import click
import h5py
import numpy as np
import skimage.data
import torch
from PIL import Image
from scipy.io import loadmat
from torch import Generator, Tensor
from torchl1l2.train._mixed import projector

import torchl1l2 as tl
from torchl1l2 import operators

from .._measuring import on_threads, timed
from .._report import duration, output_option, publish, table
from ..baselines.imaging import richardson_lucy, total_variation
from . import files

Peer = Callable[[], Tensor]


class Trial(NamedTuple):
    A: operators.Operator
    b: Tensor
    truth: Tensor  # which has the shape
    peers: list[Peer]  # of which the best counts
    scored: Tensor | None = None  # the pixels that count, if not all

    def psnr(self, x: Tensor) -> float:
        errors = (x.abs() if x.is_complex() else x.clamp(0, 1)).reshape(self.truth.shape) - self.truth
        return float(-10 * (errors if self.scored is None else errors[self.scored]).square().mean().log10())


def _read(path: Path) -> Tensor:
    return torch.tensor(np.asarray(Image.open(path).convert("L"), np.float32) / 255)


def _noisy(b: Tensor, sigma: float, random: Generator) -> Tensor:
    return b + sigma * torch.randn(b.shape, dtype=b.dtype, generator=random)


def denoising(folder: Path, random: Generator) -> Iterator[Trial]:
    def peer(y: Tensor) -> Tensor:
        import bm3d

        profile = bm3d.BM3DProfile()
        profile.num_threads = 1
        return torch.from_numpy(bm3d.bm3d(y.numpy(), 25 / 255, profile))

    for x in (_read(folder / name) for name in files.SET12):
        y = _noisy(x, 25 / 255, random)
        yield Trial(operators.Identity(x.shape), y.flatten(), x, [partial(peer, y)])


def kernels(folder: Path) -> list[np.ndarray]:
    with h5py.File(folder / "Levin09.mat") as file:
        return [file[reference][()].T.astype(np.float32) for reference in file["kernels"][()].ravel()]


def blurred(x: Tensor, kernel: np.ndarray, sigma: float, random: Generator) -> Trial:
    A = operators.Convolution(x.shape, kernel, mode="circular")
    b = _noisy(A(x.flatten()), sigma, random)
    return Trial(A, b, x, [partial(total_variation, A, b, x.shape, c * sigma**2) for c in (4, 7, 12)])


def deblurring(sigma: float, folder: Path, random: Generator) -> Iterator[Trial]:
    for name, kernel in zip(2 * files.SET12[:7], kernels(folder), strict=False):
        yield blurred(_read(folder / name), kernel, sigma, random)


def blocks(folder: Path, random: Generator) -> Iterator[Trial]:
    """Each 33 x 33 block through ISTA-Net's matrix, with zeros beyond the picture as there."""
    matrix = torch.tensor(loadmat(folder / "phi_0_25_1089.mat")["phi"], dtype=torch.float32)
    for picture in (_read(folder / name) for name in files.SET11):
        margins = [side for size in reversed(picture.shape) for side in (0, -size % 33)]
        x, inside = (torch.nn.functional.pad(each, margins) for each in (picture, torch.ones_like(picture)))
        order = torch.arange(x.numel()).view(-1, 33, x.shape[1] // 33, 33).transpose(1, 2).flatten()
        A = operators.Functions(
            lambda x: (x.unflatten(-1, (-1, 1089)) @ matrix.T).flatten(-2),
            lambda y: (y.unflatten(-1, (-1, len(matrix))) @ matrix).flatten(-2),
            (x.numel() // 1089 * len(matrix), x.numel()),
        ) @ operators.Mask(x.shape, order)
        b = A(x.flatten())
        yield Trial(A, b, x, [partial(total_variation, A, b, x.shape, 0.002)], inside > 0)


def mri(folder: Path, random: Generator) -> Iterator[Trial]:
    """A fully sampled scan with 16 coils is the reference, and a third or a quarter of its lines the data."""
    from sigpy.mri import app

    with h5py.File(folder / "raw_data.mat") as file:
        kspace = file["raw"][:, 0].view(complex).astype(np.complex64)
    maps = app.EspiritCalib(kspace, show_pbar=False).run()
    axes, size = (1, 2), kspace.shape[1]
    coils = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, axes), norm="ortho"), axes)
    x = abs((coils * maps.conj()).sum(0))
    kspace, coils, x = kspace / x.max(), torch.tensor(coils / x.max()), torch.tensor(x / x.max())

    def peer(method: type, lines: np.ndarray, lam: float) -> Tensor:
        return torch.from_numpy(method(kspace * lines[:, None], maps, lam, show_pbar=False).run())

    for count in (size // 3, size // 4):
        lots = torch.rand(size, generator=random).numpy() * (abs(np.arange(size) - size / 2 + 0.5) > 5)
        lines = lots <= np.sort(lots)[count - 1]
        A = operators.MultiCoil(maps, np.fft.ifftshift(lines)[:, None].repeat(x.shape[1], 1))
        methods = app.L1WaveletRecon, app.TotalVariationRecon
        peers: list[Peer] = [
            partial(peer, each, lines, lam) for each in methods for lam in (1e-4, 4e-4, 2e-3)
        ]
        yield Trial(A, A.sampled(coils.flatten(1)).flatten(), x, peers, torch.tensor(maps.any(0)))


def photons(folder: Path, random: Generator) -> Iterator[Trial]:
    """Galaxies under a Gaussian blur, with 200 and 2,000 photons in the brightest pixel."""
    x = torch.tensor(skimage.data.hubble_deep_field()[300:556, 300:556].mean(-1) / 255, dtype=torch.float32)
    x, bell = (x - x.median()).relu(), torch.exp(-(torch.arange(-7.0, 8) ** 2) / 8)
    A = operators.Convolution(x.shape, bell.outer(bell) / bell.sum() ** 2, mode="circular")
    for peak in (200, 2000):
        b = torch.poisson(peak * A(x.flatten()).relu(), random) / peak
        yield Trial(A, b, x, [partial(richardson_lucy, A, b, steps) for steps in (5, 10, 20, 40, 80)])


def tomography(folder: Path, random: Generator) -> Iterator[Trial]:
    """Pictures of 128 x 128 from 30 views, with 1% noise."""
    A = projector((128, 128), np.pi * np.arange(30) / 30)
    A = A / float(A.norm())
    for name in files.SET12[:3]:
        x = _read(folder / name).view(128, 2, 128, 2).mean((1, 3))
        b = _noisy(A(x.flatten()), 0.01 * float(A(x.flatten()).std()), random)
        yield Trial(A, b, x, [partial(total_variation, A, b, x.shape, lam) for lam in (3e-5, 1e-4, 3e-4)])


_TUNED = "total variation, tuned"
JOBS = {
    "denoising": ("Set12, noise 25/255", denoising, "BM3D"),
    "deblurring": ("Levin's 8 kernels, noise 0.01", partial(deblurring, 0.01), _TUNED),
    "noisier": ("the same, noise 0.03", partial(deblurring, 0.03), _TUNED),
    "blocks": ("Set11, 25% of each block", blocks, "total variation"),
    "mri": ("16-coil MRI", mri, "sigpy's wavelets or TV, tuned"),
    "photons": ("Poisson deblurring", photons, "Richardson-Lucy, at its best stop"),
    "tomography": ("CT from 30 views", tomography, _TUNED),
}


def row(name: str, folder: Path, seed: int) -> list[str]:
    title, draw, peer = JOBS[name]
    trials, results = list(draw(folder, Generator().manual_seed(seed))), []
    tl.recover(trials[0].A, trials[0].b, shape=trials[0].truth.shape)  # so that loading is not timed
    for trial in trials:
        seconds, found = timed(partial(tl.recover, trial.A, trial.b, shape=trial.truth.shape))
        best = max((trial.psnr(x), seconds) for seconds, x in map(timed, trial.peers))
        results.append((trial.psnr(found.x), seconds, *best))
    ours, seconds, theirs, their_seconds = map(mean, zip(*results, strict=True))
    scores = [
        f"**{score:.2f}**" if score == max(ours, theirs) else f"{score:.2f}" for score in (ours, theirs)
    ]
    return [title, scores[0], duration(seconds), peer, scores[1], duration(their_seconds)]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(JOBS)))
@click.option(
    "--data", required=True, type=click.Path(file_okay=False, path_type=Path), help="The public files."
)
@click.option("--seed", default=0, show_default=True, help="Draws the masks and the noise.")
@output_option
def main(names: tuple[str, ...], data: Path, seed: int, output: Path | None) -> None:
    """Run the named jobs, or all of them. Run nothing else meanwhile."""
    files.require(data, files.PICTURES)
    with on_threads():
        rows = [row(name, data, seed) for name in names or JOBS]
    header = ["job", "`recover`", "time", "peer", "peer's score", "peer's time"]
    note = (
        f"Mean PSNR in dB, and mean CPU time for a picture, which for a peer is its best run's. Seed {seed}."
    )
    publish("real_pictures", table(header, rows, note), output)


if __name__ == "__main__":
    main()
