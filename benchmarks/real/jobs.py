"""The eight jobs: what is asked of `recover`, how it is scored, and what the field would do in its place."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.stats import zscore
from sklearn.linear_model import LassoCV

from .._calls import Answer, Call, Case, Recipe
from .._measures import MEAN_SNR, TOTAL_SNR, Measure, energies, mean
from ..baselines import audio, unmixing, wavelets
from ..baselines.calcium import oasis
from . import files

Peer = Callable[[], Answer]
Trials = Iterator[tuple[Case, Peer]]

_EXCERPT = 8192  # samples of audio


def ecg(random: Generator, path: Path) -> Trials:
    windows = files.ecg(path)[np.arange(5000, 300_000, 40_000)[:, None] + np.arange(1024)]
    x = windows - windows.mean(1, keepdims=True)
    A = random.normal(scale=256**-0.5, size=(256, 1024))
    b = x @ A.T
    case = Case(Call(A, b, {"shape": 1024}), lambda found: energies(found.x, x), x)
    yield case, lambda: Answer(wavelets.weighted_l1(A, b))


def riboflavin(random: Generator, path: Path) -> Trials:
    genes, rate = files.riboflavin(path)
    for _ in range(4):
        folds = random.permutation(len(rate)) % 5
        yield from (_fold(genes, rate, folds == fold) for fold in range(5))


def _fold(genes: NDArray, rate: NDArray, is_held: NDArray) -> tuple[Case, Peer]:
    standard = (genes - genes[~is_held].mean(0)) / genes[~is_held].std(0)
    A, b = standard[~is_held], rate[~is_held]

    def score(found: Answer) -> NDArray:
        """Against a fifth of the total variation, so that the folds' mean is the R2 of all predictions."""
        misses = standard[is_held] @ found.x + found.intercept - rate[is_held]
        return np.array([1 - misses @ misses / (len(rate) * rate.var() / 5)])

    def peer() -> Answer:
        model = LassoCV(eps=0.01, cv=5).fit(A, b)
        return Answer(model.coef_, intercept=model.intercept_)

    return Case(Call(A, b, {"intercept": True}), score), peer


def calcium(random: Generator, *paths: Path) -> Trials:
    return (_cell(*files.calcium(path, files.CELLS[path.name])) for path in paths)


def _cell(trace: NDArray, spikes: NDArray, period: float) -> tuple[Case, Peer]:
    decay = np.exp(-period / 0.4)
    response = np.pad(decay ** np.arange(201), (200, 0))  # a kernel's middle is time 0

    def score(found: Answer) -> NDArray:
        """Over eight stretches, whose mean is the correlation in bins of six frames."""
        ours, true = (zscore(train.reshape(-1, 6).sum(1)) for train in (found.x, spikes))
        return 1 - np.square(ours - true).reshape(8, -1).mean(1) / 2 if np.ptp(found.x) else np.zeros(8)

    call = Call(Recipe("Convolution", len(trace), response), trace, {"nonnegative": True, "intercept": True})
    return Case(call, score), lambda: Answer(oasis(trace, decay))


def usgs(random: Generator, path: Path) -> Trials:
    library = files.usgs(path)
    x = np.zeros((400, library.shape[1]))
    for abundances in x:
        shares = random.dirichlet([1] * 4)
        abundances[random.choice(len(abundances), 4, replace=False)] = shares
    clean = x @ library.T
    b = random.normal(clean, 10 ** (-30 / 20) * np.sqrt(np.mean(clean**2)))
    case = Case(Call(library, b, {"nonnegative": True, "total": 1}), lambda found: energies(found.x, x), x)
    yield case, lambda: Answer(unmixing.fully_constrained(library, b))


def samson(random: Generator, *paths: Path) -> Trials:
    library, scene = files.samson(*paths)
    pixels, is_held = random.choice(scene, 100, replace=False), random.permutation(len(library)) % 4 == 0
    A, b = library[~is_held], pixels[:, ~is_held]

    def score(found: Answer) -> NDArray:
        return energies(found.x @ library[is_held].T, pixels[:, is_held])

    yield Case(Call(A, b, {"nonnegative": True}), score), lambda: Answer(unmixing.nnls(A, b))


def declip(random: Generator, *paths: Path) -> Trials:
    for x in _excerpts(random, paths):
        level = np.quantile(abs(x), 0.7)
        clipped = x.clip(-level, level)
        bounds = np.where(x <= -level, -np.inf, clipped), np.where(x >= level, np.inf, clipped)
        yield _restoration(x, abs(x) < level, partial(audio.a_spade, clipped, level), bounds=bounds)


def gaps(random: Generator, *paths: Path) -> Trials:
    excerpts, is_known = _excerpts(random, paths), np.ones(_EXCERPT, bool)
    for start in np.arange(1024, 7000, 1800) + random.integers(400, size=4):
        is_known[start : start + 160] = False
    for x in excerpts:
        yield _restoration(x, is_known, partial(audio.janssen, x * is_known, is_known))


def _excerpts(random: Generator, paths: tuple[Path, ...]) -> list[NDArray]:
    """From the second and third seconds, where every instrument is playing."""
    starts = [files.AUDIO_RATE + random.integers(2 * files.AUDIO_RATE - _EXCERPT) for _ in paths]
    return [files.sound(path)[start : start + _EXCERPT] for path, start in zip(paths, starts, strict=True)]


def seismic(random: Generator, path: Path) -> Trials:
    gather = np.load(path)[:, 300:556].astype(float)
    shots = np.arange(len(gather))
    is_live = np.pad(random.permutation(len(shots) - 2) >= len(shots) // 2, 1, constant_values=True)

    def interpolate() -> NDArray:
        return np.apply_along_axis(partial(np.interp, shots, shots[is_live]), 0, gather[is_live])

    yield _restoration(gather, is_live[:, None].repeat(gather.shape[1], 1), interpolate)


def _restoration(
    x: NDArray, is_known: NDArray, peer: Callable[[], NDArray], **options: object
) -> tuple[Case, Peer]:
    """Scored on the lost samples alone. Each row that has any is a problem."""

    def score(found: Answer) -> NDArray:
        scores = energies(found.x.reshape(x.shape) * ~is_known, x * ~is_known)
        return scores[scores[:, 1] > 0]

    call = Call(Recipe("Mask", x.shape, is_known), x[is_known], {"shape": x.shape, **options})
    return Case(call, score, x.ravel()), lambda: Answer(peer())


class Job(NamedTuple):
    draw: Callable[..., Trials]  # from a generator and the paths of the files
    files: tuple[str, ...]
    measure: Measure
    peer: str
    draws: int = 1  # what the yardstick needs to tell the noise

    def trials(self, folder: Path, seed: int) -> Trials:
        return self.draw(np.random.default_rng(seed), *(folder / name for name in self.files))


JOBS = {
    "ecg": Job(ecg, ("100.dat",), MEAN_SNR, "weighted L1 in wavelets", draws=2),
    "riboflavin": Job(riboflavin, ("riboflavin.RData",), mean("held-out R2"), "LassoCV"),
    "calcium": Job(calcium, tuple(files.CELLS), mean("correlation"), "OASIS, AR(1)"),
    "usgs": Job(usgs, ("USGS_1995_Library.mat",), TOTAL_SNR, "NNLS, summing to one"),
    "samson": Job(samson, ("samson_1.mat", "spectral_library_samson.mat"), TOTAL_SNR, "NNLS"),
    "declip": Job(declip, files.SOUNDS, MEAN_SNR, "A-SPADE", draws=3),
    "gaps": Job(gaps, files.SOUNDS, MEAN_SNR, "Janssen", draws=3),
    "seismic": Job(seismic, ("mobil.npy",), TOTAL_SNR, "linear interpolation", draws=4),
}
