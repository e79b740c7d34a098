"""Lets a running kernel be stopped, by Ctrl-C or by a failure in another thread."""

from concurrent.futures import CancelledError
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ._runtime import CANCELLED, WORK_DONE, Array, helper

# Multiply-adds: some tens of milliseconds, as getting the GIL from a busy Python thread takes five.
_WORK_BETWEEN_LOOKS = 2**26
_LEAST_WORK = 256  # what a step costs however short its vectors are


# Leave the kernel with a CancelledError, or with whatever a signal's handler raises. Python only notes a
# signal, and runs its handler when asked. A `raise` statement would need the rewrites that kernels turn off.
@intrinsic
def _stop_if_asked(typing_context: Any, cancelled: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, arguments[0])):
            context.call_conv.return_user_exc(builder, CancelledError, ())
        python, returns_int = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        gil = python.gil_ensure()
        failed = builder.call(
            cgutils.get_or_insert_function(builder.module, returns_int, "PyErr_CheckSignals"), []
        )
        python.gil_release(gil)
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, failed)):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.none(cancelled), generate


# Count about `work` multiply-adds, and now and then raise if the kernel should stop. Every loop that can cost
# more than a few passes over A calls this.
@helper
def poll(watch: Array, work: int) -> None:
    watch[WORK_DONE] += work + _LEAST_WORK
    if watch[WORK_DONE] > _WORK_BETWEEN_LOOKS:
        watch[WORK_DONE] = 0
        _stop_if_asked(watch[CANCELLED])  # type: ignore[call-arg]
