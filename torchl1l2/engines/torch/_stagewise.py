"""Sparse fits without a matrix: many columns enter and leave at each stage, and conjugate gradients refit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.tensors import norm, real_dtype, seeded_normal
from ...core.batching import RUNNING, choose, put, run_blocks, take
from ...core.linalg import Padded, conjugate_gradients
from ..fit import Fit, FitTask, capacity, probes
from ._span import clearance_and_spare, distances

_STEPS_PER_STAGE = 4  # of conjugate gradients; more are wasted while the support still changes
_FINAL_STEPS, _FINAL_TOL = 100, 1e-3  # of the last refits, which leave a thousandth of their start's error
_MAX_STAGES = 40  # a residual that halves in each goes from 1 to rounding in 64 bits
_STAGNATION = 0.7  # a stage must bring ||r||^2, and a thresholding step ||r||, below this share of the last
_NEARLY_EXACT = 1e-8  # a squared residual that real noise seldom goes below
_REFRESH = 8  # thresholding steps between two residuals in full precision, as 32 bits carry about as many
_FALSE_ENTRIES = 0.01  # useless columns let in at each stage, as a fraction of m
_FALSE_ENTRIES_THRESHOLDED = 0.002  # fewer, as no refit follows to shrink them
_BELOW_NOISE = 1 / 16  # the lowest share of the known noise energy that thresholding adapts to
_PROBE_ERROR = 0.01  # a null vector on the support would leave an error near 1
_PROBE_STEPS, _PROBE_TOL = 200, 2e-3  # reach that error up to a condition number of a few thousand
_SPAN_TOL = 1e-8  # of a projection, so that a column in the span shows less than the least clearance


class _State(NamedTuple):
    x: Tensor
    residual: Tensor
    direction: Tensor  # of the last thresholding step: the residual, and a share of the one before
    status: Tensor


def fit_stagewise(task: FitTask, seeds: Tensor) -> Fit:
    system = task.system
    state = _State(system.zeros(), system.b, system.b, torch.full_like(task.rank, RUNNING, dtype=torch.int64))
    if seeds.shape[-1]:
        state = _refit(task, state, Padded(seeds.clamp(min=0), seeds >= 0), 4 * _STEPS_PER_STAGE)
    else:
        state = run_blocks(task, state, _threshold, _MAX_STAGES)
    problems = (norm(state.residual) > task.rounding / 2)[:, 0].nonzero()[:, 0]
    if len(problems):
        state = put(state, problems, _by_stages(take(task, problems), take(state, problems)))
    support = _significant(task, state)
    value = support.gather(state.x)
    energy = norm(system.b - measure(task, support, value)).square()
    clearance = spare = (energy <= task.rounding**2).to(energy.dtype)
    if clearance.any():
        clearance, spare = (part * spare for part in measure_clearance(task, support))
    column = torch.where(support.used, support.column, -1)
    fit = Fit(column, value, torch.ones_like(value.real), energy, clearance, spare)
    return fit.resized(capacity(system))


def _scale(task: FitTask, support: Padded, like: Tensor) -> Tensor:
    scale = task.system.sensing.column_scale.expand(len(like), task.system.n)
    return support.gather(scale).to(real_dtype(like.dtype))


def measure(task: FitTask, support: Padded, value: Tensor) -> Tensor:
    """`A_S value`, for unit columns."""
    return task.system.A(support.scatter(value * _scale(task, support, value), task.system.n))


def _correlate(task: FitTask, support: Padded, residual: Tensor) -> Tensor:
    """`A_S^H residual`, for unit columns."""
    return support.gather(task.system.A.adjoint(residual)) * _scale(task, support, residual)


def values_on(task: FitTask, support: Padded, b: Tensor, steps: int, tol: float) -> Tensor:
    """The values on the support that fit b best. Long runs look at the host to stop early."""

    def gram(value: Tensor) -> Tensor:
        return _correlate(task, support, measure(task, support, value))

    return conjugate_gradients(gram, _correlate(task, support, b), steps, block=_STEPS_PER_STAGE, tol=tol)


def _rough_dtype(task: FitTask) -> torch.dtype:
    """Corrections need few digits, and the built-in transforms take half the time in 32 bits."""
    b = task.system.b
    if not task.system.A._orthonormal_rows:
        return b.dtype
    return torch.complex64 if b.is_complex() else torch.float32


def _threshold(task: FitTask, state: _State, step: int, width: int) -> _State:
    """A step of iterative hard thresholding: two products, and enough where the support is far below m.

    With a momentum of `size / m`, the best for random columns, the residual falls twice as far in a step.
    """
    system, rough, scale = task.system, _rough_dtype(task), task.system.sensing.column_scale
    x = torch.addcmul(state.x, system.A.adjoint(state.direction.to(rough)), scale)
    variance = torch.maximum(norm(state.residual).square(), _BELOW_NOISE * task.noise_energy) / task.rank
    kept = task.groups.energy(x).gt_(_bar(task, _FALSE_ENTRIES_THRESHOLDED) * variance)
    x = x.mul_(kept)
    if step % _REFRESH == _REFRESH - 1:
        residual = system.b - system.A(x * scale)
    else:
        residual = state.residual - system.A((x - state.x).mul_(scale).to(rough))
    before, after = norm(state.residual), norm(residual)
    status = torch.where((after < _STAGNATION * before) & (after > task.rounding / 2), RUNNING, 0)
    direction = torch.addcmul(residual, kept.sum(-1, keepdim=True), state.direction, value=1 / system.m)
    return choose(after < before, _State(x, residual, direction, status), state._replace(status=status))


def _by_stages(task: FitTask, state: _State) -> _State:
    state = state._replace(status=torch.full_like(state.status, RUNNING))
    state = run_blocks(task, state, _stage, _MAX_STAGES)
    for _ in range(2):  # the second round removes what only the first refit shows to be useless
        state = _refit(task, state, _significant(task, state), _FINAL_STEPS, _FINAL_TOL)
    # So close to exact, what stalled the stages is more likely their short refits than noise.
    energy = norm(state.residual).square()
    is_close = (energy < _NEARLY_EXACT) & (energy > 2 * task.noise_energy)
    return run_blocks(
        task, state._replace(status=torch.where(is_close, RUNNING, 0)), _long_stage, _MAX_STAGES
    )


def _long_stage(task: FitTask, state: _State, stage: int, width: int) -> _State:
    before = norm(state.residual)
    state = _stage(task, state, stage, width, _FINAL_STEPS, _FINAL_TOL)
    state = _refit(task, state, _significant(task, state), _FINAL_STEPS, _FINAL_TOL)
    after = norm(state.residual)
    return state._replace(
        status=torch.where((after < _STAGNATION * before) & (after > task.rounding / 2), RUNNING, 0)
    )


def _significant(task: FitTask, state: _State) -> Padded:
    """Once b is fitted to rounding, an entry shorter than the residual is only what is left of a step."""
    energy = norm(state.residual).square()
    bar = torch.maximum(task.threshold * _variance(task, state), energy * (energy <= task.rounding**2))
    return _largest(task, task.groups.energy(state.x) - bar)


def _bar(task: FitTask, false_entries: float) -> float:
    """The squared t-statistic that about `false_entries` times m useless columns pass.

    A Gaussian passes `2 (log(1 / p) - 1.5)` with probability near p, for p from 1e-4 to 1e-2. A complex one
    has lighter tails; 1.3 in place of 2 keeps p.
    """
    system = task.system
    log_rarity = max(math.log(system.n / (false_entries * system.m)) - 1.5, 2)
    return log_rarity * (1.3 if task.groups.is_complex else 2)


def measure_clearance(task: FitTask, support: Padded) -> tuple[Tensor, Tensor]:
    """`Fit.clearance` and `Fit.spare`, for fits that are exact to rounding."""
    system = task.system
    if system.A._orthonormal_rows and system.sensing.column_scale.numel() == 1:
        # Thresholds treat copies of a column alike, so both are in the support. That spares these operators,
        # whose whole fit is a few dozen products, the projections below.
        is_injective = _is_injective(task, support, _PROBE_TOL / math.sqrt(capacity(system)))
        is_unique = (is_injective & (2 * support.used.sum(-1, keepdim=True) <= task.rank)).to(task.rank.dtype)
        return is_unique, is_unique
    whole, outside, adjoint = [], [], system.sensing.unit.A.adjoint
    for direction in probes(system.m, system.b.dtype, task.rounding, system.b.device):
        direction = direction.expand_as(system.b)
        inside = measure(task, support, values_on(task, support, direction, _PROBE_STEPS, _SPAN_TOL))
        whole.append(adjoint(direction[:1]))
        outside.append(adjoint(direction - inside))
    clearance, spare = clearance_and_spare(
        *distances(torch.stack(whole, 1), torch.stack(outside, 1)), support
    )
    return clearance * _is_injective(task, support, _SPAN_TOL), spare


def _is_injective(task: FitTask, support: Padded, tol: float) -> Tensor:
    """Whether a random signal on the support can be told from its measurements."""
    width = capacity(task.system)
    draws = seeded_normal(
        (width,), 0, _rough_dtype(task), support.used.device
    )  # the same whatever the padding
    probe = draws[: support.used.shape[-1]] * support.used
    b = measure(task, support, probe)
    found = values_on(task, support, b, _PROBE_STEPS, tol)
    return norm(found - probe) < _PROBE_ERROR


def _variance(task: FitTask, state: _State) -> Tensor:
    return task.noise_variance(norm(state.residual).square(), state.x.count_nonzero(-1).unsqueeze(-1))


def _largest(task: FitTask, score: Tensor) -> Padded:
    return Padded.largest(score, min(int((score > 0).sum(-1).max()), capacity(task.system)))


def _stage(
    task: FitTask, state: _State, stage: int, width: int, steps: int = _STEPS_PER_STAGE, tol: float = 0.0
) -> _State:
    system = task.system
    ahead = torch.addcmul(state.x, system.A.adjoint(state.residual), system.sensing.column_scale)
    support = _largest(task, task.groups.energy(ahead) - _bar(task, _FALSE_ENTRIES) * _variance(task, state))
    before = norm(state.residual).square()
    state = _refit(task, state, support, steps, tol)
    after = norm(state.residual).square()
    falling = (after > task.rounding**2 / 4) & (after < _STAGNATION * before)
    return state._replace(status=torch.where(falling, RUNNING, 0))


def _refit(task: FitTask, state: _State, support: Padded, steps: int, tol: float = 0.0) -> _State:
    x, residual = refitted(task, state.x, support, steps, tol)
    return state._replace(x=x, residual=residual)


def refitted(task: FitTask, x: Tensor, support: Padded, steps: int, tol: float) -> tuple[Tensor, Tensor]:
    """x, restricted to the support and moved towards the least-squares fit there, and its residual."""
    b, value = task.system.b, support.gather(x)
    value = value + values_on(task, support, b - measure(task, support, value), steps, tol)
    return support.scatter(value, task.system.n), b - measure(task, support, value)
