"""The verdict that lets one kernel call settle a common problem: what it is given, and what it returns.

The kernel fits each b greedily, and applies the checks that `recovery` would, in a form that may only be
stricter. A problem that fails one is left to the stages, which look at it afresh.

One check is cheaper than theirs. Whether a residual r is signal or white noise shows, to first order, in
`||A^H r||^2 / ||r||^2`. That is the mean eigenvalue of `A A^H` for noise, and `1 + spread` times as much for
signal, where the *spread* is the eigenvalues' variance over their squared mean. The log odds of signal are
then `m / 2 * (excess - spread / 2)`, for the relative excess over the mean.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray
from torch import Tensor

from ..core.system import System

GLANCED_ROWS = 16  # values with up to 3 nats each almost surely repeat among so many


class Limits(NamedTuple):
    """`recovery.policy` gives the values and the reasons."""

    least_clearance: float
    least_spare: float
    largest_residual: float
    fullest: float
    least_rows: float
    crowded: float
    longest_answer: float
    weak_margin: float
    odds_of_weak: float
    odds_of_strong: float
    tiny_residual: float
    small_residual: float
    most_suspicion: float
    clear_evidence: float
    white_evidence: float
    spectral_weight: float
    noise_deviations: float
    poor_fit: float
    fault_evidence: float


class SettlingTask(NamedTuple):
    """A batch in the caller's units, on a matrix on the CPU."""

    system: System
    noise: Tensor | None
    nonnegative: bool
    threshold: float
    rounding: float
    patience: float
    comes_back: bool  # whether later calls will have the same A
    limits: Limits


class Answers(NamedTuple):
    """In the caller's units. They hold for a problem just if A's spread exceeds its `needed_spread`."""

    noise: NDArray[Any]  # as given, or else negative
    x: NDArray[Any]
    residual_norm: NDArray[Any]
    estimated_noise: NDArray[Any]
    needed_spread: NDArray[Any]  # minus infinity for an exact fit, and infinity for one that fails a check
