"""Sparse Bayesian learning (Tipping, 2001; Wipf and Rao, 2007), with one variance for each group.

Unlike message passing it carries the whole covariance of the measurements, and so holds among alike columns.
It lets columns explain noise, so only its ranking of the groups is used.
"""

import torch
from torch import Tensor

from ...common.devices import anywhere
from ...common.tensors import divide, norm, seeded_normal, squared
from ...core.linalg import solve_triangular
from .sets import Sets, times


def relevance(sets: Sets) -> Tensor:
    """The share of each group's variance that the data determines, `(sets, groups)`."""
    task, (A, b) = sets.task, _compressed(sets)
    m, n = A.shape[-2:]
    eye = torch.eye(m, dtype=A.dtype, device=A.device)
    variance = b.real.new_full((len(b), task.partition.count), 1 / n)
    noise = torch.full_like(variance[:, :1], task.policy.first_noise / sets.sensing.m)
    least_noise = torch.finfo(noise.dtype).eps ** 0.5 / m  # keeps the covariance factorable
    for _ in range(task.policy.bayes_steps):
        covariance = (A * task.partition.spread(variance)[:, None, None]) @ A.mH + noise[
            ..., None, None
        ] * eye
        root = solve_triangular(anywhere(torch.linalg.cholesky_ex, covariance)[0], eye, upper=False)
        white_A, white_b = root @ A, times(b, root.mT)
        # MacKay's rule: each variance grows by the energy seen along its columns, over the energy expected.
        expected = task.partition.sum(squared(white_A).sum(-2).mean(1))
        seen = task.partition.sum(squared(times(white_b, white_A.conj())).mean(1))
        determined, variance = variance * expected, variance * divide(seen, expected)
        noise_seen = norm(times(white_b, root.conj())).square().mean(1)
        noise = (noise * noise_seen / norm(root.flatten(-2)).square().mean(1)).clamp(min=least_noise)
    return (determined / task.size).nan_to_num(0.0)


def _compressed(sets: Sets) -> tuple[Tensor, Tensor]:
    """A, `(sets, channels, m, n)` up to broadcasting, and b, with no more rows or channels than matter."""
    A, b = sets.matrix, sets.b
    assert A is not None
    A = A if A.ndim == 4 else A[None, None]
    if A.shape[-2] > 2 * A.shape[-1]:  # as many rows again as columns show the noise well enough
        others = seeded_normal(A.shape[-2:], 0, A.dtype, A.device).expand_as(A)
        basis = anywhere(torch.linalg.qr, torch.cat([A, others], -1))[0]
        A, b = basis.mH @ A, times(b, basis.conj())
    if A.shape[1] == 1 and b.shape[1] > b.shape[2]:  # only the mean of b b^H enters
        b = anywhere(torch.linalg.qr, b)[1] * (b.shape[2] / b.shape[1]) ** 0.5
    return A, b
