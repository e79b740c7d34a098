"""`torchl1l2 train` on digits and on photographs, beside the usual solvers.

python -m benchmarks.learned.own_signals
"""

import shutil
import tempfile
from functools import partial
from importlib import resources
from pathlib import Path

import click
import numpy as np
import torch
from scipy.optimize import nnls
from sklearn.datasets import load_digits
from sklearn.linear_model import lasso_path
from torch import Tensor
from torchl1l2.train import load_data
from torchl1l2.train import main as train
from torchl1l2.train._module import nmse_db

import torchl1l2 as tl

from .._measures import psnr
from .._measuring import on_threads, timed
from .._pictures import FURTHER_WORKLOADS, PHOTOGRAPHS, WORKLOADS, photograph
from .._report import duration, output_option, publish, table
from ..baselines.imaging import total_variation
from ..images import LAMS

_SEED = 7  # of no run that chose a constant
_QUICK = ["trainer.steps=2", "model.layers=2", "data.validation_size=8", "data.test_size=8"]
_SNRS = {"no noise": np.inf, "40 dB": 40, "20 dB": 20}
# None of these is a test picture. scikit-image's camera would be.
_TRAINING_PICTURES = {
    "skimage.data": "astronaut.png brick.png chelsea.png coffee.png coins.png grass.png ihc.png "
    "motorcycle_left.png rocket.jpg text.png",
    "sklearn.datasets.images": "china.jpg flower.jpg",
}
_CROP = 48


def _trained(folder: Path, settings: list[str], quick: bool) -> float:
    """The seconds that the command takes."""
    common = [f"output={folder}", f"seed={_SEED}", "trainer.progress=false", *(_QUICK * quick)]
    return timed(partial(train, [*settings, *common]))[0]


def _best_lasso(A: Tensor, b: Tensor, x: Tensor) -> float:
    """In pixels, with and without a sign, and in cosines, each at the lam that is best for these signals."""
    cosines, scores = tl.operators.DCT((8, 8)).H.to_dense(dtype=A.dtype), []
    alphas = float((b @ A).abs().max()) / len(A) * np.logspace(-0.5, -5, 19)
    for basis, positive in (
        (torch.eye(64, dtype=A.dtype), False),
        (torch.eye(64, dtype=A.dtype), True),
        (cosines, False),
    ):
        options = {"alphas": alphas, "positive": positive, "max_iter": 5000}
        paths = np.stack([lasso_path((A @ basis).numpy(), one, **options)[1] for one in b.numpy()])
        scores.append(nmse_db(torch.from_numpy(paths).permute(2, 0, 1) @ basis.T, x).min())
    return float(min(scores))


def _linear(A: Tensor, b: Tensor, training: Tensor, noise_variance: float) -> Tensor:
    """The best linear estimate, given the training set's mean and covariance."""
    mean, covariance = training.mean(0), training.T.cov()
    gram = A @ covariance @ A.T + (noise_variance + 1e-9) * torch.eye(len(A), dtype=A.dtype)
    return mean + torch.linalg.solve(gram, b - A @ mean, left=False) @ A @ covariance


def digits(folder: Path, quick: bool) -> str:
    np.save(folder / "digits.npy", signals := load_digits().data)
    rows = []
    for m, learn_A in ((24, False),) if quick else ((24, False), (48, False), (24, True)):
        run = folder / f"digits_{m}_{learn_A}"
        seconds = _trained(
            run, [f"data.signals={folder / 'digits.npy'}", f"data.m={m}", f"model.learn_A={learn_A}"], quick
        )
        data, network = load_data(run), tl.LearnedPPGA.load(run / "model.pt").double()
        training, x = (torch.from_numpy(signals)[data.indices(name)] for name in ("training", "test"))
        A, x = network.A.matrix, x[: 4 if quick else None]
        untrained = tl.LearnedPPGA(A, network.layers, nonnegative=True).fit_prior(training)
        # Against a learned matrix, the peers get the best one for a linear estimate.
        theirs = torch.linalg.svd(training - training.mean(0), full_matrices=False).Vh[:m] if learn_A else A
        for name, snr in _SNRS.items():
            noise = torch.randn(len(x), m, dtype=x.dtype, generator=torch.Generator().manual_seed(_SEED))
            ours_b, b = (
                y + noise * y.square().mean(-1, keepdim=True).sqrt() * 10 ** (-snr / 20)
                for y in (x @ A.T, x @ theirs.T)
            )
            positive = torch.tensor(
                np.array([nnls(theirs.numpy(), one, maxiter=10**4)[0] for one in b.numpy()])
            )
            linear = _linear(theirs, b, training, float((b - x @ theirs.T).square().mean()))
            peers = [_best_lasso(theirs, b, x), *(float(nmse_db(each, x)) for each in (positive, linear))]
            with torch.no_grad():
                before, after = (float(nmse_db(each(ours_b), x)) for each in (untrained, network))
            scores = [f"{score:.1f}" for score in (*peers, before)]
            label = f"{m}, learned" if learn_A else m
            rows.append(
                [label, name, *scores, f"**{after:.1f}**", f"{min(peers) - after:.1f}", duration(seconds)]
            )
    header = [
        "rows of A",
        "noise",
        "lasso",
        "NNLS",
        "linear",
        "`fit_prior` alone",
        "trained",
        "gain",
        "training",
    ]
    return table(header, rows, f"Total NMSE in dB on {len(x)} held-out digits.")


def _operators(folder: Path) -> dict[str, tuple[str, ...]]:
    """The small operator of each training, and the workloads that it is for."""
    bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    np.save(folder / "kernel.npy", np.outer(bell, bell) / bell.sum() ** 2)
    return {
        "{_target_:FFT,mask:0.25,decay:2}": ("25% of Fourier samples", "25% of Fourier samples, noise 0.03"),
        "{_target_:Mask,mask:0.5}": ("half the pixels",),
        f"{{_target_:Convolution,kernel:{folder / 'kernel.npy'},mode:circular}}": ("blur, noise 0.01",),
    }


def _beside_total_variation(model: Path, workload: str, picture: str, size: int) -> list[float]:
    """The PSNR of total variation, of the untrained network and of the trained one; and the two times."""
    x, shape = photograph(picture, size), (size, size)
    A, b = (WORKLOADS | FURTHER_WORKLOADS)[workload].measure(x, _SEED)
    best, lam = max((psnr(total_variation(A, b, shape, lam), x), lam) for lam in [*LAMS, LAMS[-1] / 2])
    untrained = tl.LearnedPPGA(A, shape=shape, nonnegative=True)(b)
    seconds, found = timed(partial(tl.LearnedPPGA.load(model, A, shape=shape), b), 3)
    peer = timed(partial(total_variation, A, b, shape, lam), 3)[0]
    return [best, psnr(untrained, x), psnr(found, x), seconds, peer]


def photographs(folder: Path, quick: bool) -> str:
    (pictures := folder / "pictures").mkdir()
    for package, names in _TRAINING_PICTURES.items():
        for name in names.split():
            shutil.copy(str(resources.files(package) / name), pictures)
    rows, times = [], []
    for number, (operator, workloads) in enumerate(list(_operators(folder).items())[: 1 if quick else None]):
        run, settings = (
            folder / f"photographs_{number}",
            [f"data.signals={pictures}", f"data.shape=[{_CROP},{_CROP}]", "model.denoiser=false"],
        )
        times.append(_trained(run, [*settings, f"data.operator={operator}"], quick))
        for workload in workloads:
            with torch.no_grad():
                score = partial(
                    _beside_total_variation, run / "model.pt", workload, size=32 if quick else 256
                )
                means = np.mean([score(name) for name in PHOTOGRAPHS[: 1 if quick else None]], 0)
            rows.append([workload, *(f"{value:.2f}" for value in means[:3]), *map(duration, means[3:])])
    header = ["workload", "total variation", "untrained", "trained", "time", "one TV run's"]
    return table(header, rows, f"Mean PSNR in dB. The longest training took {duration(max(times))}.")


PARTS = {part.__name__: part for part in (digits, photographs)}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--quick", is_flag=True, help="Two steps of two layers, to see that it works.")
@output_option
def main(parts: tuple[str, ...], quick: bool, output: Path | None) -> None:
    """Measure the named PARTS, or both."""
    with tempfile.TemporaryDirectory() as folder, on_threads():
        for name in parts or PARTS:
            publish(f"learned_{name}", PARTS[name](Path(folder), quick), output)


if __name__ == "__main__":
    main()
