"""How every benchmark is timed: as CPU time, on one thread, with the kernels loaded."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

import torchl1l2 as tl

Result = TypeVar("Result")


@contextmanager
def on_threads(count: int = 1) -> Iterator[None]:
    """CPU time adds up over threads. Warnings are off, as a poor answer shows in its error."""
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    torch.set_num_threads(count)
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    try:
        with threadpool_limits(count), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        torch.set_num_threads(before)


def timed(call: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The least time of a few runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return min(times), result


def load_kernels() -> None:
    real = tl.problems.dct(32, 128, 12, oversampling=5, noise=0.1)
    for A, b in (real[:2], (real.A + 0j, real.b * 1j)):
        tl.recover(A, b, effort=1)
        tl.solve(A, b, 0.1)
