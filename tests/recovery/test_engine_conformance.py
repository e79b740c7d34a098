"""Both engines are held to the same answers."""

import numpy as np
import pytest
import torch
from posed import engines, finds, fit_from, lstsq, pose, support_of, unit
from reference import complex_problem, normal, relative_error
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.engines.fit import Fit
from torchl1l2.engines.numba import fit_with_numba

kinds = pytest.mark.parametrize("kind", ["real", "complex", "nonnegative"])
NOTHING = torch.empty(3, 0, dtype=torch.int64)


def case(kind, noise):
    if kind == "complex":
        A, _, x = complex_problem(40, 100, 5, batch=3)
    else:
        A, x = tl.problems.gaussian_matrix(40, 100), tl.problems.sparse_signals(100, 5, decades=0.5, batch=3)
    A, x = A * 1.3 ** normal(100, seed=4), x.abs() if kind == "nonnegative" else x
    return A, x @ A.T + noise * normal(3, 40, seed=8, dtype=A.dtype), x


def seeds_for(start, x):
    true, wrong, padding = support_of(x), support_of(x == 0)[:, :4], torch.full((3, 2), -1)
    parts = {
        "nothing": [NOTHING],
        "padding": [padding],
        "some wrong": [wrong, true[:, :2], padding],
        "duplicates": [true[:, :2], true, wrong[:, :1], wrong[:, :1]],
    }
    return torch.cat(parts[start], -1)


@engines
@kinds
@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize("start", ["nothing", "padding", "some wrong", "duplicates"])
def test_a_fit_is_least_squares_on_the_true_support(start, noise, kind, engine):
    A, b, x = case(kind, noise)
    problem = pose(A, b, engine, nonnegative=kind == "nonnegative")
    fit = fit_from(problem, seeds_for(start, x))
    assert finds(fit, x).all()
    assert (fit.size == 5).all()
    for i, data in enumerate(problem.system.b):
        part = unit(A)[:, fit.column[i, :5]]
        expected = lstsq(part, data)
        assert_close(fit.value[i, :5], expected)
        assert_close(fit.energy[i, 0], (part @ expected - data).norm() ** 2, rtol=1e-6, atol=1e-25)
        assert_close(fit.variance[i, :5], (part.mH @ part).inverse().diagonal().real)
    assert ((fit.clearance > 0) == (noise == 0)).all()


@kinds
@pytest.mark.parametrize("count", [1, 12], ids=["by passes", "from the Gram matrix"])
@pytest.mark.parametrize("is_single", [False, True], ids=["64 bits", "32 bits"])
def test_a_fit_that_grows_in_blocks(is_single, count, kind):
    A, _, x = complex_problem(160, 400, 20, batch=count)
    if kind != "complex":
        A, x = A.real, x.abs() if kind == "nonnegative" else x.abs() * x.real.sign()
    A = A * 1.3 ** normal(400, seed=4)
    if is_single:
        A, x = (part.to(torch.complex64 if kind == "complex" else torch.float32) for part in (A, x))
    problem = pose(A, x @ A.T, nonnegative=kind == "nonnegative")
    fit = fit_from(problem, torch.empty(count, 0, dtype=torch.int64))
    assert finds(fit, x).all()
    found = fit.signal(400) / A.norm(dim=0) * (x @ A.T).norm(dim=-1, keepdim=True)
    assert (relative_error(found, x) < (1e-5 if is_single else 1e-13)).all()
    assert (fit.clearance > 0).all()


def test_seeds_lead_each_chain_where_growth_alone_does_not():
    A, x = tl.problems.gaussian_matrix(40, 200), tl.problems.sparse_signals(200, 18, decades=0, batch=3)
    seeds = torch.stack([torch.full((3, 18), -1), support_of(x)], 1)
    fits = fit_with_numba(pose(A, x @ A.T).task(with_rank=True), seeds, [2.0, 2.0])
    assert not finds(Fit(*(field[:, 0] for field in fits)), x).any()
    assert finds(Fit(*(field[:, 1] for field in fits)), x).all()


@engines
def test_a_nonnegative_fit_refuses_negative_seeds(engine):
    A, b, x = case("real", 0.0)
    assert (x < 0).any()
    assert (fit_from(pose(A, b, engine, nonnegative=True), support_of(x)).value >= 0).all()


@engines
def test_each_problem_is_fitted_with_its_own_matrix(engine):
    A, x = normal(3, 40, 100), case("real", 0.0)[2]
    assert finds(fit_from(pose(A, (A @ x[..., None])[..., 0], engine), NOTHING), x).all()


@engines
def test_noise_seldom_gets_a_column(engine):
    """As often as the best of the columns passes the threshold, by NumPy, or a pair does together."""
    A, b = unit(case("real", 0.0)[0]), normal(400, 40, seed=11)
    problem = pose(A, b, engine)
    explained = ((problem.system.b @ A) ** 2).amax(-1).numpy()
    passes = np.log(1 - explained) < problem.threshold * np.log(1 - 1 / 40)
    gets_one = fit_from(problem, torch.full((400, 1), -1)).size[:, 0].numpy() > 0
    assert gets_one[passes].all()
    assert 0 < passes.sum() <= gets_one.sum() < 1.5 * passes.sum()
