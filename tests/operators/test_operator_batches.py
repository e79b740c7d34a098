"""A mask or a kernel for each problem, several coils, and a dictionary of filters."""

import numpy as np
import pytest
import pywt.data
import scipy.signal
import torch
from reference import normal
from stand_ins import never_form_operators
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.operators import DCT, FFT, Convolution, ConvolutionalDictionary, Mask, MultiCoil, VStack

SHAPE = (12, 10)
MASKS = torch.rand(2, 3, *SHAPE, generator=torch.Generator().manual_seed(0)) < 0.6
KERNELS = normal(2, 3, 3, 4)
MAPS = torch.complex(normal(4, *SHAPE), normal(4, *SHAPE).flip(0))
KINDS = {
    "mask": (Mask, MASKS),
    "fft": (FFT, MASKS),
    "kernel": (Convolution, KERNELS),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("batch", [(), (3,), (4, 2, 3)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_each_problem_meets_its_own_operator(kind, batch, dtype):
    make, values = KINDS[kind]
    A, x = make(SHAPE, values), normal(*batch, 120).to(dtype) * (1 + 2j if dtype.is_complex else 1)
    y = A(x)
    assert A.batch_shape == A.norm().shape == (2, 3)
    for i, j in np.ndindex(2, 3):
        own, signal = make(SHAPE, values[i, j]), x.expand(*y.shape[:-1], -1)[..., i, j, :]
        assert_close(y[..., i, j, : own.shape[0]], own(signal))
        assert not y[..., i, j, own.shape[0] :].any()
        assert_close(A.adjoint(y + 1)[..., i, j, :], own.adjoint(own(signal) + 1))


def test_coils_with_a_mask_for_each_problem():
    A, x = MultiCoil(MAPS, MASKS), normal(120).to(MAPS.dtype)
    own = MultiCoil(MAPS, MASKS[1, 2])
    assert_close(A.adjoint(A(x))[1, 2], own.adjoint(own(x)))


def test_coils_are_sampled_transforms_of_weighted_images():
    x = normal(*SHAPE)
    expected = np.fft.fft2((MAPS * x).numpy(), norm="ortho")[:, MASKS[0, 0]].ravel()
    assert_close(MultiCoil(MAPS, MASKS[0, 0])(x.flatten()).numpy(), expected)


@pytest.mark.parametrize("sizes", [(4,), (3, 4), (2, 3, 2)])
def test_a_dictionary_sums_the_convolutions_of_its_maps(sizes):
    shape = (7, 6, 5)[: len(sizes)]
    filters, maps = normal(3, *sizes), normal(3, *shape)
    expected = sum(scipy.signal.convolve(*pair, "same") for pair in zip(maps, filters, strict=True))
    assert_close(ConvolutionalDictionary(shape, filters)(maps.flatten()).numpy(), expected.ravel())


@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("mode", ["same", "valid"])
def test_one_kernel_blurs_each_colour(axis, mode):
    picture, kernel = normal(3, *SHAPE), KERNELS[0, 0]
    expected = np.stack([scipy.signal.convolve(plane, kernel, mode) for plane in picture], axis)
    picture = picture.movedim(0, axis)
    assert_close(Convolution(picture.shape, kernel, mode=mode)(picture.flatten()).numpy(), expected.ravel())


@pytest.mark.parametrize("is_large", [False, True])
def test_sparse_signals_under_their_own_masks(is_large, monkeypatch):
    if is_large:
        never_form_operators(monkeypatch)
    x = torch.zeros(2, 3, 120, dtype=torch.float64).index_fill_(-1, torch.tensor([5, 40, 77]), 1.0)
    A = Mask(SHAPE, MASKS) @ DCT(SHAPE)
    assert_close(tl.recover(A, A(x), noise=torch.zeros(2, 3)).x, x)
    lam = torch.tensor([1e-6, 1e-2, 1e-6], dtype=x.dtype)
    errors = (tl.solve(A, A(x), lam, damping=0).x - x).norm(dim=-1)
    assert ((errors < 1e-4) == (lam < 1e-4)).all()


def test_pictures_under_their_own_blurs_and_the_gradient_to_those():
    x = torch.tensor(pywt.data.ascent()[200:248, 200:248] / 255).flatten()
    kernels = torch.nn.Parameter(torch.rand(2, 3, 3, generator=torch.Generator().manual_seed(0)).double())
    A = VStack(Convolution((48, 48), kernels, mode="circular"))
    b = A(x).detach() + 0.02 * normal(2, 48 * 48)
    found = tl.Recoverer(A, shape=(48, 48), bounds=(0, 1))(b).x
    own = torch.nn.Parameter(kernels[1].detach())
    alone = tl.Recoverer(Convolution((48, 48), own, mode="circular"), shape=(48, 48), bounds=(0, 1))(b[1]).x
    assert_close(found[1], alone)
    (found[1].square().sum() + alone.square().sum()).backward()
    assert_close(kernels.grad, torch.stack([0 * own, own.grad]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mask(SHAPE, MASKS & torch.tensor([True, False]).view(2, 1, 1, 1)), "one keeps none"),
        (lambda: DCT(SHAPE, MASKS), "one mask for all problems"),
        (lambda: MultiCoil(torch.ones(5)), r"\(coils, \*shape\)"),
        (lambda: ConvolutionalDictionary(SHAPE, torch.ones(3, 3)), "an axis of atoms"),
        (lambda: Mask(SHAPE, MASKS)(torch.ones(4, 120)), "must broadcast"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
