"""The test of a trained network: NMSE at each layer, beside classical PPGA."""

import json
import math
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchl1l2.common.files import atomic_write
from torchl1l2.nn import LearnedPPGA
from torchl1l2.operators import Operator

from ._data import SyntheticData
from ._module import nmse_db

_LAM_FACTORS = (1.0, 0.3, 0.1, 0.03, 0.01)  # of the root mean square of A^H b
_TUNING_SIGNALS = 64

Trajectory = Callable[[Tensor], Tensor]


@torch.no_grad()
def write_report(network: LearnedPPGA, data: SyntheticData, folder: Path) -> float:
    """Write results.json and nmse.png, and return the last layer's NMSE in dB."""
    _, b, x = next(iter(data.test_dataloader()))
    classical = classical_ppga(network.A, network.layers, b[:_TUNING_SIGNALS], x[:_TUNING_SIGNALS])
    curves = {
        "Learned PPGA": nmse_per_layer(network.trajectory, b, x),
        "Classical PPGA": nmse_per_layer(classical, b, x),
    }
    with atomic_write(folder / "results.json") as scratch:
        scratch.write_text(json.dumps({"test_signals": len(x), "nmse_db_per_layer": curves}, indent=2))
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.plot(range(1, len(curve) + 1), curve, marker="o", markersize=4, label=label)
    axes.set(xlabel="Layer", ylabel="Total NMSE (dB)", title=f"{len(x)} test signals")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    axes.legend()
    with atomic_write(folder / "nmse.png") as scratch:
        figure.savefig(scratch, dpi=110)
    return curves["Learned PPGA"][-1]


def nmse_per_layer(trajectory: Trajectory, b: Tensor, x: Tensor) -> list[float]:
    """Total NMSE in dB, a few signals at a time, as all layers of all signals may not fit in memory."""
    parts = zip(b.split(128), x.split(128), strict=True)
    errors = torch.stack(
        [(trajectory(some_b) - some_x).abs().square().sum((1, 2)) for some_b, some_x in parts]
    )
    return (10 * (errors.sum(0) / x.abs().square().sum()).log10()).tolist()


@torch.no_grad()
def classical_ppga(A: Operator, layers: int, b: Tensor, x: Tensor) -> Trajectory:
    """PPGA from 0 with the step `1 / ||A||^2`, and the constant lam that does best on the given signals."""
    step_size = float(A.norm()) ** -2
    scale = float(A.adjoint(b).abs().square().mean().sqrt())
    candidates = [
        LearnedPPGA(A, layers, plain=True, step_size=step_size, lam=scale * f) for f in _LAM_FACTORS
    ]
    return min(candidates, key=lambda model: float(nmse_db(model(b), x).nan_to_num(math.inf))).trajectory
