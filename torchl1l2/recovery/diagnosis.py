"""Tests of a sparse fit's residual for what white noise of the given level cannot produce."""

import math
from enum import IntFlag
from statistics import NormalDist

import torch
from torch import Tensor

from ..analysis import policy as analysis
from ..common.tensors import norm, squared
from ..solution import warn
from .policy import Policy
from .problem import Problem


class Fault(IntFlag):
    """What the data says against the model. A problem can have several."""

    NONE = 0
    NOISE_TOO_HIGH = 1
    NOISE_TOO_LOW = 2
    WRONG_MODEL = 4
    OFFSET = 8
    OUTLIERS = 16
    AMBIGUOUS = 32
    RINGING = 64
    OUT_OF_BOUNDS = 128
    DRIFT = 256
    HEAVY_TAILS = 512
    TOO_FEW_ROWS = 1024


_REMEDIES = {
    Fault.NOISE_TOO_HIGH: "can be fitted to far below the given noise: lower noise, or leave it out",
    Fault.NOISE_TOO_LOW: (
        "cannot be fitted to within the given noise: raise noise, or leave it out, and check any limit "
        "that you put on x, such as its sign"
    ),
    Fault.WRONG_MODEL: (
        "could be fitted closely only by entries that cancel, and got a cautious answer: check A, whiten "
        "coloured noise, or set noise to 0 to fit b closely anyway"
    ),
    Fault.OFFSET: "had an offset in b, or a drift: set intercept=True, and append ramps to A for a drift",
    Fault.DRIFT: "had a drift in b: append ramps to A",
    Fault.OUTLIERS: "had outliers in b: set robust=True, or give those rows row_weights of 0",
    Fault.HEAVY_TAILS: "had wild measurements that could not be singled out: give the row_weights",
    Fault.TOO_FEW_ROWS: "had too few measurements for the shared support: leave those channels out",
    Fault.RINGING: (
        "could be fitted closely only with strong ringing, and got a cautious answer: check the blur's "
        "width, and use mode='valid' if the surroundings are unknown"
    ),
    Fault.OUT_OF_BOUNDS: "had a mean level outside the bounds: widen them, or check the units",
    Fault.AMBIGUOUS: (
        "could be signal or noise, which the data cannot tell apart: give noise, as 0 if b is exact"
    ),
}


def warn_of_faults(fault: Tensor | None) -> None:
    if fault is not None:
        warn({remedy: (fault & int(code)).bool() for code, remedy in _REMEDIES.items()}, "need attention")


def pattern_in(
    problem: Problem, residual: Tensor, size: Tensor, is_complete: Tensor
) -> tuple[Tensor, Tensor]:
    """`Fault.OUTLIERS`, `Fault.OFFSET` or `Fault.NONE`, from the residual of a fit of `size` columns.

    The second result is the evidence for either, in nats. Unless the fit `is_complete`, its residual
    holds signal too, and a pattern that A's own columns have says nothing.
    """
    policy, m = problem.policy, problem.system.m
    spare, energies = (m - size).clamp(min=0).to(residual.real.dtype), squared(residual)
    # Judged by a quantile, several outliers cannot hide one another.
    largest, rows = energies.topk(min(m, 1 + math.ceil(policy.most_outliers * m)))
    level = noise_quantile(largest.shape[-1] / (m + 1), problem.groups.freedom)
    variance = (largest[:, -1:] / level * m / spare).clamp(min=problem.rounding**2)
    spike = evidence_of(problem, largest[:, :1] / variance, policy.quantile_efficiency * spare) - math.log(m)
    mean = residual.mean(-1, keepdim=True)
    variance = (norm(residual - mean).square() / spare).clamp(min=problem.rounding**2)
    offset = evidence_of(problem, m * squared(mean) / variance, (spare - 1).relu())

    fault = torch.where(spike > policy.fault_evidence, Fault.OUTLIERS.value, Fault.NONE.value)
    fault = fault.masked_fill(offset > spike.clamp(min=policy.fault_evidence), Fault.OFFSET.value)
    evidence = torch.maximum(spike, offset)
    if not fault.any():
        return fault, evidence
    is_telling = is_complete | is_foreign(problem, rows[:, :1], fault == Fault.OFFSET)
    return fault * (is_telling & ~problem.has_repeats()), evidence


def is_too_low(policy: Policy | analysis.Policy, noise_energy: Tensor, residual_norm: Tensor) -> Tensor:
    """Whether an answer leaves far more than the given noise."""
    return residual_norm > policy.poor_fit * noise_energy.sqrt() + policy.unexplained_share


def noise_level_fault(problem: Problem, answer_residual: Tensor, energy: Tensor, size: Tensor) -> Tensor:
    """Compare the given noise with the length of the answer's residual, and with a sparse fit's `energy`."""
    assert problem.noise_variance is not None
    policy, m = problem.policy, problem.system.m
    spare = (m - size).clamp(min=0)
    share = energy / (spare * problem.noise_variance)
    evidence = problem.groups.freedom / 2 * spare * (share - 1 - share.log())  # Chernoff's bound
    is_too_high = (share < policy.poor_fit**-2) & (evidence > policy.fault_evidence)
    is_low = is_too_low(policy, m * problem.noise_variance, answer_residual)
    return torch.where(is_low, Fault.NOISE_TOO_LOW.value, is_too_high * Fault.NOISE_TOO_HIGH)


def noise_quantile(share: float, freedom: int) -> float:
    """The energy that this share of the entries of unit white noise exceeds."""
    return -math.log(share) if freedom == 2 else NormalDist().inv_cdf(share / 2) ** 2


def evidence_of(problem: Problem, significance: Tensor, spare: Tensor) -> Tensor:
    """Minus the log chance of a squared t-statistic, whose variance rests on `spare` measurements."""
    return (problem.groups.freedom / 2 * spare * (significance / spare).log1p()).nan_to_num(0.0)


def is_foreign(problem: Problem, row: Tensor, is_offset: Tensor) -> Tensor:
    """Whether A's columns resemble an offset, or a spike at `row`, no more than they resemble white noise."""
    unit = problem.system.with_unit_columns()
    spike = torch.zeros_like(unit.b).scatter_(-1, row, math.sqrt(unit.m))
    likeness = unit.A.adjoint(torch.where(is_offset, 1, spike))
    # Faint entries of one sign add up to an offset, however little each column resembles it.
    together = is_offset * squared(likeness.sum(-1, keepdim=True)) / unit.n
    most = torch.maximum(squared(likeness).amax(-1, keepdim=True), together)
    return most < problem.policy.native_likeness * problem.threshold
