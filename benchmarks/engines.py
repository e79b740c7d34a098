"""What a second engine gains, and what a GPU is asked to do: `python -m benchmarks.engines`."""

from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any
from unittest.mock import patch

import click

import torchl1l2 as tl
from torchl1l2.recovery.priors import spikes

from ._launches import Launches
from ._measuring import timed
from ._report import duration, table, tables_command
from ._signals import complex_twin


def _checked_by(A: Any, b: Any, engine: str) -> Any:
    """The fit is Numba's either way."""
    with patch.object(spikes, "may_settle", new=lambda *_: engine == "numba"):
        return tl.recover(A, b)


def calls(seed: int) -> dict[tuple[str, str], Callable[..., Any]]:
    noisy = tl.problems.gaussian(250, 500, 25, noise=0.01, batch=32, seed=seed)
    found = {("the greedy fit", "32 noisy signals, 250 x 500"): partial(tl.recover, noisy.A, noisy.b)}
    small = tl.problems.gaussian(64, 256, 6, noise=0.02, seed=seed)
    found["the checks of a fit", "one noisy signal, 64 x 256"] = partial(_checked_by, small.A, small.b)
    real = tl.problems.dct(64, 1024, 8, oversampling=5, seed=seed)
    for name, (A, b, _) in (("DCT, 64 x 1024", real), ("the same, complex", complex_twin(real, seed))):
        found["`solve`'s default", name] = partial(tl.solve, A, b, 1e-3)
        found["the published methods", name] = partial(tl.solve, A, b, 1e-3, method="ppga-nl", max_iter=500)
    return found


def times(seeds: range) -> str:
    trials, rows = [calls(seed) for seed in seeds], []
    for key in trials[0]:
        numba, plain = (
            median(timed(partial(trial[key], engine=engine), 2)[0] for trial in trials)
            for engine in ("numba", "torch")
        )
        rows.append([*key, duration(numba), duration(plain), f"**{plain / numba:.1f}x**"])
    note = f"Median CPU times of {len(seeds)} problems, on one thread."
    return table(["algorithm", "workload", "Numba", "torch", "ratio"], rows, note)


def launches(seeds: range) -> str:
    calls = {
        "`recover`": partial(tl.recover, engine="torch"),
        "`solve`, lam = 0.01": partial(tl.solve, lam=0.01, engine="torch"),
    }
    rows = []
    for name, call in calls.items():
        counts = []
        for seed in seeds:
            A, b, _ = tl.problems.gaussian(250, 500, 50, noise=0.01, seed=seed)
            with Launches() as count:
                call(A, b)
            counts.append((count.launches, count.waits))
        rows.append(
            [name, *(f"{median(kind):,.0f} (at most {max(kind):,})" for kind in zip(*counts, strict=True))]
        )
    note = f"Medians of {len(seeds)} problems of 250 x 500 with 50 non-zeros and noise 0.01."
    return table(['`engine="torch"`', "kernel launches", "host waits"], rows, note)


@tables_command("engines", {"times": times, "launches": launches})
@click.option("--trials", type=click.IntRange(min=1), default=5, help="Problems a row.")
def main(trials: int) -> range:
    return range(trials)


if __name__ == "__main__":
    main()
