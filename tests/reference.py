"""The model written out plainly, as independent truth for the solvers."""

import torch

import torchl1l2 as tl


def objective(A, b, x, lam, eps=0.0, weights=1.0, damping=1.0):
    misfit = (x @ A.mT - b).norm(dim=-1)
    numerator = lam * (weights * x.abs()).sum(-1) + (misfit - eps).clamp(min=0) ** 2 / 2
    return numerator / x.norm(dim=-1) ** damping


def relative_error(found, truth):
    return (found - truth).norm(dim=-1) / truth.norm(dim=-1)


def total_error(found, truth):
    """Of a whole batch."""
    return (found - truth).norm() / truth.norm()


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def complex_problem(m, n, sparsity, seed=0, batch=2):
    A = normal(m, n, seed=seed, dtype=torch.complex128) / m**0.5
    phases = normal(batch, n, seed=seed + 1, dtype=torch.complex128).sgn()
    x = tl.problems.sparse_signals(n, sparsity, decades=0.5, batch=batch, seed=seed) * phases
    return A, x @ A.T, x


def oracle_error(A, b, x):
    """The error of least squares on the true support, for one problem."""
    support = x != 0
    return (torch.linalg.lstsq(A[:, support], b[:, None]).solution[:, 0] - x[support]).norm()
