"""Training a layer at a time, as the papers on LISTA, ALISTA and learned VAMP do.

Each new layer trains alone, and then all parameters do, at two lower rates. The loss is the squared error of
the newest layer, and each stage keeps its best state on held-out signals.
"""

import math
from collections.abc import Callable, Iterable
from copy import deepcopy

import torch
from torch import Tensor, nn
from torchl1l2.train._module import nmse_db

from .baselines import Baseline

Draw = Callable[[int], tuple[Tensor, Tensor]]  # from a count to fresh measurements and signals

_BATCH = 64
_RATE = 0.05
_REFINING_RATES = (0.2, 0.02)  # relative to it
_CHECKS = 2  # in a stage


def grow(network: Baseline, layers: int, draw: Draw, held_out: tuple[Tensor, Tensor], steps: int) -> float:
    """Add layers up to this many, with `steps` in each stage, and return the held-out NMSE in dB."""
    while len(network.layers) < layers:
        starts, few = network.starts(), tuple(each[: 4 * _BATCH] for each in held_out)
        network.layers.append(nn.Parameter(starts[0].clone()))
        newest = network.layers[-1]

        def error_from(start: Tensor, newest: Tensor = newest, few: tuple = few) -> float:
            newest.data = start.clone()
            return _error(network, few)

        newest.data = min(starts, key=error_from).clone()
        _train(network, [newest], _RATE, draw, held_out, steps)
        for rate in _REFINING_RATES:
            _train(network, network.parameters(), rate * _RATE, draw, held_out, steps)
    return _error(network, held_out)


@torch.no_grad()
def _error(network: Baseline, signals: tuple[Tensor, ...]) -> float:
    return float(nmse_db(network(signals[0]), signals[1]).nan_to_num(math.inf))


def _train(
    network: Baseline,
    parameters: Iterable[Tensor],
    rate: float,
    draw: Draw,
    held_out: tuple[Tensor, Tensor],
    steps: int,
) -> None:
    network.requires_grad_(False)
    parameters = [parameter.requires_grad_() for parameter in parameters]
    optimizer = torch.optim.Adam(parameters, rate)
    lowest, best = _error(network, held_out), deepcopy(network.state_dict())
    for step in range(steps):
        b, x = draw(_BATCH)
        optimizer.param_groups[0]["lr"] = rate * min(1, 2 * (1 - step / steps))
        optimizer.zero_grad()
        nmse_db(network(b), x).backward()  # the logarithm only keeps the gradient's size steady
        if nn.utils.clip_grad_norm_(parameters, 10.0).isfinite():
            optimizer.step()
        if (steps - 1 - step) % math.ceil(steps / _CHECKS) == 0 and (
            error := _error(network, held_out)
        ) < lowest:
            lowest, best = error, deepcopy(network.state_dict())
    network.load_state_dict(best)
