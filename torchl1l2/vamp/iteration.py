"""The steps, in blocks between two looks from the host."""

import torch

from ..common.tensors import dot, norm
from ..core.autograd import checkpointed
from ..core.batching import RUNNING, run_fresh_blocks
from ..step import PPGAStep
from .mixture import denoise, spread_out
from .state import LEAST_SLOPE, LEAST_UNCERTAINTY, MOST_SLOPE, VampState, VampTask


def iterate(task: VampTask, state: VampState) -> VampState:
    """Until each problem comes to rest."""
    return run_fresh_blocks(task, state, checkpointed(_block, task.system.b), task.tuning.blocks)


def _block(task: VampTask, state: VampState, block: int, width: int) -> VampState:
    tuning, before, step = task.tuning, state.x, PPGAStep(task.system.sensing.spectrum.A)
    for number in range(block * tuning.block, (block + 1) * tuning.block):
        state = _advance(task, step, state, number)
    moving = norm(state.x - before).square() > tuning.tolerance * state.uncertainty
    unresolved = task.system.n * state.uncertainty > tuning.resolved
    goes_on = moving & unresolved
    if task.groups.channels > 1:  # they stop together
        goes_on = task.groups.mean_over_channels(goes_on.float()) > 0
    return state._replace(status=torch.where(goes_on, RUNNING, 0))


def _advance(task: VampTask, step: PPGAStep, state: VampState, number: int) -> VampState:
    system, dimensions, tuning = task.system, task.dimensions, task.tuning
    spectrum, n = system.sensing.spectrum, system.n
    variance, noise_variance = state.variance, state.noise_variance

    whitened = spectrum.whiten(state.residual, variance, noise_variance)
    gradient = step.A.adjoint(whitened)
    precision = dimensions / torch.addcmul(noise_variance, variance, spectrum.values)
    expected = precision.sum(-1, keepdim=True)
    step_size = n / (spectrum.values * precision).sum(-1, keepdim=True)
    observed = torch.addcmul(state.start, step_size, gradient, value=-1)
    # A gradient longer than expected means that the error was underrated.
    excess = (norm(gradient).square() * step_size / n).clamp(min=1)
    uncertainty = excess * torch.maximum(step_size - variance, LEAST_UNCERTAINTY * step_size)

    prior = state.prior if number else spread_out(task, state.prior, observed, uncertainty)
    weights, spread, prior = denoise(task, prior, observed, uncertainty)
    x = step(
        state.start,
        system.b,
        step_size[:, 0],
        step_size[:, 0].reciprocal(),
        damping=0.0,
        weights=weights,
        nonnegative=task.groups.nonnegative,
        residual=state.residual,
        gradient=gradient,
    )

    slope = (spread / uncertainty).clamp(LEAST_SLOPE, MOST_SLOPE)
    onsager = slope / (1 - slope)
    move = torch.addcmul(x - state.start, onsager, x - observed)
    image = step.A(move)
    # Coherent columns move together, and meet more curvature than independent ones would.
    curvature = step_size * dot(image, spectrum.whiten(image, variance, noise_variance))
    relaxation = (norm(move).square() / curvature).nan_to_num(1.0).clamp(max=tuning.relaxation)

    surprise = norm(whitened).square() / expected
    if task.least_noise_variance is not None:
        change = surprise + tuning.noise_prior / (noise_variance * expected)
        change = change.clamp(1 / tuning.noise_change, tuning.noise_change)
        noise_variance = (noise_variance * change).clamp(min=task.least_noise_variance)
    averaging = max(tuning.averaging, 2 / (number + 2))
    risk = surprise * dimensions.sum(-1, keepdim=True) / expected
    return VampState(
        x=torch.lerp(state.x, x, averaging),
        latest=x,
        start=torch.addcmul(state.start, relaxation, move),
        residual=torch.addcmul(state.residual, relaxation, image),
        variance=torch.lerp(variance * excess, uncertainty * onsager, relaxation),
        noise_variance=noise_variance,
        prior=prior,
        uncertainty=uncertainty,
        spread=spread,
        risk=torch.lerp(state.risk, risk, averaging),
        status=state.status,
    )
