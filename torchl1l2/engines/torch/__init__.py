"""The engine in plain tensor operations, for any device and any operator."""

from ._clusters import best_subset
from ._fit import fit_with_torch
from ._pivots import at_point, whitened_step
from ._pursuit import pursue_terms
from ._solve import nonzero_start, solve_with_torch
from ._span import clearance_and_spare, distances
from ._thresholding import fit_if_exact
from ._working_set import fit_by_working_set

__all__ = [
    "at_point",
    "best_subset",
    "clearance_and_spare",
    "distances",
    "fit_by_working_set",
    "fit_if_exact",
    "fit_with_torch",
    "nonzero_start",
    "pursue_terms",
    "solve_with_torch",
    "whitened_step",
]
