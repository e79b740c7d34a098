"""The layers of `LearnedPPGA` with a denoiser: a step towards the data, whose prox is that denoiser.

A controller reads the noise level off the residual, and sets the balance of the two from it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..analysis.iteration import ShapedStep
from ..analysis.plugged import Denoiser, plugged
from ..analysis.policy import DEFAULT_POLICY
from ..analysis.problem import Problem, mean_square
from ..analysis.schedule import fullness_of
from ..analysis.start import in_units, smooth_start
from ..common.tensors import lifted
from ..core.box import Box
from ..core.system import System
from ..core.units import length_of
from ..operators import Dense, Operator
from ..operators.batches import picked
from ..step import PPGAStep
from ._noise_level import NoiseProbe
from .denoiser import in_turns
from .schedule import MEMORY, AdaptiveSchedule

_COLDEST = 1e-3  # in the signal's standard deviations; keeps the temperature from vanishing
_QUIETEST = 1e-5  # a variance of the noise, in that unit, below the rounding of an 8-bit picture
_WORTHWHILE = 0.005 * math.log(10) / 10  # 0.005 dB for each further layer
_FEATURES = 12


class Settings(NamedTuple):
    """The parameters of one layer for each signal, `(count, 1)`."""

    cooling: Tensor  # a factor on the temperature, the error that the denoiser is to take out
    exposure: Tensor  # how much of the noise reaches the denoiser besides
    ridge: Tensor  # of the step towards the data, over the ratio of the two variances
    last_ridge: Tensor  # likewise, for the step that makes an output of the layer's result
    step_size: Tensor
    noise_factor: Tensor  # on the variance that the residual shows
    promise: Tensor  # by how much the later layers will lower the logarithm of the squared error
    renewal: Tensor  # the share of that in the new estimate
    momentum: Tensor
    memory: Tensor  # of what the denoiser last removed; at 1 the iteration is ADMM


_RANGES = {
    "cooling": (0.03, 0.7, 2.0),
    "exposure": (0.1, 0.8, 4.0),
    "ridge": (0.005, 0.3, 20.0),
    "last_ridge": (0.1, 30.0, 3000.0),
    "step_size": (0.3, 1.0, 6.0),
    "noise_factor": (0.02, 0.9, 50.0),
    "promise": (0.001, 0.1, 10.0),
    "renewal": (-0.05, 0.7, 1.05),
    "momentum": (-0.5, 0.2, 1.3),
    "memory": (-0.5, 0.3, 1.5),
}


class DenoisingSchedule(AdaptiveSchedule):
    log_scaled = 7

    def __init__(self, layers: int) -> None:
        super().__init__(layers, True, _RANGES, _FEATURES)


class Layer(NamedTuple):
    """What a layer has reached, in the problem's units."""

    x: Tensor
    noise_variance: Tensor  # as estimated
    promise: Tensor
    step: ShapedStep
    weight: Tensor

    def output(self) -> Tensor:
        """With what the denoiser took from the measured part given back, as far as that is not noise."""
        return self.step.problem.box.project(self.x + self.step.move_from(self.x, self.weight, effort=1))


def denoising_layers(
    problem: Problem,
    schedule: DenoisingSchedule,
    denoisers: Sequence[Denoiser],
    ppga: PPGAStep | None = None,
    start: Tensor | None = None,
) -> Iterator[Layer]:
    """For a problem in the units of `analysis.start.in_units`. The denoisers take turns."""
    system, gain = problem.system, problem.gain
    step, probe = ShapedStep(problem, ppga), NoiseProbe(problem)
    x = previous = smooth_start(problem, problem.level.expand(-1, system.n)) if start is None else start
    of_A = torch.cat([fullness_of(system).expand_as(gain), _log(system.column_norm.square() / gain)], -1)
    removed, memory = torch.zeros_like(x), gain.new_zeros(len(gain), MEMORY)
    spare = 1 - of_A[:, :1] * system.n / probe.in_use.sum(-1, keepdim=True)  # the share that x barely reaches
    noise, temperature = None, torch.ones_like(gain)
    error = speed = temperature

    def prox(layer: int, sigma: Tensor, y: Tensor) -> Tensor:
        return problem.box.project(plugged(denoisers[layer % len(denoisers)], problem)(y, sigma))

    for layer in range(len(schedule.base)):
        shown = probe(system.residual(x)) / gain + _QUIETEST
        least = shown.amin(-1, keepdim=True)
        noise = least if noise is None else noise
        sizes = [shown / least, least / noise, noise / error]
        sizes += [temperature, mean_square(removed) / error, speed]
        values, memory = schedule(layer, torch.cat([of_A, _log(torch.cat(sizes, -1))], -1), memory)
        settings = Settings(*values.split(1, -1))
        noise = noise * (settings.noise_factor * least / noise) ** settings.renewal
        if layer:  # what the last step left is noise, however it is spread, if it is out of x's reach
            unfitted = probe.mean_square(system.residual(x + removed)) / gain
            noise = noise.maximum(unfitted.minimum(spare * shown[:, :1]))
        variance = problem.noise_in_use(noise * gain, noise * gain) / gain + _QUIETEST
        temperature = settings.cooling * temperature + _COLDEST
        error = temperature.square() + settings.exposure.square() * variance
        balance, ahead = gain * variance / error, torch.lerp(previous, x, (1 + settings.momentum).to(x.dtype))
        previous, shrink = x, partial(prox, layer, error.sqrt())
        x, removed = step(
            ahead, settings.memory * removed, settings.ridge * balance, shrink, settings.step_size
        )
        speed = mean_square(x - previous) / error
        yield Layer(x, noise * gain, settings.promise, step, settings.last_ridge * balance)


def outputs_of(
    layers: Iterable[Layer], count: int, first: int, returns_to_data: bool = True
) -> tuple[list[Tensor], Tensor]:
    """Those of the layers from `first` on, and the noise variance.

    A problem ends at the layer after which the others promise little, and keeps that one's output.
    """
    outputs: list[Tensor] = []
    for place, layer in enumerate(layers):
        if place == 0:
            x, noise = layer.x, layer.noise_variance
            is_open = torch.ones_like(noise, dtype=torch.bool)
        ends = is_open & (layer.promise < _WORTHWHILE * (count - 1 - place))
        if place >= first or ends.any():
            x = torch.where(is_open, layer.output() if returns_to_data else layer.x, x)
            noise = torch.where(is_open, layer.noise_variance, noise)
        outputs += [x] * (place >= first)
        is_open = is_open & ~ends
        if not is_open.any():
            break
    return outputs + [x] * (count - first - len(outputs)), noise


def posed(A: Operator, b: Tensor, shape: tuple[int, ...], nonnegative: bool = False) -> Problem:
    """For measurements `(count, m)` in any units."""
    length = torch.where(b.any(-1, keepdim=True), length_of(b), 1.0)  # a tiny one would spoil the gradients
    box = Box(b.real.new_zeros(1, 1) if nonnegative else None)
    system, rounding = System(A, b / length), torch.finfo(b.dtype).eps ** 0.5
    return in_units(Problem.of(system, length, 1.0, shape, box, None, rounding, 0, DEFAULT_POLICY))[0]


def network_outputs(network: Any, b: Tensor, first: int) -> list[Tensor]:
    if torch.jit.is_tracing():
        raise RuntimeError("a network with a denoiser cannot be traced, as its steps depend on the data")
    batch, step = b.shape[:-1], copy(network.step)  # with its hooks
    if 0 in batch:
        return [step.A.adjoint(b)] * (network.layers - first)
    A = picked(
        step.A, lambda value, rank: value.expand(*batch, *value.shape[rank:]).flatten(0, len(batch) - 1)
    )
    vars(step)["A"] = A = Dense(A.matrix.to(b.dtype)) if type(A) is Dense else A
    problem = posed(A, b.reshape(-1, b.shape[-1]), network.shape, network.nonnegative)
    layers = denoising_layers(problem, network.schedule, in_turns(network.denoiser), step)
    unit = problem.unit * problem.system.b.any(-1, keepdim=True)
    return [(x * unit).reshape(*batch, -1) for x in outputs_of(layers, network.layers, first)[0]]


def _log(ratio: Tensor) -> Tensor:
    """Steep near a ratio of 1, where a tenth matters, and flat far from it."""
    return lifted(ratio, 1e-6).log().asinh()
