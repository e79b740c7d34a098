"""Compiling kernels, and spreading a batch over threads."""

import hashlib
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from functools import cache
from importlib import resources
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.extending import intrinsic
from numpy.typing import DTypeLike, NDArray

from ._compiling import NO_REFERENCE_COUNTS, HelperCompiler, KernelCompiler

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and inf keep their meaning. Kernels
# allocate nothing, so they do without reference counting, which is slow to compile and to share between
# threads.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    **NO_REFERENCE_COUNTS,
    "no_rewrites": True,
    "no_cfunc_wrapper": True,
}
_LINE = 64  # bytes
_SLICES_PER_THREAD = 32  # problems differ in cost, so finer slices balance the load
_WAIT_SECONDS = 0.1  # at a time: on Windows, Ctrl-C does not end a wait

# The entries of a watch: the work since its thread last looked up, and whether it should give up.
WORK_DONE, CANCELLED = 0, 1
_WATCH_LENGTH = 32  # 256 bytes, so that no two threads write to one cache line

# Numba compiles a function anew for each literal argument, unless the literal is wrapped in this.
integer = cast(Callable[[int], int], np.int64)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Skipping its Python entry point saves compile time."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": HelperCompiler}
    return cast(Function, numba.njit(**options)(function))


@intrinsic
def _pick(typing_context: Any, which: Any, place: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(which, numba.types.Array):
            return arguments[1]
        first = context.make_array(which)(context, builder, arguments[0]).data
        return builder.load(builder.gep(first, [arguments[1]]))

    return numba.uint64(which, numba.int64), generate


# `which[place]`, or `place` itself if `which` is None. The result is unsigned, so no index wraps around.
pick = cast(Callable[[Array | None, int], int], _pick)


@cache
def _digest_of_sources() -> str:
    """Changes whenever any module of this package does."""
    files = sorted(resources.files(__name__.rpartition(".")[0]).iterdir(), key=lambda file: file.name)
    sources = (file.read_bytes() for file in files if file.name.endswith(".py") and file.is_file())
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]


def kernel(function: Function) -> Function:
    """Compile on first use, and cache beside the source or, if that is read-only, in the user's cache."""
    # Numba checks only the kernel's own file for changes, and unpickles the cached argument types before it
    # does. It names cache files after the function, so under this name a stale one is never opened.
    function.__qualname__ += f"_{_digest_of_sources()}"
    options: dict[str, Any] = _OPTIONS | {"pipeline_class": KernelCompiler}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither place is writable
        return cast(Function, numba.njit(**options)(function))


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Empty, and at the start of a cache line: vector loads that straddle two take twice as long."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _LINE)


def to_array(tensor: torch.Tensor) -> Array:
    """The array type that kernels are compiled for: contiguous, in double precision."""
    dtype = np.complex128 if tensor.is_complex() else np.float64
    return np.ascontiguousarray(tensor.numpy(force=True), dtype=dtype)


def to_matrices(matrix: torch.Tensor) -> Array:
    """A shared matrix, or one for each problem, as `(1 or count, m, n)`."""
    return to_array(matrix).reshape(-1, *matrix.shape[-2:])


def to_columns(count: int, *scalars: torch.Tensor | float) -> Array:
    """Numbers, or tensors with one for each problem, side by side: `(count, len(scalars))`."""
    columns = np.empty((count, len(scalars)))
    for place, scalar in enumerate(scalars):
        columns[:, place] = scalar.numpy(force=True)[:, 0] if isinstance(scalar, torch.Tensor) else scalar
    return columns


def run_threaded(
    batch_kernel: Callable[..., None],
    count: int,
    workspace: Callable[[Array], tuple[Any, ...]],
    *arguments: Any,
    idle: list[Any] | None = None,
) -> None:
    """Call `batch_kernel(first, last, *workspace(watch), *arguments)` on slices that cover `range(count)`.

    Each thread has a watch for the kernel to `poll`, so that an error or Ctrl-C in one stops them all.

    Numba's own thread layer can clash with torch's OpenMP and with forked workers; a pool that lives for
    one call cannot. A lone thread takes its workspace from `idle`, if it finds one, and leaves it there.
    """
    threads = max(1, min(torch.get_num_threads(), count))
    if threads == 1:
        idle = [] if idle is None else idle
        try:
            own_scratch = idle.pop()
        except IndexError:  # another caller's thread may have it
            own_scratch = workspace(np.zeros(_WATCH_LENGTH, np.int64))
        batch_kernel(0, count, *own_scratch, *arguments)
        return idle.append(own_scratch)
    watches = np.zeros((threads, _WATCH_LENGTH), np.int64)
    own_scratch = workspace(watches[0])
    size = max(1, count // (threads * _SLICES_PER_THREAD))
    firsts = deque(range(0, count, size))

    def work(watch: Array, scratch: tuple[Any, ...] | None = None) -> None:
        try:
            scratch = workspace(watch) if scratch is None else scratch
            while not watch[CANCELLED]:
                try:
                    first = firsts.popleft()
                except IndexError:  # testing for an empty queue first would race with the other threads
                    return
                batch_kernel(first, min(first + size, count), *scratch, *arguments)
        except CancelledError:
            pass  # the thread that failed raises its own error
        except BaseException:
            watches[:, CANCELLED] = True
            raise

    batch_kernel(0, 0, *own_scratch, *arguments)  # compiles it here, as Ctrl-C reaches no other thread
    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            helpers = [pool.submit(work, watch) for watch in watches[1:]]
            work(watches[0], own_scratch)
            while wait(helpers, _WAIT_SECONDS).not_done:
                pass
        finally:
            watches[:, CANCELLED] = True
    for future in helpers:
        future.result()
