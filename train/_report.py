"""The test of a trained network: NMSE at each layer, beside classical PPGA."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor
from torch.nn.functional import pad

from torchl1l2.common.files import atomic_write
from torchl1l2.nn import LearnedPPGA
from torchl1l2.operators import Operator

from ._batches import SeededData
from ._module import nmse_db

REPORT_FILES = _FIGURES_FILE, _PLOT_FILE = "results.json", "nmse.png"
_LAM_FACTORS = (1.0, 0.3, 0.1, 0.03, 0.01)  # of the root mean square of A^H b
_TUNING_SIGNALS = 64

Trajectory = Callable[[Tensor], Tensor]


@torch.no_grad()
def write_report(network: LearnedPPGA, data: SeededData, folder: Path) -> float:
    """Write results.json and nmse.png, and return the last layer's NMSE in dB."""
    batches = data.test_dataloader()
    matrix, b, x = next(iter(batches))
    count = sum(len(batch.x) for batch in batches)
    scored = partial(data.scored, matrix)
    classical = classical_ppga(network.A, network.layers, b[:_TUNING_SIGNALS], x[:_TUNING_SIGNALS], scored)
    curves = {
        "Learned PPGA": _total_per_layer(partial(scored, network), batches),
        "Classical PPGA": _total_per_layer(classical, batches),
    }
    with atomic_write(folder / _FIGURES_FILE) as scratch:
        scratch.write_text(json.dumps({"test_signals": count, "nmse_db_per_layer": curves}, indent=2))
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker="o", markersize=4, label=label)
    axes.set(xlabel="Layer", ylabel="Total NMSE (dB)", title=f"{count} test signals")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    with atomic_write(folder / _PLOT_FILE) as scratch:
        figure.savefig(scratch, dpi=110)
    return curves["Learned PPGA"][-1]


def nmse_per_layer(trajectory: Trajectory, b: Tensor, x: Tensor) -> list[float]:
    """Total NMSE in dB."""
    return _total_per_layer(trajectory, [(b, x)])


def _total_per_layer(trajectory: Trajectory, batches: Iterable[Sequence[Any]]) -> list[float]:
    """A few signals at a time, as all layers of all signals may not fit in memory."""
    errors, energies = [], []
    for *_, b, x in batches:
        energies.append(x.abs().square().sum())
        for some_b, some_x in zip(b.split(128), x.split(128), strict=True):
            errors.append((trajectory(some_b) - some_x).abs().square().sum((1, 2)))
    return (10 * (torch.stack(errors).sum(0) / sum(energies)).log10()).tolist()


@torch.no_grad()
def classical_ppga(
    A: Operator,
    layers: int,
    b: Tensor,
    x: Tensor,
    scored: Callable[[LearnedPPGA, Tensor], Tensor] = LearnedPPGA.trajectory,
) -> Trajectory:
    """PPGA from 0 with the step `1 / ||A||^2`, and the constant lam that does best on the given signals."""
    step_size = float(A.norm()) ** -2
    scale = (
        float(A.adjoint(pad(b, (0, A.shape[0] - b.shape[-1]))).abs().square().mean().sqrt()) or 1.0
    )  # these signals may all be zero
    candidates = [
        LearnedPPGA(A, layers, plain=True, step_size=step_size, lam=scale * f) for f in _LAM_FACTORS
    ]
    best = min(candidates, key=lambda model: float(nmse_db(scored(model, b)[-1], x).nan_to_num(math.inf)))
    return partial(scored, best)
