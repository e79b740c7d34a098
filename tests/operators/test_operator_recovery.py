"""Known signals come back through `recover`, from measurements that NumPy and SciPy made."""

import numpy as np
import pytest
import pywt
import scipy.fft
from stand_ins import never_form_operators

import torchl1l2 as tl
from torchl1l2.operators import DCT, FFT, Diagonal, HStack, Identity, Mask, VStack, Wavelet


@pytest.fixture(autouse=True, params=["as a matrix", "matrix-free"])
def _either_form(request, monkeypatch):
    if request.param == "matrix-free":
        never_form_operators(monkeypatch)


def sparse(n, count, seed=0):
    generator, x = np.random.default_rng(seed), np.zeros(n)
    x[generator.choice(n, count, replace=False)] = generator.choice([-1, 1], count) * (
        1 + generator.random(count)
    )
    return x


@pytest.mark.parametrize("real", [False, True])
def test_multi_coil_mri(real):
    shape = (16, 16)
    image = np.zeros(shape, float if real else complex)
    image[4:12, 4:8], image[8:10, 10:14] = 1, 0.5 if real else 0.5j
    rows, columns = np.mgrid[0:1:16j, 0:1:16j]
    coils = [
        np.exp(-((rows - r) ** 2) - (columns - c) ** 2 + 2j * (r * columns - c * rows))
        for r in (0, 1)
        for c in (0, 1)
    ]
    mask = np.random.default_rng(0).random(shape) < 0.2
    b = np.concatenate([np.fft.fft2(coil * image, norm="ortho")[mask] for coil in coils])
    assert len(b) < image.size

    A = VStack([FFT(shape, mask) @ Diagonal(coil) for coil in coils])
    result = tl.recover(A @ Wavelet(shape, "haar"), b, real=real)
    truth, _ = pywt.coeffs_to_array(pywt.wavedecn(image, "haar", "periodization"))
    np.testing.assert_allclose(result.x, truth.ravel(), atol=1e-6)
    assert result.x.is_complex() != real


@pytest.mark.parametrize("scale", [1, 2**-0.5])
def test_a_union_of_bases(scale):
    spikes, tones = sparse(128, 5), sparse(128, 4, seed=1)
    b = scale * (spikes + scipy.fft.idct(tones, norm="ortho"))
    result = tl.recover(scale * HStack(Identity(128), DCT(128).H), b)
    np.testing.assert_allclose(result.x, np.concatenate([spikes, tones]), atol=1e-6)
    assert not result.x.is_complex()


def test_sampling_with_replacement():
    x, kept = sparse(128, 4), np.random.default_rng(0).integers(128, size=64)
    assert len(set(kept)) < len(kept)
    result = tl.recover(Mask(128, kept) @ DCT(128).H, scipy.fft.idct(x, norm="ortho")[kept])
    np.testing.assert_allclose(result.x, x, atol=1e-6)


def test_an_odd_volume():
    shape = (5, 7, 9)
    x, mask, W = sparse(315, 6), np.random.default_rng(0).random(shape) < 0.4, Wavelet(shape, "db2")
    b = np.fft.fftn(W(x).numpy().reshape(shape), norm="ortho")[mask]
    np.testing.assert_allclose(tl.recover(FFT(shape, mask) @ W, b, real=True).x, x, atol=1e-6)
