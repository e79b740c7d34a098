"""The estimator for signals that are not sparse: the posterior mean, by EM-VAMP."""

import torch
from torch import Tensor

from ..common.tensors import norm, squared
from ..core.sensing import Sensing
from ..core.system import System
from ..vamp import VampState, VampTask, iterate
from .evidence import noise_share_likelihood
from .problem import Estimate, Problem


def posterior_mean(problem: Problem, sensing: Sensing) -> tuple[Estimate, Tensor]:
    """The estimate for `sensing`, a scaling of A, and its entries' energy over their uncertainty."""
    policy, spectrum, m = problem.policy, sensing.spectrum, sensing.m
    b, least_noise_variance = spectrum.rotate(problem.system.b), problem.rounding**2 / m
    tuning = policy.tuning._replace(resolved=max(policy.tuning.resolved, problem.rounding**2))
    if sensing.n <= m:  # only a choice among more columns than rows can explain the noise away
        tuning = tuning._replace(noise_prior=0.0)
    # An operator's spectrum is sampled at other places for each scaling.
    dimensions = spectrum.counts if sensing.matrix is None else problem.dimensions()
    task = VampTask(
        System(sensing, b),
        problem.groups,
        dimensions.expand(len(b), -1),
        problem.threshold,
        least_noise_variance if problem.noise_variance is None else None,
        tuning,
    )
    state = iterate(task, _first_state(problem, task, least_noise_variance))

    x = state.x * (problem.groups.pooled(squared(state.x) - policy.negligible**2 * state.spread) > 0)
    x = problem.onto_exact_data(sensing, _towards_data(problem, task, x, state))
    # Short of a fixed point, the risk seen at the start of a step says nothing of x.
    risk = torch.maximum(state.risk, norm(spectrum.A(x) - b).square() / m)
    sane, error = (risk + state.spread).isfinite(), sensing.n * state.spread
    estimate = Estimate(
        x=torch.where(sane, x, 0),
        error=torch.where(sane, error, torch.inf),
        # Each degree of freedom that the estimate spends picks up the noise of one measurement.
        measured_error=error / state.uncertainty * state.noise_variance,
        noise_variance=state.noise_variance.nan_to_num(),
        risk=torch.where(sane, risk, torch.inf),
    )
    return estimate, torch.where(sane, squared(state.latest) / state.uncertainty, 0)


def _towards_data(problem: Problem, task: VampTask, x: Tensor, state: VampState) -> Tensor:
    """Short of a fixed point, x can leave far more than a known noise. A Wiener step takes that up."""
    if problem.noise_variance is None or problem.groups.nonnegative:
        return x
    spectrum, m = task.system.sensing.spectrum, task.system.m
    residual = spectrum.A(x) - task.system.b
    energy = norm(residual).square()
    variance = energy / task.system.n * (energy > problem.policy.poor_fit**2 * m * state.noise_variance)
    return x - spectrum.A.adjoint(variance * spectrum.whiten(residual, variance, state.noise_variance))


def _first_state(problem: Problem, task: VampTask, least_noise_variance: float) -> VampState:
    """Split b between noise and a fairly dense signal, as far as A's spectrum can tell them apart."""
    policy, n, rank = problem.policy, task.system.n, task.dimensions.sum(-1, keepdim=True)
    if problem.noise_variance is None:
        shares, likelihood = noise_share_likelihood(problem, problem.system.b)
        noise_variance = (likelihood.softmax(-1) @ shares.log().unsqueeze(-1)).exp() / rank
    else:
        noise_variance = problem.noise_variance.clamp(min=least_noise_variance)
    # The noise's own energy varies by about this much, so that much signal can never be ruled out.
    signal_share = torch.maximum(1 - rank * noise_variance, (2 / rank).sqrt().clamp(max=1))
    nonzeros = policy.first_density * rank.clamp(max=n) * signal_share.square()
    return VampState.at_zero(task, signal_share / n, noise_variance, nonzeros)
