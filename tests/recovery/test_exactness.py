"""`exact` is a promise, even where A and x take so few values that other supports fit by coincidence."""

import numpy as np
import pytest
import torch
from reference import normal

import torchl1l2 as tl

pytestmark = pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
engines = pytest.mark.parametrize("engine", ["numba", "torch"])
A, B, X = tl.problems.gaussian(100, 200, 8, batch=4)


def recovered(entries, amplitudes, count, m, n, sparsity):
    """Which answers are exact, and which are either right or sparser than the signal."""
    random = np.random.default_rng(m)
    A = random.choice(entries, (count, m, n)).astype(float)
    x = random.permuted(np.tile(np.arange(n) < sparsity, (count, 1)), axis=1) * random.choice(
        amplitudes, (count, n)
    )
    found = tl.recover(A, np.einsum("bij,bj->bi", A, x), effort=1)
    answer = found.x.numpy()
    return found.exact.numpy(), (abs(answer - x).max(1) < 1e-8) | ((answer != 0).sum(1) < sparsity)


@pytest.mark.parametrize("entries", [[-1, 1], [0, 1]])
@pytest.mark.parametrize("amplitudes", [[1], [-1, 1], [-2, -1, 1, 2]])
def test_discrete_problems(entries, amplitudes):
    exact, is_right = recovered(entries, amplitudes, 100, 16, 60, 6)
    assert not is_right.all()
    assert is_right[exact].all()
    exact, is_right = recovered(entries, amplitudes, 20, 48, 100, 4)
    assert is_right.all()
    assert exact.mean() >= 0.9


def test_signs_that_cancel_in_all_rows_but_one():
    exact, is_right = recovered([-1, 1], [-1, 1], 300, 8, 20, 2)
    assert is_right[exact].all()


def test_a_unique_solution_is_exact_however_few_its_values():
    x = np.array([1.0, 0, 0, 1, 0, 0, 0, 0])
    assert tl.recover(np.eye(8), x).exact
    steps = np.tril(np.ones((8, 8)))
    assert tl.recover(steps, steps @ x).exact


@engines
def test_a_residual_above_rounding_is_not_exact(engine):
    assert tl.recover(A, B, engine=engine).exact.all()
    assert not tl.recover(A, B + 2e-10 * normal(4, 100), engine=engine).exact.any()


@engines
@pytest.mark.parametrize("parts", [1, 2], ids=["a copy", "a sum"])
def test_only_signals_whose_columns_can_be_exchanged_lose_the_flag(parts, engine):
    exchangeable = X[0].nonzero()[:parts, 0]
    wider = torch.cat([A, A[:, exchangeable].sum(-1, keepdim=True)], 1)
    found, concerned = tl.recover(wider, B, engine=engine, effort=1), (X[:, exchangeable] != 0).all(-1)
    assert found.residual_norm.max() < 1e-12
    assert not concerned.all()
    assert found.exact.equal(~concerned)


@engines
def test_as_many_columns_as_the_rank_are_not_exact(engine):
    repeated = A[:10].repeat(4, 1)
    assert not tl.recover(repeated, normal(4, 200, seed=2) @ repeated.T, engine=engine, effort=1).exact.any()
