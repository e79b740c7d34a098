"""The engine of compiled kernels, for matrices on the CPU. Numba itself is imported on first use."""

from ._band_fit import fit_with_band, search_band
from ._band_pivots import solve_with_band
from ._fit import fit_with_numba, ridge_with_numba, settle_with_numba
from ._plan import scale_with_numba
from ._published import published_with_numba
from ._sampling import sample_supports
from ._solve import solve_with_numba
from ._terms import terms_with_numba

__all__ = [
    "fit_with_band",
    "fit_with_numba",
    "published_with_numba",
    "ridge_with_numba",
    "sample_supports",
    "scale_with_numba",
    "search_band",
    "settle_with_numba",
    "solve_with_band",
    "solve_with_numba",
    "terms_with_numba",
]
