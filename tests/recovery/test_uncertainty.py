"""`uncertainty`, against the textbook, against enumeration of all supports, and against the known signal."""

import itertools
import math

import numpy as np
import pytest
import torch
from reference import normal
from stand_ins import never_form_operators
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.engines.numba import sample_supports
from torchl1l2.engines.sampling import SamplingTask

A = tl.problems.gaussian_matrix(60, 120)
X = tl.problems.sparse_signals(120, 5, decades=0.5, batch=3, seed=1)
B = X @ A.T + 0.01 * normal(3, 60, seed=2)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_chain_visits_each_support_as_often_as_its_code_length_says(dtype):
    matrices, edges, ridge = normal(2, 12, 10, dtype=dtype) + 0.7, torch.tensor([0, 1, 2, 3, 5, 7, 10]), 2.0
    b = 0.6 * matrices[..., 5] + normal(2, 12, seed=1, dtype=dtype)
    supports, lengths, fits = torch.tensor(list(itertools.product([0, 1], repeat=6))), [], []
    for support in supports:
        columns = matrices * support.repeat_interleave(edges.diff())
        gram = columns.mH @ columns + ridge * torch.eye(10)
        fits.append(torch.linalg.solve(gram, columns.mH @ b[..., None])[..., 0])
        energy = (b.conj() * (b - (columns @ fits[-1][..., None])[..., 0])).sum(-1).real
        of_data = (12 * energy.log() + (gram / ridge).slogdet().logabsdet).sum() * (
            1 if dtype.is_complex else 0.5
        )
        lengths.append(of_data + math.log(math.comb(12, int(support.sum()))))
    chances, ones = torch.stack(lengths).neg().softmax(0), torch.ones(1, 2, 10).double()

    equations = (matrices.mT @ matrices.conj())[None], (b[:, None] @ matrices.conj())[None, :, 0]
    data = (
        *equations,
        b.norm(dim=-1)[None] ** 2,
        12 * ones[..., 0],
        ridge * ones,
        -math.inf * ones,
        math.inf * ones,
    )
    chain = (
        torch.zeros(1, 6).double(),
        torch.zeros(1, 6).bool(),
        torch.tensor([30_000]),
        torch.tensor([10]),
        6,
    )
    found = sample_supports(SamplingTask(*data, edges, *chain))
    assert_close(found.inclusion[0], chances @ supports.double(), atol=0.01, rtol=0)
    assert_close(found.mean[0], (chances.view(-1, 1, 1) * torch.stack(fits)).sum(0), atol=0.01, rtol=0)
    assert_close(found.draws[0].double().mean(0), found.inclusion[0], atol=0.2, rtol=0)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"free": [0, 1]}, {"intercept": True}, {"noise": 0.01}, {"max_nonzeros": 5}]
)
def test_a_clear_fit_has_the_standard_errors_of_least_squares(options, is_large, monkeypatch):
    operator = A
    if is_large:
        never_form_operators(monkeypatch)
        monkeypatch.setattr("torchl1l2.recovery.sampling.posing.WORKING_COLUMNS", 60)
        operator = tl.operators.Functions(lambda x: x @ A.T, lambda y: y @ A, A.shape)
    found = tl.recover(operator, B[0], uncertainty=True, **options)
    assert_close(found.x, tl.recover(operator, B[0], **options).x)
    used = found.x != 0
    textbook = found.noise * (A[:, used].T @ A[:, used]).inverse().diagonal().sqrt()
    assert_close(found.std[used], textbook, rtol=0.2, atol=0)
    assert found.inclusion[used].min() > 0.99
    assert found.inclusion[~used].sum() < 0.5


@pytest.mark.parametrize("kind", ["random", "coherent", "complex", "groups", "hum"])
def test_it_is_calibrated(kind):
    count, dtype = 60, torch.complex128 if kind == "complex" else torch.float64
    matrix = normal(48, 90, dtype=dtype) / 7
    matrix = (
        (matrix + 3 * matrix.roll(1, -1) + 3 * matrix.roll(2, -1) + matrix.roll(3, -1)) / 4.5
        if kind == "coherent"
        else matrix
    )
    size = 3 if kind == "groups" else 1
    is_used = (normal(count, 90 // size, seed=1).argsort(-1) < 6 // size).repeat_interleave(size, -1)
    x = normal(count, 90, seed=2, dtype=dtype) * is_used
    b = (
        x @ matrix.T
        + 0.1 * normal(count, 48, seed=3, dtype=dtype)
        + (kind == "hum") * (0.9 * torch.arange(48)).sin()
    )
    found = tl.recover(matrix, b, groups=torch.arange(90) // size, uncertainty=True, effort=0)
    covered = ((found.x - x).abs() <= 2 * found.std)[found.inclusion > 0.5].double().mean()
    assert 0.85 < covered < 0.995
    for low, high in ((0.3, 0.9), (0.9, 1)):
        chances = found.inclusion[within := (found.inclusion > low) & (found.inclusion <= high)]
        assert abs(is_used[within].sum() - chances.sum()) < size * (
            3 + 4 * (chances * (1 - chances)).sum().sqrt()
        )


def test_two_copies_of_a_column_share_its_inclusion():
    column = int(X[0].abs().argmax())
    found = tl.recover(torch.cat([A, A[:, column, None]], 1), B[0], uncertainty=True)
    assert np.allclose(found.inclusion[[column, -1]], 0.5, atol=0.3)
    assert found.std[column] > 0.3 * X[0, column].abs()


@pytest.mark.parametrize("share", [0.9, 0.5])
def test_an_entry_that_a_bound_holds_back_is_surely_in(share):
    high = share * float(X[0].abs().max())
    found = tl.recover(A, B[0], bounds=(-high, high), uncertainty=True)
    assert found.inclusion[X[0].abs().argmax()] > 0.99


@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
def test_a_blank_frame_with_a_total():
    found = tl.recover(A, 0 * B[0], total=1, bounds=(0, 1), uncertainty=True)
    assert found.inclusion.sum() >= 1
    assert (found.std <= 1 + 1e-9).all()


def test_an_exact_answer_has_no_spread():
    found = tl.Recoverer(A.float(), uncertainty=True)((X @ A.T).float().view(3, 1, 60))
    assert (found.std.shape, found.std.dtype) == ((3, 1, 120), torch.float32)
    assert not found.std.any()
    assert torch.equal(found.inclusion[:, 0], (X != 0).float())
    assert tl.recover(A, B).std is None


def test_in_a_basis_the_spread_is_that_of_the_samples():
    T = tl.operators.DCT(120)
    found = tl.recover(T.adjoint(A), B, transform=T, uncertainty=True)
    plain = tl.recover(A, B, uncertainty=True)
    assert_close(found.inclusion, plain.inclusion, atol=0.05, rtol=0)
    assert_close(found.std.norm(dim=-1), plain.std.norm(dim=-1), rtol=0.1, atol=0)
    assert found.std.min() > 0.1 * found.std.mean()
