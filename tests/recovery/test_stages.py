"""Each stage on problems that it mends and the stages before it do not, and on ones that it leaves alone."""

import pytest
import torch
from posed import engines, finds, pose
from reference import normal, relative_error
from stand_ins import set_thresholds
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.core.batching import take
from torchl1l2.engines.choice import TORCH
from torchl1l2.recovery.evidence import noise_share_likelihood
from torchl1l2.recovery.stages import (
    STAGES,
    em_vamp,
    greedy_fit,
    local_search,
    ratio_fit,
    restart_search,
)


def spikes(m, n, sparsity, decades):
    A = tl.problems.gaussian_matrix(m, n)
    x = tl.problems.sparse_signals(n, sparsity, decades=decades, batch=12)
    return A, x @ A.T, x


def before(stage, problem):
    best = None
    for earlier in STAGES[: STAGES.index(stage)]:
        best, _ = earlier(problem, best)
    return best


HARD = {
    "many equal spikes": (em_vamp, spikes(60, 120, 18, 0)),
    "coherent columns": (local_search, tl.problems.dct(48, 400, 9, oversampling=10, decades=2, batch=12)),
    "yet more equal spikes": (ratio_fit, spikes(60, 120, 23, 0)),
    "few rows": (restart_search, spikes(40, 160, 14, 1)),
}


@engines
@pytest.mark.parametrize(("stage", "case"), HARD.values(), ids=HARD)
def test_a_stage_mends_what_those_before_it_miss(stage, case, engine):
    A, b, x = case
    problem = pose(A, b, engine, effort=10)

    def recovers(fit):
        found = fit.signal(x.shape[-1]) * b.norm(dim=-1, keepdim=True) / A.norm(dim=0)
        return relative_error(found, x) < 1e-9

    given = before(stage, problem)
    had = torch.zeros(12, dtype=torch.bool) if given is None else recovers(given.fit)
    best, settled = stage(problem, given)
    has = recovers(best.fit)
    assert (has & ~had).sum() >= 3
    assert has[had].all()
    exact = best.exact[:, 0]
    assert exact.equal(finds(best.fit, x))
    assert settled[:, 0].equal(exact | (stage is restart_search))


@engines
@pytest.mark.parametrize("stage", STAGES[1:])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_stage_leaves_a_right_fit_alone(noise, stage, engine):
    A, b, x = spikes(80, 160, 5, 0.5)
    problem = pose(A, (b + noise * normal(12, 80, seed=3))[:3], engine)
    given, _ = em_vamp(problem, None)
    assert finds(given.fit, x[:3]).all()
    best, settled = stage(problem, given)
    assert_close(best.fit.signal(160), given.fit.signal(160))
    assert settled.all()
    assert (best.method == tl.Method.LEAST_SQUARES).all()


@pytest.mark.parametrize("stage", [local_search, restart_search])
def test_no_effort_means_no_search(stage):
    problem = pose(*HARD["coherent columns"][1][:2], effort=0)
    given, _ = em_vamp(problem, None)
    assert not given.exact.all()
    assert stage(problem, given)[0].fit.value is given.fit.value


def test_a_search_does_not_depend_on_the_batch():
    problem = pose(*HARD["few rows"][1][:2], effort=6)
    given, some = em_vamp(problem, None)[0], torch.tensor([10, 8, 6, 0])
    whole, part = restart_search(problem, given), restart_search(take(problem, some), take(given, some))
    assert not whole[0].fit.energy[some].equal(given.fit.energy[some])
    assert_close(part[0].fit.signal(160), whole[0].fit.signal(160)[some])


def test_the_greedy_fit_settles_sparse_signals_only():
    A, b, x = spikes(80, 160, 5, 0.5)
    data = torch.stack([b[0], b[1] + 0.02 * normal(80, seed=3), A @ normal(160, seed=4)])
    best, settled = greedy_fit(pose(A, data), None)
    assert finds(best.fit, x[:3]).tolist() == settled[:, 0].tolist() == [True, True, False]
    assert best.exact[:, 0].tolist() == [True, False, False]


def test_the_greedy_fit_leaves_noisy_spikes_among_coherent_columns_open():
    A, b, _ = tl.problems.dct(48, 400, 3, oversampling=10, decades=0.5, noise=0.02, batch=4)
    assert not greedy_fit(pose(A, b), None)[1].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_the_torch_engine_settles_only_exact_data_at_once(dtype, monkeypatch):
    A, _, x = spikes(80, 160, 10, 1)
    A = A + A.roll(1, 0)  # rows that are not independent, but for the whitening
    A = (A + 1j * A.roll(7, 1).flip(0) if dtype.is_complex else A)[:-1].to(dtype)
    b = x.to(dtype) @ A.T
    b[8:] += 0.02 * normal(4, 79, seed=3).to(dtype)
    problem = pose(A, b, TORCH)
    assert not greedy_fit(problem, None)[1].any()  # too little work to repay the try
    set_thresholds(monkeypatch, least_thresholded_work=0)
    best, settled = greedy_fit(problem, None)
    assert finds(best.fit, x).tolist() == settled[:, 0].tolist() == [True] * 8 + [False] * 4
    assert best.exact.equal(settled)


def test_the_torch_engine_fits_an_operator_greedily():
    _, _, x = spikes(80, 160, 5, 0.5)
    operator = tl.operators.DCT(160, normal(160) > 0)
    best, settled = greedy_fit(pose(operator, operator(x), TORCH), None)
    assert finds(best.fit, x).all()
    assert settled.all()


@pytest.mark.parametrize(("effort", "is_searched"), [(0, False), (5, True)])
def test_a_noisy_tail_goes_on_to_the_searches_as_far_as_effort_says(effort, is_searched):
    A = tl.problems.gaussian_matrix(100, 200)
    b = (normal(4, 200, seed=1).sign() / torch.arange(1, 201)) @ A.T + 0.02 * normal(4, 100, seed=3)
    assert (em_vamp(pose(A, b, effort=effort), None)[1] != is_searched).all()


@engines
@pytest.mark.parametrize(("m", "n", "sparsity", "allowed"), [(64, 256, 8, 3), (250, 500, 25, 0)])
@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_noisy_sparse_batches_stay_out_of_the_searches(m, n, sparsity, allowed, noise, engine):
    """With few rows, a residual of noise now and then looks like signal, which earns it a short trial."""
    problem = pose(*tl.problems.gaussian(m, n, sparsity, noise=noise, batch=32)[:2], engine)
    best, settled = greedy_fit(problem, None)
    assert (~settled & ~em_vamp(problem, best)[1]).sum() <= allowed


def test_the_likelihood_of_a_noise_share_is_the_gaussian_one():
    A, b, _ = tl.problems.gaussian(100, 200, 8, noise=0.4)
    problem = pose(A, b)
    shares, likelihood = noise_share_likelihood(problem, problem.system.b)
    columns, data, expected = A / A.norm(dim=0), problem.system.b[0], []
    for share in shares:
        shape = share * torch.eye(100).double() + (1 - share) * columns @ columns.T / 2
        covariance = shape * (data @ torch.linalg.solve(shape, data)) / 100  # at its likeliest scale
        expected.append(torch.distributions.MultivariateNormal(0 * data, covariance).log_prob(data))
    assert_close(likelihood[0].diff(), torch.stack(expected).diff())
