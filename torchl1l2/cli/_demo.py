"""Compress a real ECG and recover it."""

from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pywt
import torch
from torch import Tensor

from ..common.files import atomic_write
from ..problems import gaussian_matrix
from ..recovery import recover
from ..solvers import solve
from ._plots import plot_ecg

_WAVELET, _LEVELS, _MODE = "db4", 5, "periodization"


class ECGProblem(NamedTuple):
    """`b = A x`, where `synthesis @ x` is the `signal`: the unknowns are its wavelet coefficients."""

    A: Tensor
    b: Tensor
    synthesis: Tensor
    signal: Tensor

    def snr(self, x: Tensor) -> float:
        """In dB, of the signal that the coefficients `x` stand for."""
        return 20 * torch.log10(self.signal.norm() / (self.synthesis @ x - self.signal).norm()).item()


def ecg_problem(m: int = 256, seed: int = 0) -> ECGProblem:
    """`m` Gaussian measurements of the 1024 samples of ECG that PyWavelets ships."""
    signal = torch.tensor(pywt.data.ecg(), dtype=torch.float64)
    n = len(signal)
    # The transform is orthogonal, so analysing each unit sample gives a row of its inverse.
    synthesis = torch.from_numpy(np.hstack(pywt.wavedec(np.eye(n), _WAVELET, _MODE, _LEVELS)))
    sensing = gaussian_matrix(m, n, seed=seed)
    return ECGProblem(sensing @ synthesis, sensing @ signal, synthesis, signal)


def basis_pursuit(A: Tensor, b: Tensor) -> Tensor:
    """The least L1 norm on `Ax = b`, as the limit of the lasso."""
    return solve(A, b, 1e-6 * (b @ A).abs().max().item(), damping=0.0).x


def run(output: Path, seed: int) -> None:
    problem = ecg_problem(seed=seed)
    title = "An ECG of {1} samples, recovered from {0} random measurements".format(*problem.A.shape)
    click.echo(title)
    # `shape` takes the matrix that measures the samples, and needs no basis.
    samples = recover(problem.A @ problem.synthesis.T, problem.b, shape=len(problem.signal)).x
    answers = {
        "torchl1l2": samples @ problem.synthesis,
        "L1 in wavelets": basis_pursuit(problem.A, problem.b),
    }
    curves = {}
    for name, x in answers.items():
        click.echo(f"  {name:<20}SNR {problem.snr(x):.1f} dB")
        curves[f"{name}: {problem.snr(x):.1f} dB"] = (problem.synthesis @ x).numpy()
    with atomic_write(output) as scratch:
        plot_ecg(scratch, title, problem.signal.numpy(), curves)
    click.echo(f"Saved the plot to {output}")
