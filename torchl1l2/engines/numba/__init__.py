"""The engine of compiled kernels, for matrices on the CPU. Numba itself is imported on first use."""

from ._solve import solve_with_numba

__all__ = ["solve_with_numba"]
