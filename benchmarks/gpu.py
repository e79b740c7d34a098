"""The race on a GPU, beside a batched OMP on it and our own time on the CPU: `make gpu`."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import click
import torch
from torch import Tensor

import torchl1l2 as tl

from ._measures import nmse
from ._report import duration, output_option, publish, table
from .speed.measure import Bench

_LONG = 2.0  # seconds. Such a call is not repeated, and is not tried on a batch ten times the size.
_OMP = "orthogonal_matching_pursuit_gpu"
_CPU = torch.device("cpu")


class Timing(NamedTuple):
    seconds: float
    x: Tensor


def timing(bench: Bench, call: Callable[[], Tensor]) -> Timing:
    """The first call warms up."""
    call()
    seconds, x = bench.timed(call)
    return Timing(seconds if seconds > _LONG else bench.seconds(call), x.detach().cpu())


def _recover(A: Tensor, b: Tensor, sparsity: int) -> Tensor:
    return tl.recover(A, b).x


def _omp(A: Tensor, b: Tensor, sparsity: int) -> Tensor:
    """Told the sparsity, which is its fastest way: a tolerance makes it loop over the signals in Python."""
    from orthogonal_matching_pursuit_gpu import run_omp

    return run_omp(A, b, sparsity, normalize=False, fit_intercept=False)


def _batch_rows(bench: Bench, noise: float) -> Iterator[list[str]]:
    solvers = [(_recover, bench), (_recover, bench._replace(device=_CPU)), (_omp, bench)]
    is_running, sparsity = [True, True, find_spec(_OMP) is not None], 6
    for count in (10**power for power in range(2 if bench.quick else 6)):
        problem = tl.problems.gaussian(64, 256, sparsity, noise=noise, batch=count, seed=bench.seed)
        A, b, x = (tensor.float() for tensor in problem)
        found: list[Timing | None] = []
        for place, (solver, where) in enumerate(solvers):
            call = partial(solver, A.to(where.device), b.to(where.device), sparsity)
            found.append(timing(where, call) if is_running[place] else None)
            is_running[place] = found[-1] is not None and found[-1].seconds < _LONG
        ours = found[0]
        leads = [f"{other.seconds / ours.seconds:.2g}x" if ours and other else "" for other in found[1:]]
        cells = [
            f"{duration(each.seconds)}, {nmse(each.x, x):.1f} dB" if each else "not run" for each in found
        ]
        yield [f"{noise:g}", f"{count:,}", *cells, *leads]


def batches(bench: Bench) -> str:
    if find_spec(_OMP) is None:
        click.echo(f"Skipped the peer: it needs {_OMP.replace('_', '-')}.")
    rows = [row for noise in (0.02, 0.0) for row in _batch_rows(bench, noise)]
    header = ["noise", "signals", "`recover`", "on the CPU", "OMP", "lead over the CPU", "lead over OMP"]
    return table(
        header, rows, "64 x 256 with 6 non-zeros, in float32: time and NMSE. Only OMP is told the 6."
    )


def _photograph(bench: Bench) -> tuple[Callable[[], Tensor], Tensor]:
    """From a quarter of its Fourier samples, drawn more densely at low frequencies."""
    from matplotlib import cbook, image

    size = 32 if bench.quick else 256
    photo = torch.tensor(image.imread(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    x = torch.nn.functional.adaptive_avg_pool2d(photo[None, :512].float().mean(-1) / 255, size).flatten()
    frequency = torch.fft.fftfreq(size, 1 / size)
    odds = (1 + frequency.square() + frequency.square()[:, None]).reciprocal().flatten()
    kept = odds.multinomial(size**2 // 4, generator=torch.Generator().manual_seed(bench.seed))
    A = tl.operators.FFT((size, size), kept.to(bench.device))
    b = A(x.to(bench.device))
    return lambda: tl.recover(A, b, shape=(size, size), real=True).x, x


def _sparse_batch(bench: Bench, count: int) -> list[Tensor]:
    problem = tl.problems.gaussian(
        100, 256, 12, noise=0.01, batch=4 if bench.quick else count, seed=bench.seed
    )
    return [tensor.float().to(bench.device) for tensor in problem]


def _layer(bench: Bench, backward: bool) -> tuple[Callable[[], Tensor], Tensor]:
    A, b, x = _sparse_batch(bench, 1024)
    layer = tl.L1L2Layer(A, 0.02, learn_lam=True, learn_A=True)

    def call() -> Tensor:
        found = layer(b)
        if backward:
            (found - x).square().sum().backward()
        return found

    return call, x.cpu()


def _training_step(bench: Bench) -> tuple[Callable[[], Tensor], Tensor]:
    A, b, x = _sparse_batch(bench, 256)
    network = tl.LearnedPPGA(A, 2 if bench.quick else 16)
    optimizer = torch.optim.Adam(network.parameters())

    def call() -> Tensor:
        optimizer.zero_grad()
        found = network(b)
        (found - x).square().sum(-1).log().mean().backward()
        optimizer.step()
        return found

    return call, x.cpu()


_TASKS = {
    "a photograph, 256 x 256, from 25% of its Fourier samples": _photograph,
    "`L1L2Layer`, 1,024 signals, 100 x 256: forward": partial(_layer, backward=False),
    "the same: forward and backward": partial(_layer, backward=True),
    "a training step of `LearnedPPGA`, 16 layers, 256 signals": _training_step,
}


def tasks(bench: Bench) -> str:
    rows = []
    for name, pose in _TASKS.items():
        cells, seconds = [], []
        try:
            for where in bench, bench._replace(device=_CPU):
                call, x = pose(where)
                found = timing(where, call)
                cells.append(f"{duration(found.seconds)}, {nmse(found.x, x):.1f} dB")
                seconds.append(found.seconds)
        except ModuleNotFoundError as error:
            click.echo(f"Skipped {name}: it needs {error.name}.")
            continue
        rows.append([name, *cells, f"{seconds[1] / seconds[0]:.2g}x"])
    return table(["task", "time and NMSE", "on the CPU", "lead over the CPU"], rows, "In float32.")


@click.command(context_settings={"show_default": True})
@click.option("--device", default="cuda", help="With cpu, toy sizes show that it runs.")
@click.option("--seed", default=12000)
@output_option
def main(device: str, seed: int, output: Path | None) -> None:
    """Run nothing else meanwhile."""
    bench = Bench(torch.device(device), quick=device == "cpu", seed=seed)
    name = torch.cuda.get_device_name(bench.device) if bench.device.type == "cuda" else device
    setting = f"{name}, torch {torch.__version__}, {torch.get_num_threads()} CPU threads"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tl.ConvergenceWarning)  # such answers count like any other
        for part in tasks, batches:
            note = f"{setting}{'. Toy sizes, not those named' * bench.quick}."
            publish(f"gpu_{part.__name__}", f"{part(bench).rstrip()} {note}\n", output)


if __name__ == "__main__":
    main()
