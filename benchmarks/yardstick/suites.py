"""The problems, from the other benchmarks' generators. No solver of the library takes part in posing them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pywt.data
from numpy.linalg import norm
from numpy.typing import NDArray

from torchl1l2 import problems

from .. import _arrivals, _mismatches, _pictures, _signals, measurements, terms
from .._calls import Answer, Call, Case, Recipe
from .._measures import MEAN_SNR, RECOVERED, TOTAL_SNR, Measure, count, energies, in_db
from ..baselines.lasso import lasso
from ..paper import settings
from ..real.jobs import JOBS, Job
from ..speed import workloads

Cases = Iterator[tuple[str, Case]]  # each with the name of its row


class Suite(NamedTuple):
    """Each name among the cases gets a row with the first measure, and their union gets every measure."""

    draw: Callable[[int], Cases]  # from a seed
    seeds: int
    measures: Sequence[Measure]


def _case(
    A: Any, b: Any, truth: Any, synthesis: Any = None, function: str = "recover", **options: Any
) -> Case:
    """`truth` is x or, given `synthesis`, the signal that this matrix makes of x."""
    call = Call(A if isinstance(A, Recipe) else np.asarray(A), np.asarray(b), options, function)
    truth = np.asarray(truth)
    if synthesis is None:
        return Case(call, lambda found: energies(found.x, truth), truth)
    return Case(call, lambda found: energies(found.x @ np.asarray(synthesis).T, truth))


def _as_one_problem(case: Case) -> Case:
    """For signals that share a support or a draw, and so succeed or fail together."""
    return case._replace(score=lambda found: case.score(found).sum(0, keepdims=True))


def grid(seed: int) -> Cases:
    for setting in settings.NOISE_FREE:
        yield f"D = {setting.decades}", _case(*setting.problem(seed))


def exact(seed: int) -> Cases:
    """At the limit of what is recovered, where a change shows."""
    real = problems.gaussian(64, 256, 32, batch=4, seed=seed)
    yield "64 x 256, s = 32", _case(*real)
    yield "in float32", _case(*(part.float() for part in real))
    yield "complex", _case(*_signals.complex_twin(real, seed))
    yield "non-negative", _case(real.A, real.x.abs() @ real.A.T, real.x.abs(), nonnegative=True)
    large = workloads.matrix_free(2**14, seed)
    yield "DCT operator", _case(Recipe("DCT", 2**14, large.kept.numpy()), large.b, large.truth)


def table_1(seed: int) -> Cases:
    for setting in settings.TABLE_1:
        yield f"s = {setting.sparsity}, F = {setting.oversampling}", _case(*setting.problem(seed))


def table_2(seed: int) -> Cases:
    for setting in settings.TABLE_2:
        if seed % 2:
            yield "noise given", _case(*setting.problem(seed), noise=setting.noise)
        else:
            yield "noise unknown", _case(*setting.problem(seed))


def solve(seed: int) -> Cases:
    for setting in settings.TABLE_1:
        yield "Table 1", _case(*setting.problem(seed), function="solve", lam=setting.lam)
    for setting in settings.TABLE_2:
        yield "Table 2", _case(*setting.problem(seed), function="solve", lam=setting.noise)


def solve_exact(seed: int) -> Cases:
    for setting in settings.NOISE_FREE:
        yield "grid", _case(*setting.problem(seed), function="solve", lam=setting.lam)


def batches(seed: int) -> Cases:
    known = workloads.inexact_workloads(quick=False)
    for key in ("noisy", "noisy-small-batch", "noisy-batch"):
        yield known[key].label, _case(*known[key].make(seed)[:3])


def patches(seed: int) -> Cases:
    for photograph in _pictures.PHOTOGRAPHS:
        A, b, clean = _signals.patches(photograph, 500, seed)
        yield "noise 20 in 255", _case(A, b, clean, A)


def tones(seed: int) -> Cases:
    for at, (span, noise) in enumerate(product((64, 256), (0.0, 0.05, 0.3))):
        A, b, waves, clean = _signals.tones(span, noise, 6 * seed + at)
        yield f"noise {noise}", _case(A, b, clean, waves)


def compressible(seed: int) -> Cases:
    for (name, matrix), law in product(_signals.MATRICES.items(), _signals.DECAYS_AND_NOISES):
        yield name, _case(*_signals.power_law(matrix(seed).double(), *law, seed))


def mismatch(seed: int) -> Cases:
    for kind in _mismatches.MISMATCHES:
        for instrument in _mismatches.instruments_for(kind):
            yield kind, _beside_the_lasso(_mismatches.instance(kind, instrument, seed), seed)


def right_model(seed: int) -> Cases:
    for kind, instrument in product(_mismatches.SIGNALS, _mismatches.INSTRUMENTS):
        yield kind, _beside_the_lasso(_mismatches.well_specified(kind, instrument, seed), seed)


def _beside_the_lasso(instance: _mismatches.Instance, seed: int) -> Case:
    """Scored by the error over the lasso's. The noise is given on every other seed."""
    A, b, x, noise = instance
    reference = norm(lasso(A, b, _mismatches.LASSO_LAM * abs(b @ A.conj()).max()) - x)
    call = Call(A, b, {"noise": noise} if seed % 2 else {})
    return Case(call, lambda found: norm([found.x - x], axis=1) / reference, x)


def options(seed: int) -> Cases:
    for name, workload in (measurements.ROWS | measurements.GROUPS).items():
        trial = workload(np.random.default_rng([seed, *name.encode()]))
        ours = trial.methods["recover"]
        yield name, _as_one_problem(_case(*ours.args, trial.x, **ours.keywords))


def arrival(seed: int) -> Cases:
    directions = np.linspace(-89, 89, 179)
    A = _arrivals.steering(directions)

    def score(angles: NDArray, found: Answer) -> NDArray:
        return np.array([not _arrivals.is_resolved(np.square(abs(found.x)).mean(0), directions, angles)])

    for scene in measurements.SCENES.values():
        angles, b = scene.draw(seed)
        yield "five scenes", Case(Call(A, b, {"joint": True}), partial(score, angles))


def max_nonzeros(seed: int) -> Cases:
    """Scored by the fit to b."""
    for name, workload, k, is_batched in terms.WORKLOADS:
        A, b = workload(16 if is_batched else 1, seed)
        A = A / A.norm(dim=0)
        yield name, _as_one_problem(_case(A, b, b, A, max_nonzeros=k))


def images(seed: int, size: int = 128) -> Cases:
    for name, workload in (_pictures.WORKLOADS | _pictures.FURTHER_WORKLOADS).items():
        for at, photograph in enumerate(_pictures.PHOTOGRAPHS):
            x = _pictures.photograph(photograph, size)
            yield name, _case(*workload.pose(x, 3 * seed + at), x, shape=(size, size), real=True)


def phantom(seed: int, size: int = 64) -> Cases:
    """Nothing here is random."""
    x = _pictures.phantom(size)
    for lines, high in product(range(3, 9), (None, 1)):
        A = Recipe("FFT", (size, size), _pictures.radial_mask(size, lines))
        yield (
            "3 to 8 radial lines",
            _case(A, A.build()(x), x, shape=(size, size), real=True, bounds=(0, high)),
        )


def recording(seed: int) -> Cases:
    x = pywt.data.ecg().astype(float)
    synthesis = np.hstack(pywt.wavedec(np.eye(len(x)), "db4", "periodization", 5))
    for m in (128, 256, 384):
        A = problems.gaussian_matrix(m, len(x), seed=seed).numpy()
        yield "ECG, given `shape`", _case(A, A @ x, x, shape=len(x))
        yield "ECG, in a db4 basis", _case(A @ synthesis, A @ x, x @ synthesis)


_OVER_THE_LASSO = (
    in_db("error over the lasso's", lambda ratios: 20 * np.log10(ratios).mean(), higher_is_better=False),
    count(
        f"calls above {_mismatches.ALLOWED}x the lasso's error", lambda ratios: ratios > _mismatches.ALLOWED
    ),
    count("calls above 3x the lasso's error", lambda ratios: ratios > 3),
)

SYNTHETIC = {
    "grid": Suite(grid, 40, [RECOVERED]),
    "exact": Suite(exact, 12, [RECOVERED]),
    "table-1": Suite(table_1, 20, [MEAN_SNR]),
    "table-2": Suite(table_2, 16, [MEAN_SNR]),
    "solve": Suite(solve, 40, [MEAN_SNR]),
    "solve-exact": Suite(solve_exact, 20, [RECOVERED]),
    "batches": Suite(batches, 10, [MEAN_SNR]),
    "patches": Suite(patches, 2, [TOTAL_SNR]),
    "tones": Suite(tones, 8, [MEAN_SNR]),
    "compressible": Suite(compressible, 15, [MEAN_SNR]),
    "mismatch": Suite(mismatch, 8, _OVER_THE_LASSO),
    "right-model": Suite(right_model, 8, _OVER_THE_LASSO),
    "options": Suite(options, 40, [MEAN_SNR]),
    "arrival": Suite(arrival, 20, [count("not resolved")]),
    "max-nonzeros": Suite(max_nonzeros, 30, [MEAN_SNR]),
    "images": Suite(images, 4, [MEAN_SNR]),
    "phantom": Suite(phantom, 1, [RECOVERED]),
    "recording": Suite(recording, 5, [MEAN_SNR]),
}


def real(folder: Path) -> dict[str, Suite]:
    def draw(job: Job, seed: int) -> Cases:
        return (("all", case) for case, _ in job.trials(folder, seed))

    return {name: Suite(partial(draw, job), job.draws, [job.measure]) for name, job in JOBS.items()}
