"""Problems in the form that the stages and engines take, and least squares by NumPy."""

import numpy as np
import pytest
import torch

from torchl1l2.core.groups import Groups
from torchl1l2.core.system import System
from torchl1l2.engines.choice import NUMBA, TORCH
from torchl1l2.operators import as_operator
from torchl1l2.recovery.policy import DEFAULT_POLICY
from torchl1l2.recovery.problem import Problem

engines = pytest.mark.parametrize("engine", [NUMBA, TORCH], ids=["numba", "torch"])


def pose(A, b, engine=NUMBA, *, noise=None, nonnegative=False, effort=None):
    b = torch.atleast_2d(b)
    length = b.norm(dim=-1, keepdim=True)
    system = System(as_operator(A), b / length)
    variance = None if noise is None else (noise / length) ** 2
    groups, policy = Groups(system.n, b.is_complex(), nonnegative), DEFAULT_POLICY
    rounding = torch.finfo(b.dtype).eps ** policy.rounding_exponent
    return Problem(system, groups, variance, rounding, effort, engine, policy)


def fit_from(problem, seeds, patience=2.0):
    """One fit for each problem, from the columns `(count, width)`."""
    return problem.engine.fit(problem.task(with_rank=True), seeds, patience)


def support_of(x):
    """The columns in use, `(count, k)`, of signals that each use k."""
    x = torch.atleast_2d(x)
    return x.nonzero()[:, 1].reshape(len(x), -1)


def finds(fit, x):
    """Whether each fit has just the support of x."""
    return ((fit.signal(x.shape[-1]) != 0) == (x != 0)).all(-1)


def unit(A):
    return A / A.norm(dim=-2, keepdim=True)


def lstsq(A, b):
    return torch.from_numpy(np.linalg.lstsq(A.numpy(), b.numpy(), rcond=1e-10)[0])
