"""Clocks and memory gauges."""

import ctypes
import gc
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from statistics import median
from typing import Any, NamedTuple

import torch


class Score(NamedTuple):
    seconds: float
    quality: float  # as `Instance.score` gives it
    typical: float = 0.0  # the median of the seconds


class Bench(NamedTuple):
    """How to run: on which device, and whether at toy sizes that only show that the code works."""

    device: torch.device
    quick: bool
    seed: int

    def timed(self, call: Callable[[], Any]) -> tuple[float, Any]:
        start = time.perf_counter()
        result = call()
        if self.device.type != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter() - start, result

    def seconds(self, call: Callable[[], Any], repeats: int = 3) -> float:
        """The median of a few warm runs."""
        call()
        return median(self.timed(call)[0] for _ in range(1 if self.quick else repeats))

    def settle(self) -> None:
        """Let the last solver's BLAS threads stop spinning, so that they do not slow the next."""
        time.sleep(0.3 if torch.get_num_threads() > 1 else 0)


def peak_memory(call: Callable[[], Any]) -> tuple[float, Any]:
    """How far the process's resident memory rose during the call, in MB, sampled every 2 ms."""
    import psutil  # `make gpu` uses the clocks without it

    gc.collect()
    with suppress(OSError, AttributeError):  # glibc keeps freed memory, whose reuse would go unseen
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = call()
        samples.append(process.memory_info().rss)
    finally:
        done.set()
        watcher.join()
    return (max(samples) - samples[0]) / 2**20, result
