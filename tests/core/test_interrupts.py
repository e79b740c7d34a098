"""Signals reach a running kernel."""

import signal
import sys
import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
import torch

import torchl1l2 as tl
from torchl1l2.engines.numba import _runtime

CALLS = {
    "solve": lambda A, b: tl.solve(A, b, 0.01, engine="numba"),
    "complex solve": lambda A, b: tl.solve(A, 1j * b, 0.01, engine="numba"),
    "recover": lambda A, b: tl.recover(A, b, engine="numba"),
}


@pytest.mark.parametrize(
    ("call", "name"),
    [("solve", "solve_batch"), ("complex solve", "solve_batch"), ("recover", "fit_")],
)
def test_a_kernel_gives_up_inside_a_problem(call, name, monkeypatch):
    run_threaded = _runtime.run_threaded

    def cancelled(kernel, count, workspace, *arguments, idle=None):
        if not kernel.__name__.startswith(name):
            return run_threaded(kernel, count, workspace, *arguments)
        watch = np.zeros(2, np.int64)
        watch[_runtime.WORK_DONE], watch[_runtime.CANCELLED] = 2**60, True
        return kernel(0, 1, *workspace(watch), *arguments)

    monkeypatch.setattr(_runtime, "run_threaded", cancelled)
    A, b, _ = tl.problems.gaussian(40, 80, 12, noise=0.1)
    with pytest.raises(CancelledError):
        CALLS[call](A, b)


@pytest.mark.skipif(sys.platform == "win32", reason="needs an interval timer")
@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_ends_an_endless_solve(threads, monkeypatch):
    A, b, _ = tl.problems.gaussian(40, 80, 5, batch=threads, noise=0.1)
    expected, running = tl.solve(A, b, 0.01, engine="numba").x, threading.active_count()
    monkeypatch.setattr("torch.get_num_threads", lambda: threads)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.1)
        with pytest.raises(KeyboardInterrupt) as stop:
            tl.solve(A, b, 0.01, tol=0, max_iter=10**12, engine="numba")
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert "run_threaded" in [entry.name for entry in stop.traceback]
    assert threading.active_count() == running
    assert torch.equal(tl.solve(A, b, 0.01, engine="numba").x, expected)


def test_an_error_in_another_thread_stops_the_callers_kernel(monkeypatch):
    def kernel(first, last, watch):
        if threading.current_thread() is not caller:
            raise MemoryError
        if first < last:
            while not watch[_runtime.CANCELLED]:
                pass
            raise CancelledError

    caller = threading.current_thread()
    monkeypatch.setattr("torch.get_num_threads", lambda: 2)
    with pytest.raises(MemoryError):
        _runtime.run_threaded(kernel, 2, lambda watch: (watch,))
