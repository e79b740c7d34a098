"""`Gradient` and `UndecimatedWavelet` against NumPy and SciPy."""

import numpy as np
import pytest
import torch
from scipy.ndimage import correlate1d

from torchl1l2.operators import Gradient, UndecimatedWavelet

SHAPES = [(1,), (2,), (13,), (5, 8), (1, 6), (3, 4, 5)]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_is_numpys_differences(shape):
    x, T = np.random.default_rng(0).normal(size=shape), Gradient(shape)
    expected = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in range(len(shape))]
    assert np.allclose(T(x.ravel()).view(T.coefficient_shape), expected)
    largest = np.linalg.norm(T.to_dense(dtype=torch.float64), 2)
    assert largest <= T.norm() <= largest + 1e-5


def test_the_gradient_along_some_axes():
    x = torch.arange(60.0).square()
    assert Gradient((3, 4, 5), axes=(0, -1))(x).equal(Gradient((3, 4, 5))(x).view(3, 60)[[0, 2]].flatten())
    with pytest.raises(ValueError, match="axes must name some of the 2 axes"):
        Gradient((3, 4), axes=[2])


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_frame_is_tight_and_sees_no_edge_at_the_borders(shape, order):
    T = UndecimatedWavelet(shape, order=order)
    eye = torch.eye(T.shape[1], dtype=torch.float64)
    matrix = T(eye).T
    assert torch.allclose(matrix.T @ matrix, eye)
    y = torch.randn(T.shape[0], dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert torch.allclose(T.adjoint(y), y @ matrix)
    assert matrix.sum(1).view(T.coefficient_shape)[1:].abs().max() < 1e-12


def test_the_frames_bands_are_scipys_filters():
    x, T = np.random.default_rng(0).normal(size=11), UndecimatedWavelet(11, order=2, levels=2)
    filters = np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [1, -2, 1]]) / 4
    low, *fine = (correlate1d(x, taps, mode="reflect") for taps in filters)
    coarse = [correlate1d(low, np.insert(taps, [1, 2], 0), mode="reflect") for taps in filters]
    assert np.allclose(T(x).view(T.coefficient_shape), [*coarse, *fine])


def test_too_many_levels_are_refused():
    with pytest.raises(ValueError, match="levels=30 reaches scales beyond"):
        UndecimatedWavelet(64, levels=30)
