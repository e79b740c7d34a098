"""Speed and memory at other sizes and thread counts, and beside a differentiable peer."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from statistics import median

import torchl1l2 as tl

from .._measuring import on_threads
from .measure import Bench, peak_memory
from .runs import Cell, Sheet, number, ratio, seconds
from .workloads import matrix_free

Row = list[Cell]

_FIRST_CALLS = """
import time, torchl1l2 as tl
start = time.perf_counter()
A, b, _ = tl.problems.gaussian(20, 40, 3)
for call in (lambda: tl.recover(A, b), lambda: tl.solve(A, b, 0.1)):
    call()
    print(time.perf_counter() - start)
    start = time.perf_counter()
"""


def layer(bench: Bench) -> Sheet:
    """Forward and backward on a batch of 64, 100 x 256."""
    A, b, x = tl.problems.gaussian(100, 256, 12, noise=0.01, batch=4 if bench.quick else 64, seed=bench.seed)
    lam = 0.02
    layers = {
        f'L1L2Layer, engine="{engine}"': (tl.L1L2Layer(A, lam, engine=engine).to(bench.device), bench.device)
        for engine in ("auto", "torch")
    }
    if find_spec("cvxpylayers"):
        import cvxpy
        from cvxpylayers.torch import CvxpyLayer

        signal, data = cvxpy.Variable(A.shape[1]), cvxpy.Parameter(A.shape[0])
        cost = cvxpy.sum_squares(A.numpy() @ signal - data) / 2 + lam * cvxpy.norm1(signal)
        lasso = CvxpyLayer(cvxpy.Problem(cvxpy.Minimize(cost)), [data], [signal])
        layers["cvxpylayers lasso"] = (lambda b: lasso(b)[0], b.device)
    times = {}
    for name, (module, device) in layers.items():
        runs = []
        for _ in range(2 if bench.quick or name.startswith("cvx") else 10):
            forward, found = bench.timed(partial(module, b.detach().to(device).requires_grad_()))
            runs.append((forward, bench.timed((found - x.to(device)).square().sum().backward)[0]))
        times[name] = [median(column) for column in zip(*runs[1:], strict=True)]
    first = sum(next(iter(times.values())))
    rows = [[name, *map(seconds, pair), ratio(sum(pair) / first)] for name, pair in times.items()]
    return Sheet(["layer", "forward", "backward", "total, relative"], rows)


def scaling(bench: Bench) -> Sheet:
    parts = (_threads, _matrix_free, _memory, _compilation)
    return Sheet(
        ["measurement", "result"],
        [row for part in parts[: 3 if bench.quick else None] for row in part(bench)],
    )


def _on_threads(bench: Bench, call: Callable[[], object], threads: int) -> float:
    with on_threads(threads):
        return bench.seconds(call, 1)


def _threads(bench: Bench) -> Iterator[Row]:
    A, b, _ = tl.problems.gaussian(250, 500, 50, batch=4 if bench.quick else 1024, seed=bench.seed)
    for name, call in [("recover", partial(tl.recover, A, b)), ("solve", partial(tl.solve, A, b, 0.01))]:
        turns = [
            [_on_threads(bench, call, threads) for threads in (1, 2)] for _ in range(1 if bench.quick else 5)
        ]
        times = [median(column) for column in zip(*turns, strict=True)]
        yield [
            f"`{name}`, 1,024 signals, 250 x 500: the gain from a second core",
            ratio(times[0] / times[1]),
        ]


def _matrix_free(bench: Bench) -> Iterator[Row]:
    for n in (1600, 2**12) if bench.quick else (102_400, 2**18, 2**22):  # the race has 2^20
        instance = matrix_free(n, bench.seed)
        call = partial(tl.recover, instance.A.to(bench.device), instance.b.to(bench.device))
        time, (megabytes, result) = bench.seconds(call), peak_memory(call)
        error = (result.x.cpu() - instance.truth).norm() / instance.truth.norm()
        yield [
            f"`recover`, subsampled DCT, n = {n:,}",
            (seconds(time), number(megabytes, "{:.0f} MB"), number(float(error), "error {:.0e}")),
        ]


def _memory(bench: Bench) -> Iterator[Row]:
    A, b, _ = (tensor.to(bench.device) for tensor in tl.problems.gaussian(100, 256, 12, batch=64, noise=0.01))

    def differentiate(iterations: int) -> None:
        data = b.clone().requires_grad_()
        tl.solve(A, data, 1e-3, method="ppga", tol=0, max_iter=iterations).x.sum().backward()

    differentiate(1)
    for iterations in (20,) if bench.quick else (100, 5000):
        megabytes = peak_memory(partial(differentiate, iterations))[0]
        yield [f"`solve` and backward, {iterations:,} iterations", number(megabytes, "{:.0f} MB")]
    for count in (100,) if bench.quick else (10_000, 100_000):
        A, b, x = (tensor.to(bench.device) for tensor in tl.problems.gaussian(40, 100, 5, batch=count))
        calls = {
            "recover": partial(tl.recover, A, b),
            "on the torch engine": partial(tl.recover, A, b, engine="torch"),
            "solve": partial(tl.solve, A, b, 0.01),
        }
        extras = tuple(
            number(max(peak_memory(call)[0] - x.nbytes / 2**20, 0), name + ": {:.0f} MB")
            for name, call in calls.items()
        )
        yield [f"{count:,} signals, 40 x 100: memory beyond the result", extras]


def _compilation(bench: Bench) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.check_output,
            [sys.executable, "-c", _FIRST_CALLS],
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
            stderr=subprocess.DEVNULL,
        )
        compiling, cached = run().split(), run().split()
    for name, *times in zip(
        ("`recover` after the import", "`solve` after that"), compiling, cached, strict=True
    ):
        yield [
            f"the first {name}: compiling, and from the cache",
            tuple(seconds(float(time)) for time in times),
        ]
