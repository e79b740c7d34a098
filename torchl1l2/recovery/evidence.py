"""What the data says of a sparse fit: whether only noise is left, and whether a search could do better."""

import math

import torch
from torch import Tensor

from ..common.tensors import divide, dot, norm, squared
from ..core.sensing import MatrixSensing, Sensing
from ..engines.fit import Fit, FitTask
from .policy import Policy
from .problem import Best, Problem


def noise_share_likelihood(problem: Problem, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Shares of white noise in `vector`, rising to 1, and the log-likelihood of each: `(count, shares)`.

    The rest is taken to be the measurements of a signal with independent entries.
    """
    policy = problem.policy
    exponents = torch.linspace(1, 0, policy.noise_shares, dtype=vector.real.dtype, device=vector.device)
    shares = torch.pow(policy.least_noise_share, exponents)
    return shares, likelihood_at(problem, vector, shares)


def likelihood_at(problem: Problem, vector: Tensor, shares: Tensor) -> Tensor:
    """The log-likelihood of each share of white noise; 0 for a vector of unit length that is all noise."""
    spectrum, dimensions = problem.system.sensing.unit.spectrum, problem.dimensions()
    rank = dimensions.sum(-1, keepdim=True)

    def variances(values: Tensor) -> Tensor:
        """At each eigenvalue, for each share. The mean eigenvalue of unit columns is n / m."""
        relative = values * (problem.system.m / problem.system.n)
        return torch.addcmul(shares, 1 - shares, relative.unsqueeze(-1)).squeeze(0)

    misfit = spectrum.misfit(vector, variances)
    volume = (dimensions.unsqueeze(-2) @ variances(spectrum.values).log())[:, 0]
    misfit = misfit.clamp(min=torch.finfo(misfit.dtype).tiny)
    return -problem.groups.freedom / 2 * (rank * misfit.log() + volume)


def is_clear(problem: Problem, task: FitTask, fit: Fit) -> Tensor:
    """Whether the fit is clear: its columns are significant, and nothing but noise is left."""
    policy, (tiny, small) = problem.policy, problem.policy.residuals_at_ease
    stake = (fit.energy / small).log().relu()
    suspicion = (tiny / fit.energy).log().clamp(0, policy.most_suspicion)
    room = policy.clear_evidence - odds_of_a_tail(policy, task, fit, fit.size) - stake - suspicion
    may_be = (fit.energy < policy.largest_residual) & (fit.size < policy.fullest * task.rank)
    may_be &= task.rank >= policy.few_rows[0] * task.threshold
    may_be &= room > -policy.spectral_weight * policy.white_evidence
    if not may_be.any():  # which spares the spectrum
        return may_be
    return may_be & (policy.spectral_weight * _odds_of_signal_in_residual(problem, task, fit) < room)


def resolution(problem: Problem, task: FitTask, fit: Fit) -> Tensor:
    """The margin by which the fit's median column beats its nearest neighbour in A, over the threshold."""
    return median_of_fitted(fit, _margins(task, fit, fit.size)) * (1 - problem.system.sensing.coherence)


def median_of_fitted(fit: Fit, values: Tensor) -> Tensor:
    """Over the fit's columns, or 0 without any. CUDA's deterministic mode refuses `nanmedian`."""
    ordered = torch.where(fit.value != 0, values, torch.nan).sort().values  # NaN comes last
    return ordered.gather(-1, (fit.size - 1).relu() // 2).nan_to_num(0.0)


def is_crowded(policy: Policy, fit: Fit) -> Tensor:
    return (fit.variance * fit.support.used).amax(-1, keepdim=True) > policy.crowded


def clustering(sizes: Tensor, apart: int = 1) -> Tensor:
    """The correlation between the sizes of entries that are so far apart."""
    sizes = sizes - sizes.mean(-1, keepdim=True)
    return divide(dot(sizes[:, apart:], sizes[:, :-apart]), dot(sizes, sizes))


def is_natural(policy: Policy, x: Tensor) -> Tensor:
    """Whether x's sizes are alike over long stretches, as those of a photograph's wavelets are."""
    sizes = x.abs()
    levels = divide(sizes, sizes + sizes.mean(-1, keepdim=True))  # so that the largest few do not decide
    return clustering(levels, policy.long_stretch) > policy.natural_clustering


def is_smeared(problem: Problem, x: Tensor) -> Tensor:
    """Whether coherent columns share x's spikes."""
    return norm(problem.system.sensing.unit.A(x)).square() > problem.policy.widest_spread * norm(x).square()


def contrast(problem: Problem, task: FitTask, noise_variance: Tensor) -> Tensor:
    """The signal-to-noise ratio, times the share of a column that its neighbour lacks."""
    return (1 - problem.system.sensing.coherence) / (task.rank * noise_variance)


def room_for_gain(problem: Problem, task: FitTask, best: Best) -> Tensor:
    """The share of a whole search that each problem is worth, from 0 to 1."""
    policy, fit = problem.policy, best.fit
    assert best.estimate is not None
    if problem.effort is not None:  # the caller has asked for a search
        return (~(best.exact | is_clear(problem, task, fit)) * (problem.effort > 0)).to(fit.energy.dtype)
    # The fit must leave more than the noise, and the noise must let a column be told from its neighbour.
    noise_variance = best.estimate.noise_variance
    unexplained = task.residual_variance(fit.energy, fit.size) / noise_variance
    distinct = contrast(problem, task, noise_variance)
    evidence = torch.minimum(unexplained / policy.least_unexplained, distinct / policy.least_contrast).log()
    room = (evidence / math.log(policy.full_evidence)).nan_to_num(1.0).clamp(0, 1).square()
    room = torch.maximum(room, policy.trial_share * _suspicion(problem, task, fit, unexplained, distinct))
    return room * ((room * policy.rounds >= 1) & ~best.exact)


def _suspicion(problem: Problem, task: FitTask, fit: Fit, unexplained: Tensor, distinct: Tensor) -> Tensor:
    """From 0 to 1, how far a fit deserves a short trial although it seems to leave only noise."""
    policy = problem.policy
    # A cluster of columns may be imitating the true ones if the fit lies far below the noise, or if its
    # columns still overlap although the noise would let them be told apart.
    imitates = (unexplained < 1 / policy.full_evidence) | (
        problem.is_coherent & is_crowded(policy, fit) & (distinct > policy.crowded_contrast)
    )
    suspicion = imitates.to(unexplained.dtype)
    is_tiny = fit.energy < policy.residuals_at_ease[0]
    if is_tiny.any():
        odds = _odds_of_signal_in_residual(problem, task, fit)
        suspicion = torch.maximum(suspicion, (odds / policy.trial_evidence).clamp(0, 1) * is_tiny)
    fewest, few = (task.threshold * rows for rows in policy.few_rows)
    if problem.system.m < few:
        is_blind = ((task.rank < fewest) | (distinct > 1)) & ~is_clear(problem, task, fit)
        suspicion = suspicion.masked_fill(is_blind, 1)
    return suspicion


def _margins(task: FitTask, fit: Fit, size: Tensor) -> Tensor:
    """Each column's squared t-statistic over the threshold; 0 for padding."""
    bar = fit.variance * (task.threshold * task.noise_variance(fit.energy, size))
    return (squared(fit.value) / bar).nan_to_num(0.0)


def odds_of_margins(policy: Policy) -> tuple[float, float]:
    """What a weak column, and a strong one, adds to the log odds of a tail."""
    with_tail, without = policy.weak_shares
    return math.log(with_tail / without), math.log((1 - with_tail) / (1 - without))


def odds_of_a_tail(policy: Policy, task: FitTask, fit: Fit, size: Tensor) -> Tensor:
    """The log odds that many entries hide below the noise, by whichever of two signs is the stronger."""
    margins = _margins(task, fit, size)
    # Many of the columns barely clear the noise.
    strong = (margins > policy.weak_margin).sum(-1, keepdim=True)
    of_weak, of_strong = odds_of_margins(policy)
    by_count = of_weak * (size - strong) + of_strong * strong
    # The values follow a power law, under which log margins are exponential, and not one Gaussian.
    mean_log = margins.clamp(min=1).log().sum(-1, keepdim=True) / size
    log_mean = (margins.sum(-1, keepdim=True) / size).log()
    by_shape = size * ((log_mean - mean_log + math.log(2 * math.pi) - 1) / 2 - mean_log.log())
    return torch.fmax(by_count, by_shape)


def _odds_of_signal_in_residual(problem: Problem, task: FitTask, fit: Fit) -> Tensor:
    policy, m = problem.policy, problem.system.m

    def by_its_spectrum() -> Tensor:
        odds = _odds_against_white(problem, problem.residual(fit.signal(problem.system.n)))
        return (odds * (1 - fit.size / task.rank)).clamp(min=-policy.white_evidence)

    if problem.noise_variance is None:
        return by_its_spectrum()
    deviation = math.sqrt(2 / (problem.groups.freedom * m))
    is_noise = fit.energy <= task.noise_energy * (1 + policy.noise_deviations * deviation)
    odds = torch.full_like(fit.energy, torch.inf).masked_fill_(is_noise, -policy.white_evidence)
    # A level that is far too low is overruled by a residual that looks like white noise.
    is_far = (fit.energy > policy.poor_fit**2 * task.noise_energy) & (problem.noise_variance > 0)
    return torch.where(is_far, by_its_spectrum(), odds) if is_far.any() else odds


def usable_spread(sensing: Sensing, policy: Policy) -> Tensor:
    """NaN where columns are coherent, or a few eigenvalues would decide alone."""
    assert isinstance(sensing, MatrixSensing)
    is_narrow = sensing.spread < policy.widest_spectrum * sensing.m / sensing.n
    return torch.where(is_narrow & (sensing.coherence <= policy.coherent), sensing.spread, torch.nan)


def odds_by_spread(problem: Problem, fit: Fit) -> Tensor:
    """The log odds that a matrix's residual is signal, by the test of `engines.settling`, or else NaN."""
    system, residual = problem.system, problem.residual(fit.signal(problem.system.n))
    seen = norm(system.A.adjoint(residual) * system.sensing.column_scale).square() / fit.energy
    excess, spare = seen * (system.m / system.n) - 1, problem.groups.freedom * (system.m - fit.size)
    return spare / 2 * (excess - usable_spread(system.sensing, problem.policy) / 2)


def _odds_against_white(problem: Problem, vector: Tensor) -> Tensor:
    """The log-likelihood of the least share of white noise, less that of noise alone."""
    share = problem.policy.least_noise_share
    covariance = problem.system.sensing.unit.covariance(share)
    if covariance is None:
        _, likelihood = noise_share_likelihood(problem, vector)
        return likelihood[:, :1] - likelihood[:, -1:]
    gain = (norm(covariance.whiten(vector)) / norm(vector)).nan_to_num(1.0).log()
    return -problem.groups.freedom / 2 * torch.add(covariance.log_volume, gain, alpha=2 * problem.system.m)
