"""The engine in plain tensor operations, for any device and any operator."""

from ._solve import nonzero_start, solve_with_torch

__all__ = ["nonzero_start", "solve_with_torch"]
