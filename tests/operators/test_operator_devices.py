"""Combined operators and repeated indices use only what CUDA and MPS have, and add in a fixed order."""

import copy

import pytest
import torch
from emulated import DEVICE, emulated_device
from reference import normal

from torchl1l2.operators import DCT, FFT, BlockDiagonal, Diagonal, HStack, Identity, Mask, VStack, Wavelet

pytestmark = pytest.mark.skipif(
    torch.__version__ < "2.13", reason="the list of complex operations is that of 2.13"
)

REAL = normal(5, 12).float()
COMPLEX = torch.complex(REAL[0], REAL[1])
REPEATED = torch.arange(60) % 5
OPERATORS = {
    "mask with repeats": Mask(12, REPEATED),
    "fft with repeats": FFT((2, 3, 2), REPEATED),
    "dct with repeats": DCT(12, REPEATED),
    "odd wavelet": DCT((3, 1, 5)) @ Wavelet((3, 1, 5), "db2", levels=2),
    "hstack": HStack(Identity(5), REAL, FFT(5)),
    "vstack": VStack(REAL, FFT(12) @ Diagonal(COMPLEX)),
    "block diagonal": BlockDiagonal(Identity(2), REAL, Diagonal(COMPLEX)),
    "arithmetic": 2j * DCT(12) - Diagonal(REAL[0]) / 3,
    "tensor factors": torch.tensor(2.0) * Identity(12) / torch.tensor(1 + 1j),
}


def everything(A, *signals):
    results = [A.to_dense(device=signals[0].device), A.norm()]
    for x in signals:
        back = A.adjoint(A(x.requires_grad_()))
        results += [back, *torch.autograd.grad(back.abs().square().sum(), x)]
    return [result.detach() for result in results]


@pytest.mark.parametrize("A", OPERATORS.values(), ids=OPERATORS)
def test_the_answers_are_those_of_the_cpu(A):
    real = normal(2, A.shape[1]).float()
    inputs = A, real, torch.complex(real, real.flip(-1))
    expected, inputs = everything(*copy.deepcopy(inputs)), copy.deepcopy(inputs)
    with emulated_device() as device:
        found = everything(*(value.to(DEVICE) for value in inputs))
        assert {result.device.type for result in found} == {DEVICE.type}
        found = [result.cpu() for result in found]
    # Torch's product of one vector with a matrix ends in `squeeze_`, which changes only a shape.
    assert not {fault for fault in device.faults if not fault.startswith("squeeze_.")}
    for result, truth in zip(found, expected, strict=True):
        assert (result - truth).norm() <= 1e-4 * truth.norm()
