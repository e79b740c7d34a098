"""Operators that are never formed. The size limit is lowered, so that small problems stand in for large."""

import numpy as np
import pytest
import pywt.data
import torch
from reference import normal, relative_error
from stand_ins import never_form_operators
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.operators import DCT, FFT, Convolution, Functions, Mask, Wavelet


@pytest.fixture(autouse=True)
def _never_formed(monkeypatch):
    never_form_operators(monkeypatch)


def hidden(A):
    return Functions(lambda x: x @ A.T, lambda y: y @ A.conj(), tuple(A.shape), is_complex=A.is_complex())


def running_sum(n):
    return Functions(lambda x: x.cumsum(-1), lambda y: y.flip(-1).cumsum(-1).flip(-1), (n, n))


def spikes(n, sparsity, decades=1, seed=1, **options):
    return tl.problems.sparse_signals(n, sparsity, decades=decades, seed=seed, **options)


GAUSSIAN = tl.problems.gaussian_matrix(150, 400)
LENGTHS = 10 ** (2 * normal(400, seed=2).erf())
BLUR = Convolution(800, (-(torch.arange(-15.0, 16).double() ** 2) / 18).exp(), mode="circular")
LOW_PASS = FFT(1200, normal(240).argsort()[:90])
EXACT = {
    "too many for a greedy fit": (hidden(GAUSSIAN), spikes(400, 55)),
    "uneven columns": (hidden(GAUSSIAN * LENGTHS), spikes(400, 30)),
    "zero columns": (hidden(GAUSSIAN * (LENGTHS > 0.1)), spikes(400, 50) * (LENGTHS > 0.1)),
    "zeros and ones": (hidden((GAUSSIAN > 0).double()), spikes(400, 35)),
    "oversampled": (hidden(tl.problems.dct_matrix(128, 1500, oversampling=10)), spikes(1500, 18, 3)),
    "oversampled, equal spikes": (DCT(3000, normal(1200).argsort()[:200]), spikes(3000, 30, 0)),
    "complex and alike": (LOW_PASS, spikes(1200, 16) * normal(1200, dtype=torch.complex128).sgn()),
    "running sum": (running_sum(3000), spikes(3000, 40)),
    "close spikes": (BLUR, spikes(800, 24)),
    "spikes in one stretch": (BLUR, torch.cat([spikes(300, 10), torch.zeros(500)])),
}


@pytest.mark.parametrize(("A", "x"), EXACT.values(), ids=EXACT)
def test_exact_data(A, x):
    found = tl.recover(A, A(x))
    assert found.exact
    assert (found.x != 0).equal(x != 0)
    assert relative_error(found.x, x) < 1e-10


def test_nonnegative_spikes_among_coherent_columns():
    x = spikes(800, 24).abs()
    found = tl.recover(BLUR, BLUR(x), nonnegative=True)
    assert found.exact
    assert_close(found.x, x)


def test_single_precision():
    A, x = hidden((GAUSSIAN * LENGTHS.sqrt()).float()), spikes(400, 30).float()
    found = tl.recover(A, A(x))
    assert found.exact
    assert relative_error(found.x, x) < 1e-4


@pytest.mark.parametrize(
    "A", [GAUSSIAN * LENGTHS, torch.ones(400, 400).double().tril()], ids=["unlike", "alike"]
)
@pytest.mark.parametrize("mixed", [1, 2], ids=["a copy", "a sum of two"])
def test_a_column_that_can_be_exchanged_is_never_exact(A, mixed):
    x = spikes(400, 8)
    A = torch.cat([A, A[:, x.nonzero()[:mixed, 0]].sum(1, keepdim=True) / 30], 1)
    found = tl.recover(hidden(A), A[:, :400] @ x)
    assert found.residual_norm < 1e-6 * (A[:, :400] @ x).norm()
    assert not found.exact


def test_noisy_steps_are_found():
    A, x = running_sum(2000), spikes(2000, 12)
    found = tl.recover(A, A(x) + 0.05 * normal(2000))
    assert (found.x != 0).equal(x != 0)
    assert found.noise == pytest.approx(0.05, rel=0.1)


def test_no_effort_means_no_search():
    A, x = EXACT["running sum"]
    assert not tl.recover(A, A(x), effort=0).exact


def test_problems_do_not_affect_one_another():
    x = torch.stack([spikes(800, 20), torch.zeros(800), spikes(800, 3, seed=2), spikes(800, 6, seed=3)])
    b = BLUR(x) + torch.tensor([[0], [0], [0], [0.01]]) * normal(800)
    together = tl.recover(BLUR, b)
    assert together.exact[[0, 2, 3]].tolist() == [True, True, False]
    assert_close(together.x, torch.stack([tl.recover(BLUR, one).x for one in b]))


@pytest.mark.parametrize(
    ("A", "nonnegative"),
    [(running_sum(300), False), (hidden(GAUSSIAN * LENGTHS), False), (hidden(GAUSSIAN), True)],
    ids=["ill-conditioned", "uneven", "nonnegative"],
)
def test_exact_data_of_a_dense_signal_is_fitted(A, nonnegative):
    x = normal(A.shape[1], seed=5)
    b = A(x.abs() if nonnegative else x)
    found = tl.recover(A, b, noise=0, nonnegative=nonnegative)
    assert relative_error(A(found.x), b) < 1e-9
    assert not (nonnegative and (found.x < 0).any())


FREQUENCIES = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
CAMERAS = {
    "Fourier": FFT((64, 64), np.random.default_rng(0).random((64, 64)) < 0.2 + (1 - FREQUENCIES) ** 8),
    "pixels": Mask((64, 64), normal(64, 64) > 0),
    "blur": Convolution((64, 64), torch.ones(3, 3).double() / 9, mode="circular"),
}


@pytest.mark.parametrize("name", CAMERAS)
def test_a_photograph_beats_the_lasso_at_its_best_lam(name):
    basis = Wavelet((64, 64), "db2", levels=3)
    x = basis.adjoint(torch.from_numpy(pywt.data.ascent().reshape(64, 8, 64, 8).mean((1, 3)) / 255).flatten())
    A = CAMERAS[name] @ basis
    b = A(x) + 0.02 * normal(A.shape[0], seed=1, dtype=A(x).dtype)
    lams = 0.1 * 0.4 ** torch.arange(5).double()
    lassos = tl.solve(A, b.expand(5, -1), lams, damping=0, real=True, tol=0.1).x
    found = tl.recover(A, b, real=True)
    assert relative_error(found.x, x) < relative_error(lassos, x).min()
    assert name == "pixels" or found.noise == pytest.approx(0.02, rel=0.2)  # a mask hides it among the detail


def test_each_problem_of_a_batch_gets_the_estimate_that_suits_it():
    A = hidden(torch.eye(400).double() + 0.5 * torch.eye(400)[normal(400, seed=3).argsort()])
    # Sizes that fall in order get the cross-validated lasso, and shuffled ones EM-VAMP.
    sizes = (1 + torch.arange(400).double()).rsqrt()
    x = torch.stack([sizes, sizes[normal(400, seed=5).argsort()], sizes.flip(0)])
    together = tl.recover(A, A(x), noise=0.01)
    assert_close(together.x, torch.stack([tl.recover(A, one, noise=0.01).x for one in A(x)]))
