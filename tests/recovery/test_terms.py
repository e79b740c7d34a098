"""`recover` with `max_nonzeros`, against brute force, plain NumPy and the known signal."""

import itertools
from concurrent.futures import CancelledError

import numpy as np
import pytest
import scipy.optimize
import torch
from emulated import DEVICE, emulated_device
from stand_ins import never_form_operators, use_chunks_of

import torchl1l2 as tl
from torchl1l2 import operators
from torchl1l2.engines.numba import _gram_rows, _runtime

fields = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def least_residual(A, b, support, nonnegative=False):
    columns, b = A.numpy()[:, list(support)], b.numpy()
    if not len(support):
        return np.linalg.norm(b)
    columns = columns / np.linalg.norm(columns, axis=0)
    value = scipy.optimize.nnls(columns, b)[0] if nonnegative else np.linalg.lstsq(columns, b, rcond=None)[0]
    return np.linalg.norm(columns @ value - b)


def orthogonal_least_squares(A, b, k):
    support = []
    for _ in range(k):
        others = set(range(A.shape[1])) - set(support)
        support.append(min(others, key=lambda column: least_residual(A, b, [*support, column])))
    return least_residual(A, b, support)


def assert_least_squares(A, b, found, k, tol=1e-9):
    """At most k terms, with the best values for them, and the residual that is reported."""
    for one, x, reported in zip(
        torch.atleast_2d(b), torch.atleast_2d(found.x), found.residual_norm.flatten(), strict=True
    ):
        support = x.nonzero()[:, 0].tolist()
        assert len(support) <= k
        best = pytest.approx(least_residual(A, one, support), abs=tol * float(one.norm()))
        assert float((A @ x.to(A.dtype) - one).norm()) == best
        assert float(reported) == best
    assert found.converged.all()
    assert (found.method == tl.Method.LEAST_SQUARES).all()


def monomials(points, degree):
    powers = (
        list(factors)
        for order in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(points.shape[1]), order)
    )
    return torch.stack([points[:, factors].prod(-1) for factors in powers], -1)


def overcomplete_dct():
    waves = torch.cos(torch.pi / 16 * torch.arange(8.0).outer(torch.arange(16.0))).double()
    waves[:, 1:] -= waves[:, 1:].mean(0)
    return torch.kron(waves, waves)


@pytest.fixture
def _matrix_free(monkeypatch):
    never_form_operators(monkeypatch)


@pytest.fixture
def steps():
    """Those of EM-VAMP, which only the stages without a limit take."""
    seen = []

    def hook(module, inputs, x):
        if isinstance(module, tl.PPGAStep):
            seen.append(len(x))

    with torch.nn.modules.module.register_module_forward_hook(hook):
        yield seen


@fields
def test_it_beats_orthogonal_least_squares_and_no_exchange_helps(dtype):
    A, b = normal(14, 24, dtype=dtype), normal(12, 14, seed=1, dtype=dtype)
    found = tl.recover(A, b, max_nonzeros=4)
    assert_least_squares(A, b, found, 4)
    greedy = np.array([orthogonal_least_squares(A, one, 4) for one in b])
    assert (found.residual_norm.numpy() <= greedy + 1e-12).all()
    assert found.residual_norm.mean() < 0.999 * greedy.mean()
    for one, x, residual in zip(b, found.x, found.residual_norm, strict=True):
        support = x.nonzero()[:, 0].tolist()
        assert len(support) == 4
        for rest, column in itertools.product(itertools.combinations(support, 3), range(24)):
            assert least_residual(A, one, [*rest, column]) >= residual - 1e-9
    assert torch.allclose(found.noise, found.residual_norm / 10**0.5)
    assert not found.exact.any()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_search_finds_the_best_of_all_supports(nonnegative):
    A, b = normal(8, 12), normal(10, 8, seed=1)
    found = tl.recover(A, b, max_nonzeros=3, nonnegative=nonnegative, effort=4)
    supports = list(itertools.combinations(range(12), 3))
    best = [min(least_residual(A, one, support, nonnegative) for support in supports) for one in b]
    assert np.isclose(found.residual_norm, best).sum() >= 9
    assert not nonnegative or (found.x >= 0).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("k", [4, 9])
def test_exact_data_gets_only_the_terms_that_it_needs(dtype, k):
    A, x = normal(30, 60, dtype=dtype), tl.problems.sparse_signals(60, 4, decades=2, batch=5).to(dtype)
    found = tl.recover(A, x @ A.T, max_nonzeros=k)
    assert found.x.dtype == dtype
    assert torch.equal(found.x != 0, x != 0)
    assert (found.x - x).norm() < 100 * torch.finfo(dtype).eps * x.norm()
    assert found.exact.all()
    assert not found.noise.any()


def test_a_given_noise_leaves_out_the_terms_that_it_explains():
    A, b, x = tl.problems.dct(40, 80, 3, noise=0.01, batch=8)
    assert (tl.recover(A, b, max_nonzeros=8).x.count_nonzero(-1) == 8).all()
    found = tl.recover(A, b, max_nonzeros=8, noise=0.01)
    assert found.x[x != 0].all()
    assert found.x[x == 0].count_nonzero() <= 1  # noise passes the threshold a few times in a hundred
    assert_least_squares(A, b, found, 4)
    assert not tl.recover(A, b, max_nonzeros=8, noise=100.0).x.any()


def test_a_noise_that_k_terms_cannot_reach_is_no_fault():
    A, b, _ = tl.problems.gaussian(30, 60, 6, noise=1e-3, batch=2)
    found = tl.recover(A, b, max_nonzeros=2, noise=1e-3)
    assert (found.x.count_nonzero(-1) == 2).all()
    assert_least_squares(A, b, found, 2)


@pytest.mark.parametrize("shape", [(10, 25), (25, 10), (10, 10), (1, 5), (5, 1), (2, 2)])
def test_more_terms_than_rows_or_columns(shape):
    A, b = normal(*shape), normal(3, shape[0], seed=1)
    found = tl.recover(A, b, max_nonzeros=40)
    assert_least_squares(A, b, found, min(shape))
    assert np.allclose(found.residual_norm, [least_residual(A, one, range(shape[1])) for one in b])
    assert not found.exact.any()
    assert_least_squares(A, b, tl.recover(A, b, max_nonzeros=1), 1)


@pytest.mark.parametrize("shape", [(30, 12), (20, 30)])
def test_without_a_limit_nonnegative_is_nnls(shape):
    A, b = normal(*shape) + 0.5, normal(20, shape[0], seed=1) + 1
    found = tl.recover(A, b, max_nonzeros=40, nonnegative=True)
    assert (found.x >= 0).all()
    assert np.allclose(found.residual_norm, [scipy.optimize.nnls(A, one)[1] for one in b], atol=1e-9)


def test_zero_and_repeated_columns_and_zero_signals():
    few = normal(12, 3)
    A, b = torch.cat([0 * few, few, -2 * few], -1), normal(3, 12, seed=1)
    b[1], b[2] = 0, few[:, 0]
    found = tl.recover(A, b, max_nonzeros=5)
    assert found.x.count_nonzero(-1).tolist() == [3, 0, 1]
    assert not found.x[:, :3].any()
    assert_least_squares(A, b, found, 3)
    assert found.exact.tolist() == tl.recover(A, b).exact.tolist() == [False, True, False]


def test_an_empty_batch():
    found = tl.recover(normal(5, 8), normal(2, 0, 5), max_nonzeros=2)
    assert (found.x.shape, found.exact.shape) == ((2, 0, 8), (2, 0))


@pytest.mark.parametrize(("dtype", "decades"), [(torch.float64, 200), (torch.float32, 25)])
def test_the_lengths_of_columns_do_not_matter(dtype, decades):
    A, b = normal(20, 30, dtype=dtype), normal(4, 20, seed=1, dtype=dtype)
    lengths = torch.logspace(-decades, decades, 30, dtype=dtype)
    even, uneven = (tl.recover(matrix, b, max_nonzeros=5).x for matrix in (A, A * lengths))
    assert torch.allclose(uneven * lengths, even, atol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "noise"), [(torch.float64, 0), (torch.float64, 1e-3), (torch.float32, 1e-3)]
)
def test_a_library_of_monomials(dtype, noise):
    A = monomials(10 * normal(300, 3).sigmoid(), 5)
    x = tl.problems.sparse_signals(56, 5, decades=0, batch=10) / A.norm(dim=0)
    b = x @ A.T + noise * normal(10, 300, seed=1) / 300**0.5
    found = tl.recover(A.to(dtype), b.to(dtype), max_nonzeros=5)
    assert_least_squares(A, b, found, 5, tol=1e-9 if dtype == torch.float64 else 1e-6)
    assert torch.equal(found.x != 0, x != 0)
    assert found.exact.all() == (noise == 0)
    plain = tl.recover(A, b, max_nonzeros=5, effort=0)
    assert not torch.equal(plain.x != 0, x != 0)


@pytest.mark.parametrize("k", [6, 12, 30])
def test_columns_that_are_dependent_to_rounding(k):
    points = torch.linspace(0, 1, 200, dtype=torch.float64).unsqueeze(-1)
    A, b = monomials(points, 29), torch.sin(points * torch.arange(3, 9)).T + 1e-3 * normal(6, 200)
    found = tl.recover(A, b, max_nonzeros=k)
    assert_least_squares(A, b, found, k, tol=1e-7)
    assert (found.residual_norm < (0.02 if k > 6 else 0.2)).all()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_problems_do_not_affect_one_another(nonnegative, monkeypatch):
    matrices = [normal(32, 64), normal(32, 64).cumsum(-1), tl.problems.dct_matrix(32, 64, oversampling=3)]
    A, x = torch.stack(matrices * 2), tl.problems.sparse_signals(64, 6, batch=6).abs()
    b = (A @ x.unsqueeze(-1))[..., 0]
    b[3:] += 0.1 * normal(3, 32, seed=1)
    options = {"max_nonzeros": 6, "nonnegative": nonnegative}
    alone = torch.stack([tl.recover(*pair, **options).x for pair in zip(A, b, strict=True)])
    assert torch.allclose(tl.recover(A, b, **options).x, alone, atol=1e-8)
    shared = tl.recover(A[0], b, **options).x
    use_chunks_of(monkeypatch, 64)
    assert torch.allclose(tl.recover(A[0], b, **options).x, shared, atol=1e-8)
    assert torch.allclose(shared[0], alone[0], atol=1e-8)


@fields
def test_rows_of_the_gram_matrix_may_come_in_any_way(dtype, monkeypatch):
    A, b = normal(41, 200, dtype=dtype), normal(40, 41, seed=1, dtype=dtype)
    expected = tl.recover(A, b, max_nonzeros=10, effort=0).x[:3]
    monkeypatch.setattr(_gram_rows, "_CACHED_MATRIX", 0)
    monkeypatch.setattr(_gram_rows, "_KEPT_ENTRIES", 11 * 200)
    assert torch.allclose(tl.Recoverer(A, max_nonzeros=10, effort=0)(b[:3]).x, expected)


def test_threads_change_nothing(monkeypatch):
    A, b = overcomplete_dct(), normal(50, 64)
    expected = tl.recover(A, b, max_nonzeros=8).x
    monkeypatch.setattr("torch.get_num_threads", lambda: 3)
    assert torch.equal(tl.recover(A, b, max_nonzeros=8).x, expected)


def test_the_kernel_can_be_stopped(monkeypatch):
    def cancelled(kernel, count, workspace, *arguments):
        watch = np.zeros(2, np.int64)
        watch[_runtime.WORK_DONE], watch[_runtime.CANCELLED] = 2**60, True
        kernel(0, 1, *workspace(watch), *arguments)

    monkeypatch.setattr(_runtime, "run_threaded", cancelled)
    with pytest.raises(CancelledError):
        tl.recover(normal(10, 20), normal(10), max_nonzeros=3)


@pytest.mark.parametrize(
    ("problem", "k"),
    [
        (tl.problems.gaussian(64, 256, 22, batch=20), 22),
        (tl.problems.dct(64, 1024, 12, oversampling=5, batch=20), 12),
    ],
    ids=["random", "coherent"],
)
def test_sparse_signals_beyond_greedy_growth(problem, k, steps):
    A, b, x = problem

    def successes(**options):
        found = tl.recover(A, b, max_nonzeros=k, **options)
        assert torch.equal(found.exact, (found.x - x).norm(dim=-1) < 1e-8)
        return found.exact.sum()

    assert successes(effort=0) <= 16
    assert not steps
    assert successes() >= 19
    assert successes(noise=0.0) == 20


def test_patches_skip_the_stages(steps):
    smooth = normal(200, 8, 8).cumsum(-1).cumsum(-2).flatten(1)
    tl.recover(overcomplete_dct(), smooth + 100, max_nonzeros=16)
    assert not steps
    tl.recover(overcomplete_dct(), smooth[:2], max_nonzeros=16, effort=1)
    assert steps[0] == 2


@pytest.mark.usefixtures("_matrix_free")
@pytest.mark.parametrize("nonnegative", [False, True])
def test_an_orthonormal_operator_gives_the_largest_coefficients(nonnegative, steps):
    A, x = operators.DCT(4096), normal(2, 4096)
    kept = (x if nonnegative else x.abs()).topk(300).indices
    found = tl.recover(A, A(x), max_nonzeros=300, nonnegative=nonnegative)
    assert torch.allclose(found.x, torch.zeros_like(x).scatter(-1, kept, x.gather(-1, kept)), atol=1e-12)
    assert not steps


@pytest.mark.usefixtures("_matrix_free")
@fields
def test_an_operator_without_a_matrix(dtype):
    matrix = normal(120, 300, dtype=dtype)
    A = operators.Functions(
        lambda x: x @ matrix.T, lambda y: y @ matrix.conj(), (120, 300), is_complex=dtype.is_complex
    )
    x = tl.problems.sparse_signals(300, 15, decades=1, batch=3).to(dtype)
    found = tl.recover(A, A(x), max_nonzeros=20)
    assert torch.equal(found.x != 0, x != 0)
    assert torch.allclose(found.x, x)
    assert found.exact.all()
    b = A(x) + 0.1 * normal(3, 120, seed=1, dtype=dtype)
    assert torch.equal(tl.recover(A, b, max_nonzeros=20, noise=0.1).x != 0, x != 0)
    for k in (5, 20):
        found = tl.recover(A, b, max_nonzeros=k)
        assert (found.x.count_nonzero(-1) == k).all()
        assert_least_squares(matrix, b, found, k)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the list of complex operations is that of 2.13")
@pytest.mark.parametrize(
    ("dtype", "is_operator", "noise", "options"),
    [
        (torch.float32, False, 0.0, {}),
        (torch.float32, False, 0.1, {"nonnegative": True}),
        (torch.complex64, False, 0.1, {}),
        (torch.float32, True, 0.0, {}),
        (torch.complex64, True, 0.1, {"effort": 0}),
    ],
)
@pytest.mark.slow
def test_on_a_device(dtype, is_operator, noise, options, monkeypatch):
    A, x = (
        normal(20, 32, dtype=dtype),
        tl.problems.sparse_signals(32, 3, decades=0.3, batch=2).abs().to(dtype),
    )
    if is_operator:
        monkeypatch.setattr("torchl1l2.engines.terms._LARGEST_TABLEAU", 0)
    elif noise:
        A = A + 1.5  # coherent columns, so that rounds are made
    b = x @ A.T + noise * normal(2, 20, seed=1, dtype=dtype)
    options = options | {"max_nonzeros": 4, "engine": "torch"}
    expected = tl.recover(A, b, **options)
    with emulated_device() as device:
        found = tl.recover(A.to(DEVICE), b.to(DEVICE), **options)
        assert found.x.device.type == DEVICE.type
        x, exact = found.x.cpu(), found.exact.cpu()
    assert not device.faults, "\n".join(sorted(device.faults))
    assert (x - expected.x).norm() < 1e-3 * x.norm()
    assert exact.tolist() == [noise == 0] * 2


def test_the_limit_may_be_a_numpy_integer():
    A, b, _ = tl.problems.gaussian(30, 60, 4, noise=0.01)
    assert tl.recover(A, b, max_nonzeros=np.int64(3)).x.count_nonzero() == 3


def test_as_many_terms_as_rows_stay_small():
    A, b, x = tl.problems.gaussian(30, 60, 4, noise=0.01, batch=20)
    found = tl.recover(A, b, max_nonzeros=30)
    assert found.residual_norm.max() < 1e-9
    assert (found.x - x).norm(dim=-1).median() < 0.3
