"""What each algorithm gains by its second form: `python -m benchmarks.engines`."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import click
import torch

import torchl1l2 as tl
from torchl1l2.recovery.priors import spikes

from ._report import duration, output_option, publish, table
from ._signals import complex_twin
from .noisy import timed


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


def engines(seeds: range) -> str:
    trials, rows = [calls(seed) for seed in seeds], []
    for key in trials[0]:
        numba, plain = (
            median(timed(partial(trial[key], engine=engine), 2)[0] for trial in trials)
            for engine in ("numba", "torch")
        )
        rows.append([*key, duration(numba), duration(plain), f"**{plain / numba:.1f}x**"])
    note = f"Median CPU times of {len(seeds)} problems, on one thread."
    return table(["algorithm", "workload", "Numba", "torch", "ratio"], rows, note)


@click.command()
@click.option("--quick", is_flag=True, help="One problem a row, to see that it works.")
@output_option
def main(quick: bool, output: Path | None) -> None:
    """Time both engines. Run nothing else meanwhile."""
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tl.ConvergenceWarning)  # 500 steps need not converge
        publish("engines", engines(range(1 if quick else 5)), output)


if __name__ == "__main__":
    main()
