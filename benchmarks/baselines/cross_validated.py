"""Lassos for offsets, weights, outliers and shared supports, with lam chosen by five-fold cross-validation.

A's columns should be of about unit length. Every path is warm-started, from the largest useful lam down.
"""

from collections.abc import Callable

import highspy
import numpy as np
from sklearn.linear_model import LassoCV, MultiTaskLassoCV
from sklearn.model_selection import KFold

from ._common import Array

LassoPath = Callable[[Array, Array, Array], Array]  # from A, b and the lams to one x a row

_FOLDS = 5
_PRIMAL_SIMPLEX = 4


def weighted_lasso_cv(
    A: Array, b: Array, weights: Array | None = None, *, intercept: bool = False, positive: bool = False
) -> Array:
    """scikit-learn's `LassoCV` on its default grid. `weights` multiply the residual, and may be 0."""
    weights = np.ones(len(b)) if weights is None else weights
    rows = weights > 0
    squares = weights[rows] ** 2 if np.ptp(weights[rows]) else None
    model = LassoCV(cv=_FOLDS, fit_intercept=intercept, positive=positive)
    return model.fit(A[rows], b[rows], sample_weight=squares).coef_


def multi_task_lasso_cv(A: Array, b: Array) -> Array:
    """scikit-learn's `MultiTaskLassoCV`, from `(channels, m)` to `(channels, n)`."""
    return MultiTaskLassoCV(cv=_FOLDS, fit_intercept=False, alphas=30).fit(A, b.T).coef_


def group_lasso_cv(A: Array, b: Array, size: int) -> Array:
    """For consecutive groups of `size`. celer's own `GroupLassoCV` does not run on scikit-learn 1.9."""
    largest = np.linalg.norm((b @ A).reshape(-1, size), axis=1).max() / len(b)
    lams = largest * np.geomspace(1, 1e-3, 20)
    return cross_validate(lambda A, b, lams: group_lasso_path(A, b, lams, size), A, b, lams, np.square)


def huber_lasso_cv(A: Array, b: Array, noise: float) -> Array:
    """With the usual threshold of 1.345 times the noise, and scored by absolute error."""
    delta = 1.345 * noise
    # Smaller lams gain no accuracy, and with outliers they take ten times as long.
    lams = abs(b.clip(-delta, delta) @ A).max() / len(b) * np.geomspace(1, 0.1, 10)
    return cross_validate(lambda A, b, lams: huber_lasso_path(A, b, lams, delta), A, b, lams, np.abs)


def lad_lasso_cv(A: Array, b: Array) -> Array:
    """The least-absolute-deviation lasso, scored by absolute error."""
    lams = abs(np.sign(b) @ A).max() / len(b) * np.geomspace(1, 0.1, 10)
    return cross_validate(lad_lasso_path, A, b, lams, np.abs)


def cross_validate(path: LassoPath, A: Array, b: Array, lams: Array, loss: Callable[[Array], Array]) -> Array:
    """The fit to all rows, at the lam whose fits have the least `loss` on held-out rows."""
    scores = np.zeros(len(lams))
    for train, test in KFold(_FOLDS).split(A):
        scores += loss(path(A[train], b[train], lams) @ A[test].T - b[test]).sum(1)
    return path(A, b, lams[: scores.argmin() + 1])[-1]


def group_lasso_path(A: Array, b: Array, lams: Array, size: int) -> Array:
    """Minimise `mean((Ax - b)^2) / 2 + lam sum ||x_group||`, with celer."""
    from celer import celer_path

    tol = 1e-4  # the default of celer's estimators
    return celer_path(np.asfortranarray(A), b, "grouplasso", alphas=lams, groups=size, tol=tol)[1].T


def huber_lasso_path(A: Array, b: Array, lams: Array, delta: float) -> Array:
    """Minimise `mean(huber(Ax - b)) + lam ||x||_1`, with skglm."""
    from skglm.datafits import Huber
    from skglm.penalties import L1
    from skglm.solvers import AndersonCD

    solver = AndersonCD(fit_intercept=False)
    A, x, path = np.asfortranarray(A), np.zeros(A.shape[1]), []
    for lam in lams:
        solver.tol = 1e-2 * lam  # it bounds a gradient, which is of the size of lam
        x = solver.solve(A, b, Huber(delta), L1(lam), x.copy(), A @ x)[0]
        path.append(x)
    return np.array(path)


def lad_lasso_path(A: Array, b: Array, lams: Array) -> Array:
    """Minimise `mean |Ax - b| + lam ||x||_1`, with HiGHS. Each solve starts from the basis of the last."""
    m, n = A.shape
    # x and the residual are each the difference of two non-negative parts.
    matrix = np.hstack([A, -A, np.eye(m), -np.eye(m)])
    count, (rows, columns) = matrix.shape[1], matrix.nonzero()
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")  # it finds nothing in a dense matrix
    highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)  # a new cost leaves the basis feasible
    highs.addVars(count, np.zeros(count), np.full(count, np.inf))
    highs.addRows(m, b, b, len(rows), np.searchsorted(rows, range(m)), columns, matrix[rows, columns])
    path = []
    for lam in lams:
        highs.changeColsCost(count, np.arange(count), np.repeat([m * lam, 1], [2 * n, 2 * m]))
        highs.run()
        parts = np.array(highs.getSolution().col_value)
        path.append(parts[:n] - parts[n : 2 * n])
    return np.array(path)
