"""Scores of single problems, and the figures that sum them up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .paper.settings import SUCCESS

_ROUNDING = 1e-6  # a relative error below this is as good as none


class Measure(NamedTuple):
    """`figure` takes the scores, whose first axis counts the problems."""

    name: str
    figure: Callable[[NDArray], float]
    digits: int
    resolution: float = 0.0  # a smaller change is none, however steady it is
    higher_is_better: bool = True


def energies(found: NDArray, truth: NDArray) -> NDArray:
    """The squared lengths of the error and of the truth, `(problems, 2)`."""
    error, size = (np.square(abs(np.atleast_2d(x)), dtype=float).sum(-1) for x in (found - truth, truth))
    return np.stack([np.maximum(error, _ROUNDING**2 * size), size], -1)


def psnr(found: Tensor, image: Tensor, white: float = 1) -> float:
    return -10 * ((found - image) / white).square().mean().log10().item()


def nmse(found: Tensor, truth: Tensor) -> float:
    """The total squared error over the total energy, in dB."""
    return float(20 * ((found - truth).norm() / truth.norm()).log10())


def is_recovered(scores: NDArray) -> NDArray:
    return scores[:, 0] <= SUCCESS**2 * scores[:, 1]


def in_db(name: str, figure: Callable[[NDArray], float], higher_is_better: bool = True) -> Measure:
    return Measure(f"{name}, dB", figure, 2, 0.05, higher_is_better)


def mean(name: str) -> Measure:
    """For scores of at most 1."""
    return Measure(name, np.mean, 3, 0.005)


def count(name: str, is_counted: Callable[[NDArray], NDArray] = np.asarray) -> Measure:
    return Measure(name, lambda scores: is_counted(scores).sum(), 0, higher_is_better=False)


# These three take `energies`.
RECOVERED = Measure("recovered, %", lambda scores: 100 * is_recovered(scores).mean(), 1)
MEAN_SNR = in_db("mean SNR", lambda scores: 10 * np.log10(scores[:, 1] / scores[:, 0]).mean())
TOTAL_SNR = in_db("total SNR", lambda scores: 10 * np.log10(scores[:, 1].sum() / scores[:, 0].sum()))
