"""What every operator promises, checked on one of each kind."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchl1l2.operators import (
    DCT,
    FFT,
    BlockDiagonal,
    Convolution,
    ConvolutionalDictionary,
    Dense,
    Diagonal,
    Functions,
    Gradient,
    HStack,
    Identity,
    Mask,
    MultiCoil,
    Sparse,
    UndecimatedWavelet,
    VStack,
    Wavelet,
    as_operator,
)


def normal(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(sum(shape)))


def running_sum(x):
    return x.cumsum(-1)


def running_sum_adjoint(y):
    return y.flip(-1).cumsum(-1).flip(-1)


KEPT = [7, 0, 5, 6, 11]
REPEATED = [7, 0, 7, 6, 7, 0]
KINDS = {
    "dense": lambda: Dense(normal(5, 12)),
    "complex dense": lambda: Dense(normal(5, 12, dtype=torch.complex64)),
    "sparse": lambda: Sparse(normal(5, 12).relu().to_sparse()),
    "complex sparse": lambda: Sparse((normal(5, 12, dtype=torch.complex64) * normal(12).relu()).to_sparse()),
    "mask": lambda: Mask(12, KEPT),
    "fft": lambda: FFT(12, KEPT),
    "fft 2-D": lambda: FFT((3, 4), KEPT),
    "dct": lambda: DCT(12, KEPT),
    "dct whole": lambda: DCT(7),
    "dct 2-D": lambda: DCT((3, 4), KEPT),
    "convolution": lambda: Convolution(12, normal(4)),
    "convolution 2-D": lambda: Convolution((3, 4), normal(2, 3, dtype=torch.complex64), mode="full"),
    "colour convolution": lambda: Convolution((5, 6, 3), normal(2, 3)),
    "dictionary": lambda: ConvolutionalDictionary((6, 7), normal(2, 2, 3)),
    "complex dictionary": lambda: ConvolutionalDictionary(12, normal(2, 4, dtype=torch.complex64)),
    "coils": lambda: MultiCoil(normal(2, 3, 4, dtype=torch.complex64), KEPT),
    "wavelet": lambda: Wavelet(12, "haar"),
    "wavelet 2-D": lambda: Wavelet((4, 6), "db2"),
    "fft 3-D": lambda: FFT((2, 3, 2), KEPT),
    "dct 3-D": lambda: DCT((2, 3, 2), KEPT),
    "convolution 3-D": lambda: Convolution((2, 3, 4), normal(2, 2, 3), mode="circular"),
    "wavelet 3-D": lambda: Wavelet((2, 4, 2), "db2"),
    "functions": lambda: Functions(running_sum, running_sum_adjoint, (6, 6)),
    "scipy": lambda: as_operator(scipy.sparse.linalg.aslinearoperator(normal(5, 12).numpy())),
    "adjoint": lambda: FFT(12, KEPT).H,
    "composition": lambda: normal(3, 5) @ FFT(12, KEPT) @ Wavelet(12, "haar"),
    "mask with repeats": lambda: Mask(12, REPEATED),
    "fft with repeats": lambda: FFT((3, 4), REPEATED),
    "dct with repeats": lambda: DCT(12, REPEATED),
    "wavelet of a prime length": lambda: Wavelet(13, "db2", levels=3),
    "wavelet of an odd volume": lambda: Wavelet((3, 1, 5), "haar"),
    "gradient": lambda: Gradient((3, 4)),
    "frame": lambda: UndecimatedWavelet((3, 4), levels=2),
    "frame of order 2": lambda: UndecimatedWavelet(7, order=2),
    "identity": lambda: Identity((2, 3)),
    "diagonal": lambda: Diagonal(normal(7)),
    "complex diagonal": lambda: Diagonal(normal(2, 3, dtype=torch.complex64)),
    "hstack": lambda: HStack(normal(5, 3), Mask(12, KEPT)),
    "mixed hstack": lambda: HStack(Identity(5), FFT(12, KEPT)),
    "tight frame": lambda: FFT(12, KEPT) @ (HStack(Identity(12), DCT(12).H) / 2**0.5),
    "vstack": lambda: VStack(Identity(6), 2 * DCT(6)),
    "mixed vstack": lambda: VStack(normal(3, 12), FFT(12, KEPT)),
    "block diagonal": lambda: BlockDiagonal(Mask(12, KEPT), DCT(3)),
    "mixed block diagonal": lambda: BlockDiagonal(normal(2, 3), FFT(12, KEPT)),
    "sum": lambda: Identity(6) + DCT(6),
    "mixed difference": lambda: normal(5, 12) - FFT(12, KEPT),
    "negative": lambda: -DCT(12, KEPT),
    "complex multiple": lambda: (1 + 2j) * Mask(12, KEPT),
    "quotient by a tensor": lambda: Dense(normal(5, 12)) / torch.tensor(0.5 - 1j),
}
IN_TORCH = [kind for kind in KINDS if kind != "scipy"]


@pytest.fixture(params=KINDS)
def A(request):
    return KINDS[request.param]()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("batch", [(), (2, 3), (0,), (2, 0)])
def test_forward_and_adjoint_are_one_matrix(A, dtype, batch):
    m, n = A.shape
    result_dtype = torch.promote_types(dtype, torch.complex64) if A.is_complex else dtype
    matrix = A(torch.eye(n, dtype=torch.float64)).T.to(result_dtype)
    x, y = normal(*batch, n, dtype=dtype), normal(*batch, m, dtype=dtype)
    torch.testing.assert_close(A(x), x.to(result_dtype) @ matrix.T)
    torch.testing.assert_close(A.adjoint(y), y.to(result_dtype) @ matrix.conj())
    torch.testing.assert_close(A.to_dense(dtype=dtype), matrix)
    assert torch.equal(x, normal(*batch, n, dtype=dtype))
    assert torch.equal(y, normal(*batch, m, dtype=dtype))


def test_norm_and_orthonormal_rows(A):
    matrix = A.to_dense(dtype=torch.float64)
    truth = torch.linalg.matrix_norm(matrix, 2)
    assert truth * (1 - 1e-12) <= A.norm() <= 1.25 * truth
    identity = torch.eye(len(matrix), dtype=matrix.dtype)
    assert A._orthonormal_rows == torch.allclose(matrix @ matrix.mH, identity)


def test_passes_its_check_and_leaves_the_random_state_alone(A):
    state = torch.get_rng_state()
    for dtype in (torch.float32, torch.float64, torch.complex64):
        A._check(torch.empty(0, dtype=dtype))
    assert torch.equal(A.norm(), A.norm())
    assert torch.equal(torch.get_rng_state(), state)


def test_gradients_with_respect_to_the_input(A):
    for function, length in ((A, A.shape[1]), (A.adjoint, A.shape[0])):
        vectors = normal(2, length, dtype=torch.float64).requires_grad_()
        with torch.random.fork_rng():
            assert torch.autograd.gradcheck(function, vectors, fast_mode=True)
            assert torch.autograd.gradgradcheck(function, vectors, fast_mode=True)


@pytest.mark.filterwarnings("ignore:There is a performance drop")  # older torch loops over scatter_add_
def test_vmap(A):
    x, y = normal(3, A.shape[1]), normal(3, A.shape[0])
    torch.testing.assert_close(torch.vmap(A, in_dims=1)(x.T), A(x))
    torch.testing.assert_close(torch.vmap(A.adjoint)(y), A.adjoint(y))


def test_copies_and_pickles(A):
    x = normal(A.shape[1])
    for twin in (copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
        assert torch.equal(twin(x), A(x))


def test_inference_mode_does_not_spoil_later_gradients(A):
    x = normal(A.shape[1])
    with torch.inference_mode():
        expected = A.adjoint(A(x))
    x.requires_grad_()
    (A(x).abs().square().sum() / 2).backward()
    torch.testing.assert_close(x.grad, expected.real)


def test_meta_tensors(A):
    A = A.to("meta")
    y = A(torch.empty(2, A.shape[1], device="meta"))
    assert (y.shape, y.is_meta) == ((2, A.shape[0]), True)
    assert A.adjoint(y).shape == (2, A.shape[1])
    assert A.device in (None, torch.device("meta"))


def test_fake_tensors(A):
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert A.adjoint(A(torch.empty(2, A.shape[1]))).shape == (2, A.shape[1])


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.names.add(function.overloadpacket.__name__)
        self.dtypes.add(getattr(result, "dtype", None))
        return result


def test_needs_neither_float64_nor_the_host(A):
    x = normal(2, A.shape[1])
    with Recorder() as recorder:
        A.adjoint(A(x))
    assert recorder.dtypes & {torch.float32, torch.complex64}
    assert not recorder.dtypes & {torch.float64, torch.complex128}
    assert not recorder.names & {"_local_scalar_dense", "nonzero", "equal"}


@pytest.mark.parametrize("kind", IN_TORCH)
@pytest.mark.slow
def test_compiles_to_one_graph(kind):
    A = KINDS[kind]()
    x = normal(2, A.shape[1])
    torch.compiler.reset()
    compiled = torch.compile(lambda x: A.adjoint(A(x)), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(x), A.adjoint(A(x)))


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_accelerators(A, device):
    if not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    x = normal(2, A.shape[1])
    expected = A.adjoint(A(x))
    A = A.to(device)
    torch.testing.assert_close(A.adjoint(A(x.to(device))).cpu(), expected, rtol=1e-4, atol=1e-4)


def test_input_may_be_an_array_but_must_fit(A):
    m, n = A.shape
    torch.testing.assert_close(A(np.arange(n)), A(torch.arange(n).double()))
    with pytest.raises(ValueError, match=rf"x must have shape \(\.\.\., {n}\)"):
        A(torch.ones(n + 1))
    with pytest.raises(ValueError, match=rf"y must have shape \(\.\.\., {m}\)"):
        A.adjoint(torch.ones(m + 1))
