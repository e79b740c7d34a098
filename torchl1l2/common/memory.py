"""Telling a failed allocation from other errors, without importing torch."""

import errno
import re

# Most of torch's allocators raise a plain RuntimeError, as does a data loader for its workers' errors.
_FAILED_ALLOCATION = re.compile(
    "out of memory"  # CUDA, MPS
    "|DefaultCPUAllocator|bad_alloc|bad allocation|Cannot allocate memory"
    "|Invalid buffer size"  # MPS, for one tensor that is too large
    "|_ALLOC_FAILED"  # cuBLAS, cuFFT, cuSOLVER
    "|Storage size calculation overflowed"
    "|MemoryError"
)


def memory_failure(error: BaseException) -> str | None:
    """One line about the failed allocation that is, or that caused, this error. None if there was none."""
    text = str(error).strip()
    if (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, RuntimeError) and _FAILED_ALLOCATION.search(text))
        or (isinstance(error, ValueError) and text.startswith("array is too big"))  # NumPy
    ):
        size = re.search(r"allocate:? (\d[\d.]* \w+)", text)
        return f"out of memory, on asking for {size[1]}" if size else "out of memory"
    return None if error.__cause__ is None else memory_failure(error.__cause__)
