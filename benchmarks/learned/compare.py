"""LearnedPPGA beside FISTA, classical PPGA, LISTA, ALISTA and learned VAMP, after 16 layers.

python -m benchmarks.learned.compare
"""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchl1l2.train._checks import bounds
from torchl1l2.train._config import Config
from torchl1l2.train._data import SyntheticData, draw
from torchl1l2.train._module import nmse_db
from torchl1l2.train._network import configured_network
from torchl1l2.train._report import Trajectory, classical_ppga, nmse_per_layer

import torchl1l2 as tl

from .._report import publish
from ._experiments import COHERENT, GAUSSIAN, Results, configure, decibels, fit, make_data, parse
from .baselines import ALISTA, LISTA, Baseline, LearnedVAMP, analytic_weights, fista
from .layerwise import grow

CONDITIONS = {
    "Gaussian, no noise": [*GAUSSIAN, "data.snr_db=null"],
    "Gaussian, 40 dB": [*GAUSSIAN, "data.snr_db=40"],
    "Gaussian, 20 dB": [*GAUSSIAN, "data.snr_db=20"],
    "DCT, 40 dB": [*COHERENT, "data.snr_db=40"],
}
_STAGE_SHARE = 0.5  # of all LearnedPPGA's steps, for each of the three stages of a baseline's layer
_RIDGES = (1e-9, 0.1)  # of the analytic weights; the papers have none


def _tuning_set(data: SyntheticData, size: int = 32) -> tuple[Tensor, Tensor]:
    """Fresh signals, measured by the test matrix."""
    return draw(data.config, data.test_operator, size, torch.Generator().manual_seed(0))


@torch.no_grad()
def _best(candidates: list, run: Callable, data: SyntheticData):
    b, x = _tuning_set(data)
    return min(
        candidates, key=lambda candidate: float(nmse_db(run(candidate, b)[-1], x).nan_to_num(math.inf))
    )


def _fista(config: Config, data: SyntheticData) -> Trajectory:
    A = data.test_operator.matrix
    candidates = [
        partial(fista, A, lam=lam, iterations=config.model.layers)
        for lam in (3, 1, 0.5, 0.3, 0.2, 0.1, 0.05, 0.02)
    ]
    return _best(candidates, lambda solver, b: solver(b), data)


def _classical(config: Config, data: SyntheticData) -> Trajectory:
    return classical_ppga(data.test_operator, config.model.layers, *_tuning_set(data))


def _layerwise(candidates: list[Baseline], config: Config, data: SyntheticData) -> Trajectory:
    """Trained on the test matrix itself. Of several candidates, the best after a brief training goes on."""
    generator, layers = torch.Generator().manual_seed(1), config.model.layers
    steps = math.ceil(_STAGE_SHARE * config.trainer.steps)
    fresh = partial(draw, data.config, data.test_operator, generator=generator)
    train = partial(grow, layers=layers, draw=fresh, held_out=_tuning_set(data, config.data.test_size))
    if len(candidates) > 1:
        candidates = [min(candidates, key=lambda network: train(deepcopy(network), steps=steps // 5))]
    train(candidates[0], steps=steps)
    return candidates[0].trajectory


def _lista(config: Config, data: SyntheticData) -> Trajectory:
    A = data.test_operator.matrix
    return _layerwise([LISTA(A, analytic_weights(A, ridge)) for ridge in _RIDGES], config, data)


def _alista(config: Config, data: SyntheticData) -> Trajectory:
    A, density = data.test_operator.matrix, bounds(config.data.density)[0]
    return _layerwise([ALISTA(A, analytic_weights(A, ridge), density) for ridge in _RIDGES], config, data)


def _vamp(config: Config, data: SyntheticData) -> Trajectory:
    """It starts from the true density, variance and noise level."""
    A, (b, x) = data.test_operator.matrix, _tuning_set(data, 256)
    noise = float((b - x @ A.T).square().mean() + 1e-12 * b.square().mean())
    density, variance = float((x != 0).float().mean()), float(x[x != 0].square().mean())
    return _layerwise([LearnedVAMP(A, density, variance, noise)], config, data)


def _learned(config: Config, data: SyntheticData, train: bool = True, plain: bool = False) -> Trajectory:
    network = configured_network(replace(config.model, plain=plain), data)
    if train:
        fit(network, data, config)
    return network.trajectory


def _pretrained(config: Config, data: SyntheticData) -> Trajectory:
    return tl.LearnedPPGA.pretrained(data.test_operator, config.data.kind).trajectory


METHODS = {
    "FISTA": _fista,
    "Classical PPGA": _classical,
    "LISTA": _lista,
    "ALISTA": _alista,
    "Learned VAMP": _vamp,
    "LearnedPPGA, plain": partial(_learned, plain=True),
    "LearnedPPGA, untrained": partial(_learned, train=False),
    "LearnedPPGA, trained": _learned,
    "LearnedPPGA, pretrained": _pretrained,
}


def measure(method: str, config: Config) -> list[float]:
    data = make_data(config)
    trajectory = METHODS[method](config, data)
    _, b, x = next(iter(data.test_dataloader()))
    with torch.no_grad():
        return nmse_per_layer(trajectory, b, x)


def plot(curves: dict[str, dict[str, list[float]]], path: Path) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for index, (axes, condition) in enumerate(
        zip(figure.subplots(2, 2, sharex=True).flat, CONDITIONS, strict=True)
    ):
        for method, by_condition in curves.items():
            curve = by_condition[condition]
            style = "-" if method.startswith("LearnedPPGA") else "--"
            axes.plot(range(1, len(curve) + 1), curve, style, label=None if index else method)
        axes.set(title=condition, xlabel="Layer" if index > 1 else None, ylabel="Total NMSE (dB)")
        axes.set_ylim(top=3)
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


def main(argv: list[str] | None = None) -> None:
    args = parse(__doc__.splitlines()[0], argv, steps=100)
    results = Results(args, "compare")
    configs = {
        name: configure([*overrides, f"trainer.steps={args.steps}"], args.quick)
        for name, overrides in CONDITIONS.items()
    }
    curves = {
        method: {
            name: results.get(f"{method} / {name}", partial(measure, method, config))
            for name, config in configs.items()
        }
        for method in METHODS
    }
    rows = {method: [curve[-1] for curve in row.values()] for method, row in curves.items()}
    publish("learned_comparison", decibels(list(CONDITIONS), rows), args.output)
    plot(curves, args.out / "learned_comparison.png")


if __name__ == "__main__":
    main()
