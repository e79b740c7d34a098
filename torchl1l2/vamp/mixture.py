"""EM-VAMP's prior: posterior means under it, and fitting it to the data."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..common.tensors import squared
from .state import Mixture, VampTask

Posterior = Callable[[Tensor], Tensor]  # from logits to each component's chance

_DEEPEST = -10.0  # a standard score whose Gaussian tail, 1e-23, is still far from underflow in 32 bits


def spread_out(task: VampTask, prior: Mixture, observed: Tensor, uncertainty: Tensor) -> Mixture:
    """The prior's non-zeros under a power law: a component's share falls with its standard deviation."""
    variances = _ladder(task, squared(observed), uncertainty)
    zeros, shares = prior.counts[:, :1], variances.rsqrt()
    counts = (task.groups.count - zeros) * shares / shares.sum(-1, keepdim=True)
    return Mixture(torch.cat([zeros, counts], -1), variances)


def _ladder(task: VampTask, energy: Tensor, uncertainty: Tensor) -> Tensor:
    """Variances in geometric steps, from the faintest that can be told from 0 up to the largest entry's."""
    tuning = task.tuning
    lowest = tuning.faintest * uncertainty
    highest = torch.maximum(energy.amax(-1, keepdim=True), task.threshold * uncertainty)
    rungs = torch.linspace(0, 1, tuning.components, dtype=energy.dtype, device=energy.device)
    return lowest * (highest / lowest).pow(rungs)


def denoise(
    task: VampTask, prior: Mixture, observed: Tensor, uncertainty: Tensor
) -> tuple[Tensor, Tensor, Mixture]:
    """Each entry's posterior mean, for `observed` as the signal plus white noise of variance `uncertainty`.

    Returns by how much that lies below `observed` in magnitude, the mean posterior variance, and the prior
    after a step of expectation maximisation.
    """
    tuning, half, energy = task.tuning, task.groups.freedom / 2, squared(observed)
    variances = pad(torch.maximum(prior.variances, tuning.faintest * uncertainty), (1, 0))
    total = variances + uncertainty
    losses = uncertainty / total  # the share of an entry that each component shrinks away
    log_prior = prior.counts.log()
    logits = torch.addcmul(
        (log_prior - half * total.log()).unsqueeze(-1),
        energy.unsqueeze(-2),
        total.reciprocal().unsqueeze(-1),
        value=-half,
    )
    moments = _half_gaussian_moments if task.groups.nonnegative else _gaussian_moments
    posterior = partial(task.groups.posterior, log_prior=log_prior)
    shares, shrinkage, variance = moments(posterior, logits, losses, observed, energy, uncertainty)

    # A fraction of an entry on each rung of the ladder keeps every component alive and apart.
    extra = tuning.pseudo_count / tuning.components
    counts = shares.sum(-1) + extra
    seen = (shares[:, 1:] @ energy.unsqueeze(-1))[..., 0]
    seen = seen + extra * (_ladder(task, energy, uncertainty) + uncertainty)
    return shrinkage, variance, Mixture(counts, seen / counts[:, 1:] - uncertainty)


def _gaussian_moments(
    posterior: Posterior,
    logits: Tensor,
    losses: Tensor,
    observed: Tensor,
    energy: Tensor,
    uncertainty: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    shares = posterior(logits)
    loss, squared_loss = (torch.stack([losses, losses.square()], -2) @ shares).unbind(-2)
    doubt = (torch.addcmul(squared_loss, loss, loss, value=-1) * energy).mean(-1, keepdim=True)
    return shares, loss * observed.abs(), torch.addcmul(doubt, 1 - loss.mean(-1, keepdim=True), uncertainty)


def _half_gaussian_moments(
    posterior: Posterior,
    logits: Tensor,
    losses: Tensor,
    observed: Tensor,
    energy: Tensor,
    uncertainty: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Each component's posterior is a Gaussian cut off at 0."""
    observed, gains = observed.unsqueeze(-2), 1 - losses
    width = (gains * uncertainty).sqrt().unsqueeze(-1)
    score = observed * (gains / uncertainty).sqrt().unsqueeze(-1)
    capped = score.clamp(min=_DEEPEST)
    mass = torch.erfc(capped / -math.sqrt(2))
    shares = posterior(logits + mass.log() + (capped.square() - score.square()) / 2)
    hazard = math.sqrt(2 / math.pi) * (capped.square() / -2).exp() / mass
    means = width * (capped + hazard)
    mean = (shares * means).sum(-2, keepdim=True)
    variances = width.square() * (1 - hazard * (capped + hazard)).relu() + (means - mean).square()
    return shares, (observed - mean)[:, 0], (shares * variances).sum(-2).mean(-1, keepdim=True)
