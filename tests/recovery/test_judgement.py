"""The evidence, the exactness check and the selection."""

import pytest
import torch
from posed import engines, finds, fit_from, pose, support_of
from reference import normal
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.recovery.evidence import is_clear, noise_share_likelihood, room_for_gain
from torchl1l2.recovery.exactness import is_exact
from torchl1l2.recovery.problem import Estimate
from torchl1l2.recovery.selection import better_of, select
from torchl1l2.recovery.stages import em_vamp

A = tl.problems.gaussian_matrix(100, 200)
x = tl.problems.sparse_signals(200, 8, decades=0.5, batch=4)
b, noise = x @ A.T, 0.02 * normal(4, 100, seed=3)
tailed = (normal(4, 200, seed=1).sign() / torch.arange(1, 201)) @ A.T
crowded = tl.problems.sparse_signals(200, 44, decades=0.5, batch=4) @ A.T
NOTHING = torch.empty(4, 0, dtype=torch.int64)


def fitted(A, b, *engine, seeds=NOTHING, **options):
    problem = pose(A, b, *engine, **options)
    return problem, problem.task(with_rank=True), fit_from(problem, seeds)


@pytest.mark.parametrize(
    ("data", "given", "expected"),
    [(b + noise, None, True), (b + noise, 0.02, True), (b + noise, 0.01, False), (tailed, None, False)],
    ids=["noise is left", "the given noise is left", "more than that is left", "a tail is left"],
)
def test_is_clear(data, given, expected):
    assert (is_clear(*fitted(A, data, noise=given)) == expected).all()


def test_the_likelihood_of_a_noise_share_is_the_gaussian_one():
    problem = pose(A, b + 20 * noise)
    shares, likelihood = noise_share_likelihood(problem, problem.system.b)
    columns, data, expected = A / A.norm(dim=0), problem.system.b[0], []
    for share in shares:
        shape = share * torch.eye(100).double() + (1 - share) * columns @ columns.T / 2
        covariance = shape * (data @ torch.linalg.solve(shape, data)) / 100  # at its likeliest scale
        expected.append(torch.distributions.MultivariateNormal(0 * data, covariance).log_prob(data))
    assert_close(likelihood[0].diff(), torch.stack(expected).diff())


def room(data, **options):
    problem = pose(A, data, **options)
    best, _ = em_vamp(problem, None)
    return room_for_gain(problem, problem.task(with_rank=True), best), best.exact


@pytest.mark.parametrize("effort", [None, 5])
@pytest.mark.parametrize("data", [b, b + noise], ids=["exact", "noisy"])
def test_a_right_fit_leaves_no_room_for_gain(data, effort):
    assert not room(data, effort=effort)[0].any()


def test_exact_data_that_is_not_yet_explained_leaves_room():
    share, exact = room(crowded, noise=0.0)
    assert not exact.all()
    assert (share == (~exact).double()).all()


def test_a_noisy_tail_gets_a_whole_search_only_on_request():
    assert room(tailed + noise)[0].mean() < 0.1
    assert not room(tailed + noise, effort=0)[0].any()
    assert (room(tailed + noise, effort=5)[0] == 1).all()


@engines
@pytest.mark.parametrize(("level", "expected"), [(0.0, True), (1e-8, False)])
def test_exactness_needs_a_residual_within_rounding(level, expected, engine):
    problem, _, fit = fitted(A, b + level * noise, engine, seeds=support_of(x))
    assert (is_exact(problem, fit) == expected).all()


@engines
@pytest.mark.parametrize("parts", [1, 2], ids=["a copy", "a sum"])
def test_a_column_that_can_be_exchanged_is_not_exact(parts, engine):
    extra = A[:, support_of(x)[0, :parts]].sum(-1, keepdim=True)
    problem, _, fit = fitted(torch.cat([A, extra], 1), b, engine, seeds=support_of(x))
    assert (fit.energy < 1e-25).all()
    concerned = (x[:, support_of(x)[0, :parts]] != 0).all(-1)
    assert not concerned.all()
    assert is_exact(problem, fit)[:, 0].equal(~concerned)


@engines
def test_as_many_columns_as_the_rank_are_not_exact(engine):
    repeated = A[:10].repeat(4, 1)
    problem = pose(repeated, normal(4, 200, seed=2) @ repeated.T, engine)
    fit = engine.fit(problem.task(with_rank=False), NOTHING, 2.0)
    assert (fit.energy < 1e-25).all()
    assert not is_exact(problem, fit).any()


def test_the_better_fit_wins_for_each_problem():
    hard = tl.problems.sparse_signals(200, 45, decades=0, batch=4)
    is_even = torch.arange(4)[:, None] % 2 == 0
    problem, task, fit = fitted(A, hard @ A.T, seeds=torch.where(is_even, support_of(hard), -1))
    other = fit_from(problem, torch.where(is_even, -1, support_of(hard)))
    assert not (finds(fit, hard) & finds(other, hard)).any()
    assert finds(better_of(problem, task, fit, other), hard).all()


@pytest.mark.parametrize(
    ("data", "distance", "risk", "expected"),
    [
        (tailed, 1.0, 1e-6, tl.Method.POSTERIOR_MEAN),
        (tailed, 1e-3, 1e-6, tl.Method.LEAST_SQUARES),
        (tailed, 1.0, 1.0, tl.Method.LEAST_SQUARES),
        (b, 1.0, 0.0, tl.Method.LEAST_SQUARES),
        (b + noise, 1.0, 1e-6, tl.Method.LEAST_SQUARES),
    ],
    ids=["a worse fit", "a tie", "a fit that predicts better", "an exact fit", "a clear fit"],
)
def test_select(data, distance, risk, expected):
    problem, task, fit = fitted(A, data)
    level = torch.full_like(fit.energy, 0.01)
    estimate = fit.signal(200) + distance * normal(4, 200, seed=5) / 200**0.5
    posterior = Estimate(estimate, level, level, level, torch.full_like(level, risk))
    assert (select(problem, task, fit, posterior).method == expected).all()
