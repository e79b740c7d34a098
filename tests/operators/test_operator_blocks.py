"""Stacks, sums, multiples and diagonals against explicit NumPy and SciPy matrices."""

import copy
import operator
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import nn

import torchl1l2 as tl
from torchl1l2.operators import (
    DCT,
    FFT,
    BlockDiagonal,
    Dense,
    Diagonal,
    Functions,
    HStack,
    Identity,
    Mask,
    VStack,
)

COSINES = scipy.fft.dct(np.eye(4), axis=0, norm="ortho")
FOURIER = np.fft.fft(np.eye(4), norm="ortho")


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).normal(size=shape)


def assert_is(A, matrix, slack=1.021):
    """In its products, its explicit form, its kind and its norm."""
    *batch, m, n = matrix.shape
    assert (A.shape, A.batch_shape, A.is_complex) == ((m, n), tuple(batch), np.iscomplexobj(matrix))
    for unit in (1, 1 - 2j):
        x, y = unit * normal(3, *batch, n), unit * normal(m)
        expected = (matrix @ x[..., None])[..., 0], y @ matrix.conj()
        torch.testing.assert_close((A(x), A.adjoint(y)), tuple(map(torch.tensor, expected)))
    torch.testing.assert_close(A.to_dense(dtype=torch.float64), torch.tensor(matrix))
    torch.testing.assert_close(A.H.to_dense(dtype=torch.float64), torch.tensor(matrix).mH.resolve_conj())
    ratio = A.norm().double().numpy() / np.linalg.norm(matrix, 2, axis=(-2, -1))
    assert A.norm().shape == A.batch_shape
    assert np.all((ratio >= 1 - 1e-14) & (ratio <= slack))


REAL, COMPLEX = normal(4, 4), normal(4, 4, seed=1) + 1j * normal(4, 4, seed=2)
PARTS = {
    "array": (REAL, REAL),
    "complex array": (COMPLEX, COMPLEX),
    "tensor": (torch.tensor(REAL), REAL),
    "scipy sparse": (scipy.sparse.csr_array(REAL), REAL),
    "torch sparse": (torch.tensor(REAL).to_sparse(), REAL),
    "fft": (FFT(4), FOURIER),
}
STACKS = {HStack: np.hstack, VStack: np.vstack, BlockDiagonal: lambda parts: scipy.linalg.block_diag(*parts)}
COMBINATIONS = [*STACKS, operator.add, operator.sub]


@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize(("part", "matrix"), PARTS.values(), ids=PARTS)
def test_stacks(stack, part, matrix):
    other = normal(4, 2) if stack is HStack else normal(3, 4)
    external = scipy.sparse.linalg.aslinearoperator(other)
    assert_is(stack(DCT(4), part, external), STACKS[stack]([COSINES, matrix, other]))
    assert_is(stack(part), matrix)


@pytest.mark.parametrize("stack", STACKS)
@pytest.mark.parametrize("collect", [list, tuple, iter, nn.ModuleList])
def test_parts_may_come_as_one_collection(stack, collect):
    assert_is(stack(collect([DCT(4), Identity(4)])), STACKS[stack]([COSINES, np.eye(4)]), slack=1 + 1e-6)


def test_a_block_matrix():
    A = VStack(HStack(FFT(4), normal(4, 2)), HStack(-Identity(4), np.zeros((4, 2))))
    assert_is(A, np.block([[FOURIER, normal(4, 2)], [-np.eye(4), np.zeros((4, 2))]]))


@pytest.mark.parametrize("sign", [operator.add, operator.sub])
@pytest.mark.parametrize(("part", "matrix"), PARTS.values(), ids=PARTS)
def test_sums_take_a_matrix_on_either_side(sign, part, matrix):
    assert_is(sign(DCT(4), part), sign(COSINES, matrix))
    assert_is(sign(part, DCT(4)), sign(matrix, COSINES))


def test_a_difference_of_sums_and_a_long_sum():
    assert_is(DCT(4) - REAL - (FFT(4) - Identity(4)), COSINES - REAL - FOURIER + np.eye(4))
    assert sum([Identity(1)] * 400)(torch.ones(1)) == 400


@pytest.mark.parametrize(
    "c",
    [
        *(3, -0.1, 1 - 2j, Fraction(1, 3)),
        *(np.int64(3), np.float32(0.5), np.float64(0.1), np.complex64(2j), np.array(0.7)),
        *(torch.tensor(3), torch.tensor(-0.5), torch.tensor(1 + 2j), nn.Parameter(torch.tensor(0.25))),
    ],
    ids=repr,
)
def test_multiples(c):
    number = c.item() if hasattr(c, "item") else c + 0.0
    for A, matrix in ((DCT(4), COSINES), (Dense(COMPLEX), COMPLEX)):
        assert_is(c * A, number * matrix, slack=1 + 1e-6)
        assert_is(A * c, number * matrix, slack=1 + 1e-6)
        assert_is(A / c, matrix / number, slack=1 + 1e-6)


@pytest.mark.parametrize("values", [normal(5), normal(2, 3).T, COMPLEX, normal(2, 3, 2), [1, -3]])
def test_diagonal(values):
    assert_is(Diagonal(values), np.diag(np.ravel(values) + 0.0), slack=1 + 1e-14)


def test_identity_returns_a_copy():
    x, A = torch.ones(6), Identity((1, 2, 3))
    A(x).zero_(), A.adjoint(x).zero_()
    assert x.all()
    assert_is(A, np.eye(6), slack=1)


@pytest.mark.parametrize("combine", COMBINATIONS)
def test_one_matrix_per_problem(combine):
    left, right = normal(2, 1, 4, 4), normal(3, 4, 4)
    truth = STACKS.get(combine, lambda parts: combine(*parts))
    matrices = [[truth([2 * one[0], truth([FOURIER, other])[:4, :4]]) for other in right] for one in left]
    inner = combine(FFT(4), right)
    corner = Mask(inner.shape[0], range(4)) @ inner @ Mask(inner.shape[1], range(4)).H
    assert_is(combine(2 * Dense(left), corner), np.array(matrices))
    assert_is(combine(FFT(4), right), np.array([truth([FOURIER, other]) for other in right]))


def test_numbers_and_diagonals_keep_the_precision_of_the_signal():
    x = torch.ones(4)
    assert (np.float64(2) * DCT(4)).dtype is None
    for A in (np.float64(2) * DCT(4), DCT(4) / torch.tensor(2.0).double(), Diagonal(normal(4))):
        assert A(x).dtype == A.adjoint(x).dtype == torch.float32
        assert A(x.half()).dtype == torch.float16
    for A in (1j * DCT(4), torch.tensor(1j) * DCT(4), Diagonal(COMPLEX[0]), VStack(DCT(4), FFT(4))):
        assert A(x).dtype == A(x.half()).dtype == torch.complex64
    assert VStack(Identity(4), REAL)(x).dtype == torch.float64  # as `Dense` promotes


@pytest.mark.filterwarnings("ignore:Complex modules")
def test_casts_reach_the_parts():
    A = HStack(Diagonal(COMPLEX[0]), REAL).float()
    torch.testing.assert_close(A.to_dense(), torch.tensor(np.hstack([np.diag(COMPLEX[0]), REAL])).cfloat())
    assert_is((2 * VStack(Diagonal(REAL[0]))).to(torch.complex128), 2 * np.diag(REAL[0]) + 0j)


def test_a_factor_on_the_cpu_follows_the_operator():
    assert (torch.tensor(2.0) * Dense(REAL).to("meta")).device.type == "meta"


def test_orthonormal_rows_are_claimed_only_where_they_hold():
    union = HStack(Identity(4), DCT(4).H)
    for A in (
        1j * FFT(4),
        2**-0.5 * union,
        (2 * DCT(4)).H / 2,
        BlockDiagonal(union, 2**0.5 * FFT(4)) / 2**0.5,
    ):
        assert A._orthonormal_rows
        matrix = A.to_dense(dtype=torch.float64).numpy()
        np.testing.assert_allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), atol=1e-14)
    for A in (
        union,
        union / 1.41421356,
        (union / 2**0.5).H,
        VStack(Identity(4), DCT(4)) / 2**0.5,
        VStack(Mask(4, [0]), Mask(4, [0])),
        BlockDiagonal(Identity(4), Identity(4) / 2),
        HStack(Identity(4), REAL),
        nn.Parameter(torch.tensor(1.0)) * Identity(4),
    ):
        assert not A._orthonormal_rows


def test_a_subclass_that_changes_the_product_loses_the_shortcuts():
    class Tripled(HStack):
        def forward(self, x):
            return 3 * super().forward(x)

        def adjoint(self, y):
            return 3 * super().adjoint(y)

    assert_is(Tripled(Identity(4), DCT(4)) / 2, 1.5 * np.hstack([np.eye(4), COSINES]))


def built_from(values, c):
    blocks = BlockDiagonal(Diagonal(values), Identity(1))
    return VStack(c * blocks - FFT(5), HStack(Diagonal(values) / c, torch.ones(4, 1).double()))


@pytest.mark.parametrize("unit", [1, 1 + 1j])
def test_gradients_reach_values_and_factors(unit):
    def there_and_back(values, c):
        A = built_from(values, c)
        return A.adjoint(A(normal(5)))

    inputs = [torch.tensor(np.array(unit * value), requires_grad=True) for value in (normal(2, 2), 0.7)]
    assert torch.autograd.gradcheck(there_and_back, inputs)


def test_parameters_stay_live_and_are_stored():
    values, c = nn.Parameter(torch.tensor(normal(2, 2))), nn.Parameter(torch.tensor(0.7).double())
    A = built_from(values, c)
    assert set(A.parameters()) == {values, c}
    with torch.no_grad():
        values += 1
        c *= 3
    expected = built_from(values.detach(), c.item()).to_dense()
    loaded = built_from(torch.ones(2, 2).double(), torch.ones(()).double())
    loaded.load_state_dict(A.state_dict())
    for twin in (A, loaded, copy.deepcopy(A), pickle.loads(pickle.dumps(A))):
        torch.testing.assert_close(twin.to_dense(), expected)


def test_a_users_function_gets_contiguous_pieces():
    flat = Functions(lambda x: x.view(-1).view(x.shape), lambda y: y.view(-1).view(y.shape), (4, 4))
    assert_is(BlockDiagonal(flat, REAL), scipy.linalg.block_diag(np.eye(4), REAL))


@pytest.mark.parametrize("combine", [*COMBINATIONS, lambda _, part: 2 * part])
@pytest.mark.parametrize(
    ("part", "message"),
    [
        (Functions(lambda x: x.cumsum(-1), lambda y: y.cumsum(-1), (4, 4)), "does not match its forward"),
        (Diagonal([1, np.nan, 1, 1]), "A must be finite"),
        (torch.tensor(np.inf) * Identity(4), "the factor of A must be finite"),
        (Identity(4) / torch.tensor(0.0), "cannot divide an operator by zero"),
    ],
)
def test_a_solve_checks_every_part(combine, part, message):
    A = combine(DCT(4), part)
    with pytest.raises(ValueError, match=message):
        tl.recover(A, torch.ones(A.shape[0]))


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: HStack(DCT(4), DCT(4), DCT(3)), ValueError, r"number of rows.* part 2 has shape \(3, 3\)"),
        (lambda: VStack(DCT(4), np.ones((4, 3))), ValueError, "same number of columns"),
        (lambda: BlockDiagonal(), ValueError, "at least one part"),
        (lambda: HStack([]), ValueError, "at least one part"),
        (lambda: HStack(DCT(4), np.ones(4)), ValueError, r"part 1 of HStack .* got \(4,\)"),
        (lambda: VStack(DCT(4), None), TypeError, "part 1 of VStack"),
        (lambda: HStack(normal(2, 4, 4), normal(3, 4, 4)), ValueError, r"broadcast, got \(2,\), \(3,\)"),
        (lambda: DCT(4) + DCT(3), ValueError, r"cannot add operators of shapes \(4, 4\) and \(3, 3\)"),
        (lambda: np.ones((1, 4)) - DCT(4), ValueError, r"cannot subtract operators of shapes \(1, 4\)"),
        (lambda: DCT(4) + 1, TypeError, r"c \* Identity"),
        (lambda: torch.ones(4) - DCT(4), TypeError, "not a number or a vector"),
        (lambda: DCT(4) * DCT(4), TypeError, "use A @ B to compose"),
        (lambda: REAL * DCT(4), TypeError, r"got ndarray of shape \(4, 4\)"),
        (lambda: torch.ones(4) * DCT(4), TypeError, r"Diagonal\(values\) @ A"),
        (lambda: DCT(4) / "2", TypeError, "only be divided by a number"),
        (lambda: DCT(4) / 0, ValueError, "by zero"),
        (lambda: np.nan * DCT(4), ValueError, "factor must be finite"),
        (lambda: Diagonal(2.0), ValueError, r"c \* Identity"),
        (lambda: Diagonal([]), ValueError, "non-empty"),
        (lambda: Diagonal(np.ones((2, 2, 2, 2))), ValueError, "vector, image or volume"),
        (lambda: Diagonal(torch.eye(2).to_sparse()), TypeError, "dense tensor"),
        (lambda: Identity(0), ValueError, "at least 1"),
    ],
)
def test_bad_arguments(build, error, message):
    with pytest.raises(error, match=message):
        build()
