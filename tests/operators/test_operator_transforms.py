"""The built-in operators against NumPy, SciPy and PyWavelets."""

from pathlib import Path

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.signal
import scipy.sparse
import torch
from torch import nn

from torchl1l2.operators import DCT, FFT, Convolution, Dense, Mask, Sparse, Wavelet, as_operator


def normal(shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def assert_close(result, expected, tolerance=1e-12):
    np.testing.assert_allclose(result, np.ravel(expected), rtol=0, atol=tolerance)


SAMPLED = {
    Mask: (np.copy, np.copy),
    FFT: (lambda x: np.fft.fftn(x, norm="ortho"), lambda y: np.fft.ifftn(y, norm="ortho")),
    DCT: (lambda x: scipy.fft.dctn(x, norm="ortho"), lambda y: scipy.fft.idctn(y, norm="ortho")),
}
# The long ones take the DCT's two-stage route: a power of two, an odd length, a prime and an image.
SHAPES = [1, 2, 3, 16, 17, (1, 5), (6, 7), (8, 8), 2**15, 3**9, 20_000, 16_411, (2, 2**14)]
SHAPES += [(3, 4, 5), (4, 1, 2)]


@pytest.mark.parametrize("kind", SAMPLED)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("fraction", [0.25, 1])
def test_sampled_transforms(kind, shape, fraction):
    transform, inverse = SAMPLED[kind]
    x = normal(shape)
    kept = np.random.default_rng(1).permutation(x.size)[: max(1, int(fraction * x.size))]
    A, y, filled = kind(shape, kept), normal(len(kept)), np.zeros(x.size)
    filled[kept] = y
    for dtype, tolerance in (("f8", 1e-12), ("f4", 2e-5)):
        assert_close(A(x.ravel().astype(dtype)), transform(x).ravel()[kept], tolerance)
        assert_close(A.adjoint(y.astype(dtype)), inverse(filled.reshape(x.shape)), tolerance)


def test_long_dct_has_batches_and_gradients():
    A = DCT(2**15, range(0, 2**15, 3))
    x = torch.tensor(normal((2, 2**15)), requires_grad=True)
    expected = scipy.fft.dct(x.detach().numpy(), norm="ortho")[:, ::3]
    y = A(x)
    assert_close(y.detach().ravel(), expected)
    (gradient,) = torch.autograd.grad(y.square().sum() / 2, x)
    torch.testing.assert_close(gradient, A.adjoint(y))
    torch.testing.assert_close(torch.autograd.grad(A.adjoint(y), y, x)[0], y)
    torch.testing.assert_close(torch.vmap(A)(x), y)
    assert A.adjoint(A.to("meta")(x.to("meta"))).shape == x.shape


@pytest.mark.parametrize("kind", SAMPLED)
def test_boolean_masks(kind):
    x, mask = normal((4, 6)), normal((4, 6), seed=1) > 0
    for given in (mask, torch.tensor(mask), mask.ravel(), mask.tolist()):
        assert_close(kind((4, 6), given)(x.ravel()), SAMPLED[kind][0](x)[mask])


@pytest.mark.parametrize("kind", SAMPLED)
def test_state_dict_carries_the_mask(kind):
    A, x = kind(8, [1, 2]), normal(8)
    A.load_state_dict(kind(8, [7, 4]).state_dict())
    assert_close(A(x), SAMPLED[kind][0](x)[[7, 4]])


@pytest.mark.parametrize("kind", SAMPLED)
@pytest.mark.parametrize("shape", [12, (3, 4), (2, 3, 2)])
@pytest.mark.parametrize("count", [9, 40])
def test_repeated_indices(kind, shape, count):
    kept = np.random.default_rng(0).integers(12, size=count)
    matrix = np.stack([SAMPLED[kind][0](spike.reshape(shape)).ravel()[kept] for spike in np.eye(12)], 1)
    A, x, y = kind(shape, kept), normal(12), normal(count) + 1j * normal(count, seed=1)
    assert_close(A(x), matrix @ x)
    assert_close(A.adjoint(y), matrix.conj().T @ y)
    assert 1 <= A.norm().item() / np.linalg.norm(matrix, 2) <= 1 + 1e-6


@pytest.mark.parametrize("kind", SAMPLED)
def test_state_dict_brings_and_removes_repeats(kind):
    A, x = kind(8, [1, 2, 3, 4]), normal(8)
    for kept, norm in (([5, 5, 5, 5], 2), ([6, 0, 6, 1], 2**0.5), ([7, 4, 0, 1], 1)):
        A.load_state_dict(kind(8, kept).state_dict())
        filled = np.bincount(kept, x[:4], minlength=8)
        assert_close(A(x), SAMPLED[kind][0](x)[kept])
        assert_close(A.adjoint(x[:4]), SAMPLED[kind][1](filled))
        assert A.norm().item() == pytest.approx(norm)
        assert A._orthonormal_rows == (norm == 1)


@pytest.mark.parametrize("kind", ["mask", "fft", "dct"])
def test_an_operator_pickled_by_the_first_release_can_be_given_repeats(kind):
    path = Path(__file__).parents[1] / "compatibility/fixtures/modules.pt"
    A, kept, x = torch.load(path, weights_only=False)[f"step_{kind}"].A, [3, 3, 3, 3, 0, 9, 9, 2], normal(16)
    assert A._orthonormal_rows
    A.load_state_dict({"indices": torch.tensor(kept)})
    assert_close(A(x), SAMPLED[type(A)][0](x)[kept])
    assert A.norm().item() == pytest.approx(2)


def test_casting_does_not_round_a_transform():
    x = normal(16)
    assert_close(DCT(16).half().double()(x), scipy.fft.dct(x, norm="ortho"))
    assert DCT(16).dtype is None


@pytest.mark.parametrize("A", [DCT(16), Wavelet(16), Convolution(16, torch.ones(3))])
def test_half_precision_and_autocast(A):
    x = torch.tensor(normal(16)).bfloat16()
    expected = A(x.float())
    torch.testing.assert_close(A(x), expected.bfloat16())
    with torch.autocast("cpu"):
        assert torch.equal(A(x.float()), expected)


@pytest.mark.parametrize("mode", ["same", "full", "valid", "circular"])
@pytest.mark.parametrize(
    ("shape", "size"), [(9, 1), (9, 4), (10, 5), (7, 7), ((5, 6), (2, 3)), ((4, 3, 5), (3, 2, 4))]
)
@pytest.mark.parametrize("factor", [1, 1 + 2j])
def test_convolution(mode, shape, size, factor):
    x, kernel = normal(shape), factor * normal(size, seed=1)
    A = Convolution(shape, kernel, mode=mode)
    if mode == "circular":
        tiled = scipy.signal.convolve(np.tile(x, [3] * x.ndim), kernel, "same")
        expected = tiled[tuple(slice(n, 2 * n) for n in x.shape)]
    else:
        expected = scipy.signal.convolve(x, kernel, mode)
    assert_close(A(x.ravel()), expected)
    torch.testing.assert_close(A.adjoint(np.eye(A.shape[0])), A(np.eye(A.shape[1])).mH)
    truth = np.linalg.norm(A.to_dense(), 2)
    assert truth <= A.norm() <= (truth * (1 + 1e-12) if mode == "circular" else np.abs(kernel).sum() + 1e-12)


def test_convolution_with_a_long_kernel_keeps_the_precision_of_its_input():
    x, kernel = normal(4), normal(11, seed=1)
    y = Convolution(4, kernel)(x.astype("f4"))
    assert y.dtype == torch.float32
    assert_close(y, scipy.signal.convolve(x, kernel, "same"), 1e-5)


@pytest.mark.filterwarnings("ignore:Level value of")
@pytest.mark.parametrize("name", ["haar", "db2", "db3", "db4", "db10", "sym5", "coif2"])
@pytest.mark.parametrize(
    ("shape", "levels"), [(64, None), (24, 3), (2, 1), ((16, 24), 2), ((8, 8), 3), ((4, 12, 8), 2)]
)
def test_wavelet(name, shape, levels):
    x, W = normal(shape), Wavelet(shape, name, levels=levels)
    coefficients, _ = pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization", W.levels))
    assert_close(W.adjoint(x.ravel()), coefficients)
    assert_close(W(coefficients.ravel()), x, 1e-10)


def test_wavelet_default_levels():
    assert Wavelet(1024).levels == pywt.dwt_max_level(1024, "db4")
    assert Wavelet((200, 64), pywt.Wavelet("haar")).levels == 3
    assert Wavelet(250).levels == Wavelet((8, 512)).levels == 1  # as in the first release
    for shape in (251, (251, 64), (1, 251), (4, 250, 250)):
        assert Wavelet(shape).levels == pywt.dwt_max_level(250, "db4")


def analysis(x, name, levels):
    """PyWavelets on the even part of each axis, with an odd last sample left where it is."""
    x, sides = x.copy(), x.shape
    for _ in range(levels):
        block = x[tuple(map(slice, sides))]
        for axis, side in enumerate(sides):
            if side > 1:
                even = np.moveaxis(block, axis, 0)[: side - side % 2]
                even[:] = np.concatenate(pywt.dwt(even, name, "periodization", axis=0))
        sides = [max(side // 2, 1) for side in sides]
    return x


@pytest.mark.parametrize("name", ["haar", "db2", "db4", "coif2"])
@pytest.mark.parametrize(
    ("shape", "levels"),
    [(1, None), (3, 1), (31, 4), (97, None), (24, 4), ((7, 10), 3), ((1, 9), 2), ((3, 5, 11), 3)],
)
def test_wavelet_of_any_shape(name, shape, levels):
    x, W = normal(shape), Wavelet(shape, name, levels=levels)
    assert_close(W.adjoint(x.ravel()), analysis(x, name, W.levels))
    matrix = W(np.eye(x.size)).numpy().T
    assert_close(W.adjoint(np.eye(x.size)).ravel(), matrix)
    assert_close((matrix @ matrix.T).ravel(), np.eye(x.size))


def test_odd_lengths_cost_a_constant_signal_one_coefficient_a_level():
    coefficients = Wavelet(255, "db4", levels=5).adjoint(np.ones(255))
    assert (coefficients.abs() > 1e-10).sum() == 255 // 2**5 + 5


@pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr", "bsc", "hybrid"])
def test_torch_sparse_layouts(layout):
    dense, x = torch.tensor(normal((4, 6))).relu(), torch.tensor(normal(6))
    blocks = (2, 2) if layout in ("bsr", "bsc") else None
    if layout == "hybrid":
        matrix = dense.to_sparse(1)
    else:
        matrix = dense.to_sparse(layout=getattr(torch, f"sparse_{layout}"), blocksize=blocks)
    A = as_operator(matrix)
    assert isinstance(A, Sparse)
    torch.testing.assert_close(A.adjoint(A(x)), dense.T @ dense @ x)


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
def test_scipy_sparse_forms_with_repeated_integer_entries(form, kind):
    matrix = kind(([1, 2, 3, 4], ([2, 0, 2, 0], [1, 3, 1, 0])), shape=(4, 4)).asformat(form)
    stored = matrix.nnz
    assert_close(as_operator(matrix)(np.arange(4)), [6, 0, 4, 0])
    assert matrix.nnz == stored


def test_sparse_matrix_with_no_entries():
    A = Sparse(scipy.sparse.csr_array((2, 3)))
    assert_close(A(np.ones(3)), [0, 0])
    assert A.norm() == 0


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    "build",
    [
        Dense,
        lambda values: Sparse(
            torch.sparse_coo_tensor([[1, 0, 1], [2, 0, 2]], values[0], check_invariants=True)
        ),
        lambda values: Convolution((3, 4), values),
        lambda values: (values @ DCT(5, [0, 3, 4])).H,
    ],
)
def test_gradients_reach_the_numbers_of_an_operator(build, dtype):
    def there_and_back(values):
        A = build(values)
        return A.adjoint(A(normal(A.shape[1])))

    assert torch.autograd.gradcheck(there_and_back, torch.tensor(normal((2, 3))).to(dtype).requires_grad_())


@pytest.mark.parametrize("sparse", [False, True])
def test_parameters_can_be_trained(sparse):
    start = torch.eye(4).to_sparse() if sparse else torch.tensor([0.0, 1.0, 0.0])
    A = Sparse(nn.Parameter(start)) if sparse else Convolution(4, nn.Parameter(start))
    x, optimizer = torch.eye(4), torch.optim.SGD(A.parameters(), lr=0.1)
    for _ in range(60):
        optimizer.zero_grad()
        (A(x) - 3 * x).square().sum().backward()
        optimizer.step()
    torch.testing.assert_close(A(x), 3 * x)
    assert A.double().dtype == torch.float64


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: FFT((2, 2, 2, 2)), ValueError, r"shape must be a length, .* or \(depth, height, width\)"),
        (lambda: DCT(0), ValueError, "shape must be at least 1"),
        (lambda: DCT(4.0), TypeError, "shape must be an integer"),
        (lambda: FFT(4, [0.0, 1.0]), TypeError, "mask must hold booleans or integer"),
        (lambda: FFT(4, [True, False]), ValueError, r"boolean mask must have shape \(4,\)"),
        (lambda: FFT(4, [False] * 4), ValueError, "keeps none"),
        (lambda: FFT(4, []), ValueError, "keeps none"),
        (lambda: DCT(4, [4]), ValueError, "indices from 0 to 3"),
        (lambda: DCT(4, [-1]), ValueError, "indices from 0 to 3"),
        (lambda: Mask(4, [0, 1, 1, 0]), ValueError, "convert it to booleans"),
        (lambda: Mask((2, 2), [[0, 1]]), ValueError, "flat list of indices"),
        (lambda: Convolution((4, 4), [1.0]), ValueError, "kernel must be non-empty and 2-D"),
        (lambda: Convolution(2, [1, 2, 3], mode="valid"), ValueError, "kernel must fit"),
        (lambda: Convolution(4, [1.0], mode="wrap"), ValueError, "mode must be one of"),
        (lambda: Wavelet(24, levels=5), ValueError, "levels must be at most 4 for shape 24"),
        (lambda: Wavelet(16, levels=0), ValueError, "levels must be at least 1"),
        (lambda: Wavelet(16, "bior2.2"), ValueError, "must be orthogonal"),
        (lambda: Wavelet(16, "dmey"), ValueError, "must be orthogonal"),
        (lambda: Wavelet(16, "morl"), ValueError, "wavelet must be a name such as"),
        (lambda: Wavelet(16, 4), TypeError, "name or a pywt.Wavelet"),
        (lambda: Sparse(torch.eye(2)), TypeError, "must be a sparse tensor"),
        (lambda: Sparse(torch.ones(2, 2, 2).to_sparse()), ValueError, r"shape \(m, n\)"),
        (lambda: Dense(torch.eye(2).to_sparse()), TypeError, "use Sparse"),
        (lambda: Dense(torch.ones(3)), ValueError, r"shape \(\.\.\., m, n\)"),
        (lambda: as_operator("A"), TypeError, "A must be a tensor or an array"),
        (lambda: as_operator((abs, abs)), TypeError, "operators.Functions"),
        (lambda: as_operator(abs), TypeError, "operators.Functions"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("build", [Dense, lambda values: Convolution((3, 4), values).H])
@pytest.mark.parametrize("hold", [torch.clone, nn.Parameter])
def test_a_change_of_precision_keeps_an_operator_complex(build, hold):
    A = build(hold(torch.tensor(normal((2, 3)) + 1j)))
    matrix = A.to_dense().detach().clone()
    torch.testing.assert_close(A.to(torch.float32).to_dense(), matrix.to(torch.complex64))
    assert A.double().dtype == torch.complex128


@pytest.mark.filterwarnings("ignore:Complex modules")
def test_a_cast_can_make_an_operator_complex():
    A = (Convolution(4, [1.0, 2.0]) @ DCT(4)).to(torch.complex128)
    assert A.is_complex
    assert_close(A(np.ones(4)), np.convolve([2, 0, 0, 0], [1, 2])[:4])
