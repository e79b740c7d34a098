"""Sparse fits without a matrix: many columns enter and leave at each stage, and conjugate gradients refit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.tensors import norm, real_dtype, seeded_normal, squared
from ..core.batching import RUNNING, choose, put, run_blocks, take
from ..core.linalg import Padded, conjugate_gradients
from ._fit import Fit, Target

_STEPS_PER_STAGE = 4
_MAX_STAGES = 40
_REFRESH = 8  # thresholding steps between two residuals in full precision
_FALSE_ENTRIES = 0.01  # useless columns let in at each stage, as a fraction of m
_STAGNATION = 0.7  # a stage must bring ||r||^2 below this fraction of the last


class _State(NamedTuple):
    x: Tensor
    residual: Tensor
    status: Tensor


def _solve_on_support(target: Target, support: Padded, right: Tensor, steps: int, tol: float = 0.0) -> Tensor:
    """Solve `A_S^H A_S v = right` for unit columns. Long runs look at the host to stop early."""
    A, n, scale = target.system.A, target.system.n, support.gather(target.scale)

    def gram(v: Tensor) -> Tensor:
        return support.gather(A.adjoint(A(support.scatter(v * scale, n)))) * scale

    return conjugate_gradients(gram, right, steps, block=_STEPS_PER_STAGE, tol=tol)


def refine_stagewise(target: Target, seeds: Tensor) -> Fit:
    count, chains, planted = seeds.shape
    if chains > 1:
        target = take(target, torch.arange(count, device=seeds.device).repeat_interleave(chains))
    state = _State(
        target.system.zeros(), target.system.b, torch.full_like(target.rows, RUNNING, dtype=torch.int64)
    )
    if planted:
        seeds = seeds.flatten(0, 1)
        state = _refit(target, state, Padded(seeds.clamp(min=0), seeds >= 0), 4 * _STEPS_PER_STAGE)
    else:
        state = run_blocks(target, state, _threshold, _MAX_STAGES)
    rows = (norm(state.residual) > target.rounding / 2)[:, 0].nonzero()[:, 0]
    if len(rows):
        state = put(state, rows, _by_stages(take(target, rows), take(state, rows)))
    support = _significant(target, state)
    value = support.gather(state.x)
    energy = norm(target.system.residual(support.scatter(value, target.system.n) * target.scale)).square()
    clearance = (energy <= target.rounding**2).to(energy.dtype)
    if clearance.any():
        clearance = clearance * _is_injective(target, support)
    fit = Fit(
        torch.where(support.used, support.column, -1),
        value,
        torch.ones_like(value.real),
        energy,
        clearance,
        clearance,
    )
    return Fit(*(field.unflatten(0, (count, chains)) for field in fit.padded(target.capacity)))


def _rough_dtype(target: Target) -> torch.dtype:
    """Corrections need few digits, and the built-in transforms take half the time in 32 bits."""
    b = target.system.b
    if not target.system.A._orthonormal_rows:
        return b.dtype
    return torch.complex64 if b.is_complex() else torch.float32


def _threshold(target: Target, state: _State, step: int, width: int) -> _State:
    """A step of iterative hard thresholding: two products, and enough where the support is far below m."""
    system, rough = target.system, _rough_dtype(target)
    x = torch.addcmul(state.x, system.A.adjoint(state.residual.to(rough)), target.scale)
    variance = torch.maximum(norm(state.residual).square(), target.noise_energy / 16) / target.rows
    x = x.masked_fill_(_strength(target, x) <= _bar(target, _FALSE_ENTRIES / 5) * variance, 0)
    if step % _REFRESH == _REFRESH - 1:
        residual = system.b - system.A(x * target.scale)
    else:
        residual = state.residual - system.A((x - state.x).mul_(target.scale).to(rough))
    before, after = norm(state.residual), norm(residual)
    status = torch.where((after < _STAGNATION * before) & (after > target.rounding / 2), RUNNING, 0)
    return choose(after < before, _State(x, residual, status), state._replace(status=status))


def _by_stages(target: Target, state: _State) -> _State:
    state = run_blocks(
        target, state._replace(status=torch.full_like(state.status, RUNNING)), _stage, _MAX_STAGES
    )
    for _ in range(2):  # the second round removes what only the first refit shows to be useless
        state = _refit(target, state, _significant(target, state), 100, tol=1e-3)
    return state


def _significant(target: Target, state: _State) -> Padded:
    return _largest(target, _strength(target, state.x) - target.threshold * _variance(target, state))


def _bar(target: Target, false_entries: float) -> float:
    """The squared t-statistic that about `false_entries` times m useless columns pass."""
    system = target.system
    return max(math.log(system.n / (false_entries * system.m)) - 1.5, 2) * (
        1.3 if system.b.is_complex() else 2
    )


def _is_injective(target: Target, support: Padded) -> Tensor:
    """Whether a random signal on the support, of at most m / 2 columns, can be told from its measurements."""
    rough, size = _rough_dtype(target), support.used.sum(-1, keepdim=True)
    target = target._replace(scale=target.scale.to(real_dtype(rough)))
    system, scale = target.system, support.gather(target.scale)
    draws = seeded_normal((target.capacity,), 0, rough, system.b.device)  # the same whatever the padding
    probe = draws[: scale.shape[-1]] * support.used
    right = support.gather(system.A.adjoint(system.A(support.scatter(probe * scale, system.n)))) * scale
    found = _solve_on_support(target, support, right, 200, tol=2e-3 / math.sqrt(target.capacity))
    return (norm(found - probe) < 0.01) & (2 * size <= target.rows)


def _strength(target: Target, values: Tensor) -> Tensor:
    return squared(values.relu() if target.nonnegative else values)


def _variance(target: Target, state: _State) -> Tensor:
    spare = (target.rows - state.x.count_nonzero(-1).unsqueeze(-1)).clamp(min=1)
    return torch.maximum(norm(state.residual).square() / spare, target.noise_energy / target.rows)


def _largest(target: Target, score: Tensor) -> Padded:
    return Padded.largest(score, min(int((score > 0).sum(-1).max()), target.capacity))


def _stage(target: Target, state: _State, stage: int, width: int) -> _State:
    system = target.system
    bar = _bar(target, _FALSE_ENTRIES)
    correlation = system.A.adjoint(state.residual) * target.scale
    support = _largest(target, _strength(target, state.x + correlation) - bar * _variance(target, state))
    before = norm(state.residual).square()
    state = _refit(target, state, support, _STEPS_PER_STAGE)
    after = norm(state.residual).square()
    falling = (after > target.rounding**2 / 4) & (after < _STAGNATION * before)
    return state._replace(status=torch.where(falling, RUNNING, 0))


def _refit(target: Target, state: _State, support: Padded, steps: int, tol: float = 0.0) -> _State:
    """Restrict x to the support and move it towards the least-squares fit there."""
    system, scale, value = target.system, support.gather(target.scale), support.gather(state.x)
    residual = system.b - system.A(support.scatter(value * scale, system.n))
    value = value + _solve_on_support(
        target, support, support.gather(system.A.adjoint(residual)) * scale, steps, tol
    )
    residual = system.b - system.A(support.scatter(value * scale, system.n))
    return _State(support.scatter(value, system.n), residual, state.status)
