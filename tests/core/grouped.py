"""The model with groups written out plainly. A problem is a `(channels, n)` block."""

import torch
from reference import normal


def group_norms(x, labels):
    return torch.stack([x[..., labels == label].flatten(-2).norm(dim=-1) for label in labels.unique()], -1)


def times(A, x):
    return (A @ x.to(A.dtype).unsqueeze(-1)).squeeze(-1)


def objective(A, b, x, labels, lam, eps=0.0, damping=1.0, weights=None, **constraints):
    weights = torch.ones_like(x.real) if weights is None else weights.expand(x.shape)
    means = torch.stack([weights[..., labels == label].mean((-2, -1)) for label in labels.unique()], -1)
    excess = ((times(A, x) - b).flatten(-2).norm(dim=-1) - eps).relu()
    numerator = lam * (means * group_norms(x, labels)).sum(-1) + excess**2 / 2
    return numerator / x.flatten(-2).norm(dim=-1) ** damping


def violation(A, b, x, labels, lam, radius=None, nonnegative=False, **options):
    """Of the KKT conditions for one problem, in units of lam. Autograd gives a zero group's norm no slope."""
    x = x.clone().requires_grad_()
    value = objective(A, b, x, labels, lam, **options)
    (gradient,) = torch.autograd.grad(value * x.detach().norm() ** options.get("damping", 1.0), x)
    x, weights = x.detach(), options.get("weights", torch.ones(())).expand(x.shape)
    if radius is not None and x.norm() > radius * (1 - 1e-12):
        gradient = gradient + (-(gradient.conj() * x).real.sum()).relu() * x / radius**2
    if nonnegative:
        gradient = torch.where(x > 0, gradient, gradient.clamp(max=0))
    groups = [labels == label for label in labels.unique()]
    allowed = [0 if x[:, group].any() else lam * weights[:, group].mean() for group in groups]
    return max(gradient[:, group].norm() - bound for group, bound in zip(groups, allowed, strict=True)) / lam


def uneven_labels(n, count, seed=0):
    """Unsorted, negative too, and with gaps."""
    return 7 * torch.randint(count, (n,), generator=torch.Generator().manual_seed(seed)) - 20


def problem(m, labels, channels, active, dtype=torch.float64, noise=0.01, matrices=(), seed=0):
    n = len(labels)
    A = normal(*matrices, m, n, seed=seed, dtype=dtype) / m**0.5
    x = normal(channels, n, seed=seed + 1, dtype=dtype) * torch.isin(labels, labels.unique()[:active])
    return A, times(A, x) + noise * normal(channels, m, seed=seed + 2, dtype=dtype), x
