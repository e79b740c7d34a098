"""Why an answer cannot be trusted, and the tests of a given noise level."""

from enum import IntFlag

import torch
from torch import Tensor

from ..analysis import policy as analysis
from ..solution import warn
from .policy import Policy
from .problem import Problem


class Fault(IntFlag):
    """What the data says against the model. A problem can have several."""

    NONE = 0
    NOISE_TOO_HIGH = 1
    NOISE_TOO_LOW = 2
    WRONG_MODEL = 4
    AMBIGUOUS = 8
    RINGING = 16
    OUT_OF_BOUNDS = 32
    TOO_FEW_ROWS = 64
    HINTED = 128  # at noise that a sparse fit could not model; `rows.modelled` takes it from there


_REMEDIES = {
    Fault.NOISE_TOO_HIGH: "can be fitted to far below the given noise: lower noise, or leave it out",
    Fault.NOISE_TOO_LOW: (
        "cannot be fitted to within the given noise: raise noise, or leave it out, and check any limit "
        "that you put on x, such as its sign"
    ),
    Fault.WRONG_MODEL: (
        "could be fitted closely only by entries that cancel, and got the lasso's answer: check A, or "
        "set noise to 0 to fit b closely anyway"
    ),
    Fault.TOO_FEW_ROWS: "had too few measurements for the shared support: leave those channels out",
    Fault.RINGING: (
        "could be fitted closely only with strong ringing, and got a smoother answer: check the blur's "
        "width, and use mode='valid' if the surroundings are unknown"
    ),
    Fault.OUT_OF_BOUNDS: "cannot be fitted within the bounds or the total: check those, and their units",
    Fault.AMBIGUOUS: (
        "could be signal or noise, which the data cannot tell apart: give noise, as 0 if b is exact"
    ),
}


def warn_of_faults(fault: Tensor | None) -> None:
    if fault is not None:
        warn({remedy: (fault & int(code)).bool() for code, remedy in _REMEDIES.items()}, "need attention")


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
