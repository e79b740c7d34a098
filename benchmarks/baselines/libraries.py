"""Solvers from other packages, behind the same signature as the rest."""

import warnings

import numpy as np
from sklearn.linear_model import orthogonal_mp

from ._common import Array, as_problem, norm
from ._spgl1 import spg_bpdn


def spgl1(A: Array, b: Array, eps: float = 0.0, **options: float) -> Array:
    """Minimise `||x||_1` subject to `||Ax - b|| <= eps`. `options` go to the spgl1 package."""
    A, b = as_problem(A, b)
    return spg_bpdn(A, b, eps, **options)[0]


def omp(A: Array, b: Array, *, eps: float | None = None, sparsity: int | None = None) -> Array:
    """scikit-learn's orthogonal matching pursuit, on columns scaled to unit length.

    It stops at `sparsity` columns, or at `||Ax - b|| <= eps`. With neither, the data is taken to be exact.
    """
    A, b = as_problem(A, b)
    if eps is not None and sparsity is not None:
        raise ValueError(f"give at most one of eps and sparsity, got eps={eps} and sparsity={sparsity}")
    size = norm(b)
    if size <= (eps or 0.0):
        return np.zeros(A.shape[1])
    lengths = _column_lengths(A)
    # scikit-learn gives up once correlations fall below about 1e-8 whatever the scale, so b goes in large.
    scale = 1e4 / size
    tol = None if sparsity is not None else (scale * max(eps or 0.0, 1e-10 * size)) ** 2
    with warnings.catch_warnings():
        # Running out of independent columns is an ordinary way for OMP to end.
        warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely", RuntimeWarning)
        x = orthogonal_mp(A / lengths, scale * b, n_nonzero_coefs=sparsity, tol=tol, precompute=False)
    return x / (scale * lengths)


def _column_lengths(A: Array) -> Array:
    lengths = np.linalg.norm(A, axis=0)
    return np.where(lengths > 0, lengths, 1.0)
