"""Sparse Bayesian learning, with one variance for each group."""

import torch
from torch import Tensor

from ...common.devices import anywhere
from ...common.tensors import divide, norm, squared
from ...core.linalg import solve_triangular
from .sets import Sets, times


def relevance(sets: Sets) -> Tensor:
    """How well the data determines each group, `(sets, groups)`."""
    partition, policy, A, b = sets.task.partition, sets.task.policy, sets.matrix, sets.b
    assert A is not None
    m, n = A.shape[-2:]
    A = A if A.ndim == 4 else A[None, None]
    eye = torch.eye(m, dtype=A.dtype, device=A.device)
    variance = torch.full((len(b), partition.count), 1 / n, dtype=b.real.dtype, device=b.device)
    noise = torch.full_like(variance[:, :1], policy.first_noise / m)
    least = torch.finfo(noise.dtype).eps ** 0.5 / m
    for step in range(policy.bayes_steps):
        covariance = (A * partition.spread(variance)[:, None, None]) @ A.mH + noise[..., None, None] * eye
        factor, _ = anywhere(torch.linalg.cholesky_ex, covariance)
        root = solve_triangular(factor, eye, upper=False)
        white, white_b = root @ A, times(b, root.mT)
        seen = partition.sum(squared(times(white_b, white.conj())).mean(1))
        expected = partition.sum(squared(white).sum(-2).mean(1))
        last, variance = variance, variance * divide(seen, expected)
        surprise = norm(times(white_b, root.conj())).square().mean(1) / squared(root).sum((-1, -2)).mean(1, keepdim=True)
        noise = (noise * surprise).clamp(min=least)
    return (last * expected / sets.task.size).nan_to_num(0.0)
