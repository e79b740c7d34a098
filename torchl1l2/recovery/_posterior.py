"""The posterior mean under a prior learned from the data, by vector approximate message passing.

VAMP (Rangan, Schniter and Fletcher, 2019) alternates a linear estimate with an entry-wise one; each passes on
only what it adds to the other. The prior is a point mass at 0 and Gaussians of fixed, graded variances, whose
weights, and the noise level if it is unknown, are fitted by expectation maximisation along the way.
"""

import math

import torch
from torch import Tensor

from ..common.tensors import norm, squared
from ._estimate import Estimate
from ._fit import Target
from ._spectrum import Spectrum

_ITERATIONS, _AVERAGED = 64, 32  # averaging the last iterates damps what has not settled
_RELAXATION = 0.4
_VARIANCE_RATIO = 3.0
_SPARSITY_PRICE = 0.35  # the expected extra squared error, as a fraction, that a sparse answer is worth
_NEGLIGIBLE = 0.02  # of an entry's standard error: smaller entries are returned as 0


def posterior_mean(target: Target, spectrum: Spectrum, sparse: Tensor) -> Estimate:
    """The posterior mean, or the `sparse` fit where the posterior finds that nearly as good."""
    system, power = spectrum.system, spectrum.power
    counted, rows, n = power > 0, target.rows, system.n
    unexplained_rows = (rows - counted.sum(-1, keepdim=True)).clamp(min=0)
    least_noise = target.rounding**2 / rows
    noise = 0.01 / rows if target.noise is None else torch.maximum(target.noise.square(), least_noise)
    prior = _ScaleMixture(target, n)
    mean, variance = system.zeros(), torch.full_like(rows, 1 / n)
    x, risk = system.zeros(), torch.zeros_like(rows)
    for iteration in range(_ITERATIONS):
        innovation = -system.residual(mean)
        precision = counted / (variance * power + noise)
        # Mean squares of the weighted residual, as seen and as expected
        seen = squared(innovation * precision).sum(-1, keepdim=True) + spectrum.outside / noise.square() * (
            unexplained_rows > 0
        )
        expected = precision.sum(-1, keepdim=True) + unexplained_rows / noise
        gain = (power * precision).sum(-1, keepdim=True) / n
        observed = mean + system.A.adjoint(innovation * precision) / gain
        uncertainty = torch.maximum(1 / gain - variance, 1e-5 / gain)

        estimate, spread = prior.denoise(observed, uncertainty)
        if iteration >= _ITERATIONS - _AVERAGED:
            x, risk = x + estimate / _AVERAGED, risk + seen / expected * rows / expected / _AVERAGED
        slope = (spread / uncertainty).clamp(1e-6, 0.95)
        mean = mean + _RELAXATION * ((estimate - slope * observed) / (1 - slope) - mean)
        variance = torch.lerp(variance, uncertainty * slope / (1 - slope), _RELAXATION)
        if target.noise is None:
            noise = torch.maximum(noise * (seen / expected).clamp(0.5, 2), least_noise)
    x = x * (squared(x) > _NEGLIGIBLE**2 * spread) * (target.scale > 0)
    # Short of a fixed point, the risk seen by the linear half says nothing of x.
    risk = torch.maximum(risk, squared(system.residual(x)).sum(-1, keepdim=True) / rows)
    x = torch.where(norm(x - sparse).square() <= _SPARSITY_PRICE * n * spread, sparse, x)
    sane = x.isfinite().all(-1, keepdim=True) & risk.isfinite()
    return Estimate(torch.where(sane, x, 0), torch.where(sane, risk, torch.inf), noise.sqrt())


class _ScaleMixture:
    """Each entry is 0, or Gaussian with one of several variances (half-Gaussian if non-negative)."""

    def __init__(self, target: Target, n: int) -> None:
        self.nonnegative = target.nonnegative
        grades = math.ceil(math.log(3000 * n, _VARIANCE_RATIO))
        graded = _VARIANCE_RATIO ** -torch.arange(grades, dtype=target.rows.dtype, device=target.rows.device)
        self.variances = torch.cat([graded.new_zeros(1), graded]).unsqueeze(-1)
        density = 0.5 * (target.rows / n).clamp(max=1)
        weights = torch.cat([1 - density, density * graded.rsqrt() / graded.rsqrt().sum()], -1)
        self.weights = weights.unsqueeze(-1)

    def denoise(self, observed: Tensor, uncertainty: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean of each entry and the average posterior variance. Also updates the weights."""
        observed, uncertainty = observed.unsqueeze(-2), uncertainty.unsqueeze(-2)
        total = self.variances + uncertainty
        shrink, dimensions = self.variances / total, 2 if observed.is_complex() else 1
        logits = torch.addcmul(
            self.weights.log() - dimensions / 2 * total.log(), squared(observed), -dimensions / 2 / total
        )
        if self.nonnegative:
            return self._denoise_truncated(logits, shrink * observed, shrink * uncertainty)
        posterior = self._responsibilities(logits)
        first, second = shrink.mT @ posterior, shrink.square().mT @ posterior
        variance = first * uncertainty + (second - first.square()) * squared(observed)
        return (first * observed)[:, 0], variance.mean(-1)

    def _denoise_truncated(self, logits: Tensor, center: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        width = variance.sqrt()
        z = center / width.clamp(min=torch.finfo(width.dtype).tiny)
        posterior = self._responsibilities(logits + torch.special.log_ndtr(z))
        hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
        means = (center + width * hazard).relu()
        first = (posterior * means).sum(-2)
        second = (posterior * (variance + center * means)).sum(-2)
        return first, (second - first.square()).mean(-1, keepdim=True).relu()

    def _responsibilities(self, logits: Tensor) -> Tensor:
        posterior = logits.softmax(-2)
        # A small pseudo-count keeps every grade alive.
        self.weights = posterior.sum(-1, keepdim=True) + 2 / len(self.variances)
        return posterior
