"""The search for a signal whose coefficients are exactly sparse, and the check of what it finds."""

from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor

from ..common.tensors import in_precision, norm, seeded_normal, squared
from ..core.batching import put, take
from ..core.linalg import conjugate_gradients
from ..operators import Dense, Diagonal, Gradient, Mask, Operator
from .iteration import ShapedStep
from .problem import Estimate, Problem
from .transform_prior import EdgePrior

_LARGEST_NULL_SPACE = 2**20  # entries of T; beyond it, an eigendecomposition in each round dwarfs the round
_REFINEMENTS = 3  # normal equations lose half the digits, and each repeat wins most of them back
_VIEWS = 3  # random combinations of A's rows; a column that is not 0 all but never vanishes in so many
_REFIT_BLOCK = 20  # steps between two looks from the host
_PROBE_ERROR = 0.01  # a null vector in the subspace would leave an error of its share of the probe


def can_search(T: Operator) -> bool:
    return isinstance(T, Gradient) or max(T.shape) * T.shape[1] <= _LARGEST_NULL_SPACE


def search(problem: Problem, T: Operator, start: Estimate, rounds: Tensor) -> Estimate:
    """Replace each estimate for which an exact signal is found within its number of `rounds`."""
    found, left = start, rounds[:, 0].tolist()
    for x, coefficients in sparsest(problem, T, start.x):
        for place in (place for place, number in enumerate(left) if number > 0):
            one = torch.tensor([place], device=x.device)
            refitted = _refitted(take(problem, one), T, coefficients[place] == 0, x[one])
            left[place] = left[place] - 1 if refitted is None else 0
            if refitted is not None:
                zero = torch.zeros_like(start.risk[:1])
                found = put(found, one, Estimate(refitted, zero, zero, zero == 0, zero != 0))
        if not any(left):
            break
    return found


def sparsest(problem: Problem, T: Operator, start: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """x and its sparse coefficients after each round of Douglas and Rachford's splitting, on `Ax = b`."""
    policy, step, prior = problem.policy, ShapedStep(problem), EdgePrior(problem, T, start)
    x, removed, no_weight = start, torch.zeros_like(start), torch.zeros_like(problem.gain)
    for number in count():
        for _ in range(policy.round_steps):
            x, removed = step(x, removed, no_weight, partial(prior, is_convex=number == 0))
        yield x, prior.coefficients


def _refitted(problem: Problem, T: Operator, is_zero: Tensor, x: Tensor) -> Tensor | None:
    """The one signal with these zeros that fits b, if there is one and that is no matter of chance."""
    policy, system = problem.policy, problem.system
    if system.n - is_zero.sum() > policy.fullest * system.m:  # each zero takes away one dimension at most
        return None
    basis = subspace_of(T, is_zero, x)
    if basis is None or basis.shape[1] > policy.fullest * system.m:
        return None
    A = system.A @ basis

    def fitted(b: Tensor, values: Tensor, goal: float) -> tuple[Tensor, Tensor]:
        left = b - A(values)
        for _ in range(_REFINEMENTS):
            before = norm(left)
            values = values + conjugate_gradients(
                lambda v: A.adjoint(A(v)), A.adjoint(left), policy.refit_steps, block=_REFIT_BLOCK, tol=goal
            )
            left = b - A(values)
            if norm(left) > before * goal**0.25:
                break
        return values, norm(left) / norm(b)

    values, misfit = fitted(system.b, basis.adjoint(x), problem.rounding**0.5)
    if not misfit <= problem.rounding or not _edges_are_seen(problem, T, basis(values)):
        return None
    # Just any measurements must not fit, and those of a signal with these zeros must give it back.
    anything = seeded_normal((1, system.n), 2, x.dtype, x.device)
    inside = basis.adjoint(anything)
    _, spare = fitted(system.A(anything), torch.zeros_like(inside), _PROBE_ERROR**2)
    again, _ = fitted(A(inside), torch.zeros_like(inside), _PROBE_ERROR**2)
    x = basis(values)
    is_within = norm(problem.box.project(x) - x) <= problem.rounding**0.5 * norm(x)
    is_unique = (spare > policy.least_spare) & (norm(again - inside) < _PROBE_ERROR)
    return problem.box.project(x) if is_within & is_unique else None


def _edges_are_seen(problem: Problem, T: Operator, x: Tensor) -> bool:
    """False if an edge could move unseen: past a sample that A misses, or between two that it confuses."""
    system, coefficients = problem.system, squared(T(x))
    is_edge = coefficients > problem.rounding * coefficients.amax()
    views = system.A.adjoint(seeded_normal((_VIEWS, 1, system.m), 3, x.dtype, x.device))
    seen, contrast = squared(views).sum(0), squared(T(views)).sum(0)
    at_edge = T.adjoint(is_edge * seeded_normal((1, T.shape[0]), 4, x.dtype, x.device)) != 0
    floor = problem.rounding**2 * seen.mean()
    return not ((at_edge & (seen <= floor)).any() or (is_edge & (contrast <= floor)).any())


def subspace_of(T: Operator, is_zero: Tensor, like: Tensor) -> Operator | None:
    """An orthonormal basis of the signals with these zero coefficients, unless 0 is the only one."""
    return _regions(T, is_zero, like) if isinstance(T, Gradient) else _null_space(T, is_zero, like)


def _regions(T: Gradient, is_zero: Tensor, like: Tensor) -> Operator:
    """An orthonormal basis of the signals that are constant wherever these differences are 0."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n, joined = T.shape[1], is_zero.numpy(force=True).reshape(T.coefficient_shape)
    places, links = np.arange(n).reshape(T.grid), []
    for axis, zeros in zip(T.axes, joined, strict=True):
        line, is_joined = np.moveaxis(places, axis, 0), np.moveaxis(zeros, axis, 0)[:-1]
        links.append(np.stack([line[:-1][is_joined], line[1:][is_joined]]))
    ends = np.concatenate(links, 1)
    count, region = connected_components(coo_array((np.ones(ends.shape[1]), ends), (n, n)), directed=False)
    heights = like.real.new_tensor(np.bincount(region) ** -0.5)
    return Mask(count, torch.as_tensor(region, device=like.device)) @ Diagonal(heights)


def _null_space(T: Operator, is_zero: Tensor, like: Tensor) -> Operator | None:
    rows = T.to_dense(dtype=like.dtype, device=like.device)[is_zero].cpu()
    rows = in_precision(rows, torch.float64)  # the Gram matrix loses half the digits
    gram = rows.mH @ rows
    values, vectors = torch.linalg.eigh(gram if like.is_complex() else gram.real)
    is_null = values <= len(values) ** 0.5 * torch.finfo(values.dtype).eps * values[-1]
    return Dense(vectors[:, is_null].to(like.dtype).to(like.device)) if is_null.any() else None
