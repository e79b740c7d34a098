"""EM-VAMP's denoiser, against numerical integration."""

import numpy as np
import pytest
import torch
from reference import normal

from torchl1l2.core.groups import Groups
from torchl1l2.recovery.policy import Policy
from torchl1l2.vamp.mixture import Mixture, VampTask, denoise


def integrated(observed, uncertainty, counts, variances, kind):
    """The posterior's mean and variance, by the midpoint rule."""
    step = 0.04 if kind == "complex" else 2e-4
    grid = np.arange(0 if kind == "nonnegative" else -10, 10, step) + step / 2
    half = 0.5
    if kind == "complex":
        grid, half = (grid + 1j * grid[:, None]).ravel(), 1.0
    shapes = [np.exp(-half * abs(grid) ** 2 / variance) for variance in variances]
    mass = sum(count * shape / shape.sum() for count, shape in zip(counts[1:], shapes, strict=True))
    grid, mass = np.append(grid, 0), np.append(mass, counts[0])
    mass = mass * np.exp(-half * abs(grid - observed) ** 2 / uncertainty)
    mean = np.average(grid, weights=mass)
    return mean, np.average(abs(grid - mean) ** 2, weights=mass)


@pytest.mark.parametrize("kind", ["real", "complex", "nonnegative"])
def test_the_posterior_mean_against_numerical_integration(kind):
    observed = torch.tensor([[-3.0, -0.7, 0.05, 0.6, 1.2, 4.0]], dtype=torch.float64)
    if kind == "complex":
        observed = observed * normal(6, dtype=torch.complex128).sgn()
    uncertainty, counts, variances = 0.2, [4.0, 0.9, 0.6, 0.3, 0.2], [0.25, 0.5, 1.0, 2.0]
    groups = Groups(6, kind == "complex", kind == "nonnegative")
    task = VampTask(None, groups, None, 10.0, None, Policy().tuning)
    *prior, level = (torch.tensor([v], dtype=torch.float64) for v in (counts, variances, [uncertainty]))
    shrinkage, spread, _ = denoise(task, Mixture(*prior), observed, level)
    means, spreads = zip(
        *(integrated(value, uncertainty, counts, variances, kind) for value in observed[0].tolist()),
        strict=True,
    )
    direction = 1 if kind == "nonnegative" else observed.sgn()
    np.testing.assert_allclose((observed - shrinkage * direction)[0].numpy(), means, atol=1e-6)
    assert spread.item() == pytest.approx(np.mean(spreads), rel=1e-5)
