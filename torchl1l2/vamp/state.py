"""What the iteration is given, and the state that it carries."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.batching import RUNNING
from ..core.groups import Groups
from ..core.system import System

# The prox's mean slope is about the share of the entries in use. The Onsager factor slope / (1 - slope) needs
# it below 1, and the next variance above 0.
LEAST_SLOPE, MOST_SLOPE = 1e-6, 0.95
LEAST_UNCERTAINTY = 1e-5  # of the gradient step's variance; less is lost in the subtraction that gives it


class Tuning(NamedTuple):
    """The iteration's settings. `recovery.policy` gives their values, and the reasons."""

    components: int  # Gaussians in the prior, besides the point mass at 0
    faintest: float  # the least variance of a component, in units of the uncertainty
    pseudo_count: float  # entries, spread over the components, that are added to what the data shows
    relaxation: float  # the largest share of a move that is taken
    averaging: float  # the newest iterate's weight in the running mean
    noise_change: float  # the largest factor by which one step changes the noise variance
    noise_prior: float  # measurements of pure noise that are added to what the data shows
    block: int  # steps between two tests of convergence
    blocks: int  # at most
    tolerance: float  # a block's squared move, in units of the uncertainty, that counts as rest
    resolved: float  # the squared error at which least squares can take over


class VampTask(NamedTuple):
    system: System  # its columns have about unit length, and b is in the coordinates of their spectrum
    groups: Groups
    dimensions: Tensor  # how many independent measurements lie at each eigenvalue
    threshold: float  # the energy, in units of the uncertainty, that noise seldom reaches
    least_noise_variance: float | None  # None where the noise is known, and stays as it is
    tuning: Tuning


class Mixture(NamedTuple):
    """Each entry is 0, or Gaussian with one of a few variances; half-Gaussian for a non-negative signal."""

    counts: Tensor  # (count, 1 + components): the entries expected to be 0, then those of each variance
    variances: Tensor  # (count, components)


class VampState(NamedTuple):
    """Vectors are `(count, n)`, but for the residual; the rest is `(count, 1)`."""

    x: Tensor  # the running mean of the iterates
    latest: Tensor
    start: Tensor  # of the next step
    residual: Tensor  # at the start
    prior: Mixture
    variance: Tensor  # of each entry's error at the start,
    uncertainty: Tensor  # after the gradient step,
    spread: Tensor  # and after the prox
    noise_variance: Tensor
    risk: Tensor  # the expected squared error in predicting a measurement that was left out
    status: Tensor

    @staticmethod
    def at_zero(task: VampTask, variance: Tensor, noise_variance: Tensor, nonzeros: Tensor) -> "VampState":
        """The first step spreads the `nonzeros` over the prior's components, once it has seen their range."""
        x, components = task.system.zeros(), task.tuning.components
        counts = torch.cat([task.groups.count - nonzeros, (nonzeros / components).expand(-1, components)], -1)
        return VampState(
            x=x,
            latest=x,
            start=x,
            residual=-task.system.b,
            prior=Mixture(counts, variance.expand(-1, components)),
            variance=variance,
            uncertainty=variance,
            spread=variance,
            noise_variance=noise_variance,
            risk=torch.zeros_like(variance),
            status=torch.full_like(variance, RUNNING, dtype=torch.int64),
        )
