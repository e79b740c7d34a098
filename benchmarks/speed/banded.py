"""Long banded problems beside two lassos, and how a calcium trace's time and memory grow with its length."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.sparse
from scipy.signal import lfilter
from sklearn.linear_model import Lasso

import torchl1l2 as tl

from .measure import Bench, peak_memory
from .runs import Cell, Sheet, number, ratio, seconds

_WIDTH, _DENSITY, _NOISE = 40, 0.01, 0.02
_LAG = (np.arange(_WIDTH) - _WIDTH // 2) / 4
_COLUMNS = {
    "random": lambda random, n: random.normal(size=(_WIDTH, n)),
    "decay": lambda random, n: 0.9 ** np.arange(_WIDTH)[:, None] * np.ones(n),
    "Ricker": lambda random, n: ((1 - _LAG**2) * np.exp(-(_LAG**2) / 2))[:, None] * np.ones(n),
}


def banded(bench: Bench) -> Sheet:
    sizes = (3000,) if bench.quick else (3000, 100_000)
    rows = [row for n in sizes for kind in _COLUMNS for row in _rows(bench, kind, n)]
    note = (
        f"A is sparse, with {_WIDTH} diagonals and unit columns; {_DENSITY:.0%} of x is not 0, and the "
        f"noise is {_NOISE}. Every lam is 3 times that."
    )
    return Sheet(["columns", "solver", "time", "relative error", "time over ours"], rows, note)


def _rows(bench: Bench, kind: str, n: int) -> Iterator[list[Cell]]:
    random = np.random.default_rng(bench.seed)
    values = _COLUMNS[kind](random, n)
    A = scipy.sparse.dia_array(
        (values / np.linalg.norm(values, axis=0), -np.arange(_WIDTH)), (n + _WIDTH, n)
    ).tocsc()
    x = random.normal(size=n) * (random.random(n) < _DENSITY)
    b, lam = random.normal(A @ x, _NOISE), 3 * _NOISE
    calls = {
        "**`recover`**": lambda: tl.recover(A, b).x,
        "scikit-learn's lasso": lambda: Lasso(lam / len(b), fit_intercept=False).fit(A, b).coef_,
        "**`solve`**, `damping=0`": lambda: tl.solve(A, b, lam, damping=0).x,
        "`solve`": lambda: tl.solve(A, b, lam).x,
    }
    if find_spec("celer"):
        import celer

        calls["celer"] = lambda: celer.Lasso(lam / len(b), fit_intercept=False, tol=1e-6).fit(A, b).coef_
    ours = 0.0
    for place, (name, call) in enumerate(calls.items()):
        error, time = np.linalg.norm(np.asarray(call()) - x) / np.linalg.norm(x), bench.timed(call)[0]
        ours, is_ours = (time, True) if name.startswith("**") else (ours, False)
        label = "" if place else f"{n:,}, {kind}"
        yield [label, name, seconds(time), number(error, "{:.3f}"), "" if is_ours else ratio(time / ours)]


def traces(bench: Bench) -> Sheet:
    rows: list[list[Cell]] = []
    for n in (3000,) if bench.quick else (10_000, 100_000, 1_000_000):
        random = np.random.default_rng(bench.seed)
        x = random.poisson(0.01, n) * random.uniform(0.5, 1.5, n)
        b = random.normal(lfilter([1], [1, -0.96], x) + 0.3, 0.2)
        A = tl.operators.Convolution(n, np.pad(0.96 ** np.arange(201), (200, 0)))
        call = partial(tl.recover, A, b, nonnegative=True, intercept=True)
        if not rows:
            call()
        megabytes, (time, found) = peak_memory(partial(bench.timed, call))
        correlation = number(np.corrcoef(found.x, x)[0, 1], "{:.3f}")
        rows.append([f"{n:,}", seconds(time), number(megabytes, "{:.0f} MB"), correlation])
    note = (
        "`recover` with `nonnegative` and `intercept`, on simulated traces with a spike in 1% of the frames."
    )
    return Sheet(["frames", "time", "memory", "correlation with the spikes"], rows, note)
