"""The methods that torchl1l2 is compared with.

Each takes one real float64 problem as NumPy arrays, `A` of shape `(m, n)` and `b` of `(m,)`, and returns `x`
of `(n,)`. The slow ones take a `TimeCap` and return their latest iterate when it runs out.
"""

from ._common import TimeCap
from .admm import a2, l1l2_box, lasso_admm
from .libraries import omp, spgl1
from .linear_programs import a1, basis_pursuit, bisection
from .moving_balls import feasible_start, mba
from .oracles import oracle, oracle_squared_error
from .thresholding import half_thresholding, l1_minus_l2

__all__ = [
    "TimeCap",
    "a1",
    "a2",
    "basis_pursuit",
    "bisection",
    "feasible_start",
    "half_thresholding",
    "l1_minus_l2",
    "l1l2_box",
    "lasso_admm",
    "mba",
    "omp",
    "oracle",
    "oracle_squared_error",
    "spgl1",
]
