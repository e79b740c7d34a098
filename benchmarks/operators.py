"""`recover` with operators too large to form: `python -m benchmarks.operators`."""

import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import TypeVar

import click
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from tqdm import tqdm

import torchl1l2 as tl

from ._large_problems import CAMERAS, EXACT, PHOTOGRAPHS, Instance, photograph
from ._report import duration, output_option, publish, table

LAMS = [0.3 * 10 ** (-number / 2) for number in range(7)]
STEPS = 100  # at each lam

Result = TypeVar("Result")


def timed(call: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return call(), time.process_time() - start


def fista_path(instance: Instance) -> list[Tensor]:
    """Warm-started solutions of the lasso. Each A here has a norm of 1."""
    A, b, x, solutions = instance.A, instance.b, torch.zeros_like(instance.x), []
    for lam in LAMS:
        ahead, t = x, 1.0
        for _ in range(STEPS):
            new = torch.nn.functional.softshrink(ahead - A.adjoint(A(ahead) - b).real, lam)
            t_new = (1 + (1 + 4 * t * t) ** 0.5) / 2
            x, ahead, t = new, new + (t - 1) / t_new * (new - x), t_new
        solutions.append(x)
    return solutions


def psnr(x: Tensor, truth: Tensor) -> float:
    return float(-10 * (x - truth).square().mean().log10())


def images(seed: int, quick: bool) -> str:
    side, rows = 64 if quick else 256, []
    cases = [("half the pixels", "aero")] if quick else list(product(CAMERAS, PHOTOGRAPHS))
    for camera, name in tqdm(cases, desc="images", disable=None):
        instance = photograph(camera, name, side, seed)
        found, ours = timed(partial(tl.recover, instance.A, instance.b, real=True))
        path, theirs = timed(partial(fista_path, instance))
        scores = psnr(found.x, instance.x), max(psnr(x, instance.x) for x in path)
        cells = [*(f"{score:.2f} dB" for score in scores), duration(ours), duration(theirs)]
        rows.append([camera, f"{name}, {PHOTOGRAPHS[name]}", *cells, f"{ours / theirs:.2f}x"])
    header = ["measurements", "image, basis", "`recover`", "FISTA", "`recover`'s time", "FISTA's", "ratio"]
    note = (
        f"PSNR of {side} x {side} photographs, and CPU time on one thread. FISTA takes {STEPS} steps at each "
        f"of {len(LAMS)} lams, and the true image picks the best."
    )
    return table(header, rows, note)


def exact_cells(make: Callable[[int, int], Instance], n: int, seeds: range) -> list[str]:
    exact, errors, times = 0, [], []
    for seed in seeds:
        A, b, x, nonnegative = make(n, seed)
        found, seconds = timed(partial(tl.recover, A, b, nonnegative=nonnegative))
        exact += int(found.exact)
        errors.append(float((found.x - x).norm() / x.norm()))
        times.append(seconds)
    size = f"{A.shape[0]:,} x {A.shape[1]:,}, s = {x.count_nonzero():,}"
    return [size, f"{exact} of {len(seeds)}", f"{max(errors):.0e}", duration(median(times))]


def exact(seed: int, quick: bool) -> str:
    sizes = [(4400, 1)] if quick else [(4400, 2), (100_000, 1)]
    kinds = ["two bases", "running sum"] if quick else list(EXACT)
    rows = [
        [kind, *exact_cells(EXACT[kind], n, range(seed, seed + count))]
        for kind, (n, count) in tqdm(list(product(kinds, sizes)), desc="exact", disable=None)
    ]
    note = "Every A is a pair of functions, and `noise` is not given. CPU time on one thread."
    return table(["kind", "size", "`exact`", "worst relative error", "time"], rows, note)


PARTS = {part.__name__: part for part in (images, exact)}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--seed", default=4100, show_default=True, help="The first trial's seed.")
@click.option("--quick", is_flag=True, help="A few small problems, to see that it works.")
@output_option
def main(parts: tuple[str, ...], seed: int, quick: bool, output: Path | None) -> None:
    """Measure the named PARTS, or all of them."""
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for name in parts or PARTS:
            publish(f"operators_{name}", PARTS[name](seed, quick), output)


if __name__ == "__main__":
    main()
