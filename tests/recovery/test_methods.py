"""Which answer `recover` gives: a sparse fit where nothing but noise is left, and else an estimate."""

import pytest
import torch
from reference import normal, relative_error
from stand_ins import use_chunks_of

import torchl1l2 as tl

engines = pytest.mark.parametrize("engine", ["numba", "torch"])
A = tl.problems.gaussian_matrix(100, 200)
SPIKES = tl.problems.sparse_signals(200, 8, decades=0.5, batch=4)
TAILED = normal(4, 200, seed=1).sign() / torch.arange(1, 201)
NOISE = normal(4, 100, seed=3)


@engines
@pytest.mark.parametrize("given", [None, 0.02])
def test_spikes_get_least_squares_on_their_support(given, engine):
    b = SPIKES @ A.T + 0.02 * NOISE
    found = tl.recover(A, b, noise=given, engine=engine)
    assert (found.method == tl.Method.LEAST_SQUARES).all()
    for x, truth, own in zip(found.x, SPIKES, b, strict=True):
        assert (x != 0).equal(truth != 0)
        torch.testing.assert_close(x[x != 0], torch.linalg.lstsq(A[:, x != 0], own).solution)


@engines
def test_a_tail_gets_an_estimate_that_beats_the_best_sparse_fit(engine):
    b = TAILED @ A.T + 0.002 * NOISE
    found = tl.recover(A, b, engine=engine)
    assert (found.method == tl.Method.POSTERIOR_MEAN).all()
    fits = [relative_error(tl.recover(A, b, max_nonzeros=k).x, TAILED) for k in (10, 20, 30, 45)]
    assert relative_error(found.x, TAILED).mean() < 0.9 * torch.stack(fits).amin(0).mean()


@engines
def test_a_dense_signal_is_shrunk_about_as_well_as_by_the_wiener_filter(engine):
    wide, x = A[:, :130], normal(4, 130, seed=2)
    b = x @ wide.T + 0.3 * NOISE
    wiener = torch.linalg.solve(wide @ wide.T + 0.09 * torch.eye(100), b.T).T @ wide
    found = tl.recover(wide, b, engine=engine)
    assert (found.method == tl.Method.POSTERIOR_MEAN).all()
    assert relative_error(found.x, x).mean() < 1.15 * relative_error(wiener, x).mean()


def test_close_spikes_of_opposite_sign_are_resolved():
    times = torch.arange(160.0).double()
    blur, x = (-((times[:, None] - times) ** 2) / 8).exp(), torch.zeros(12, 160).double()
    for problem, signal in enumerate(x):
        signal[[30 + problem, 110 - 2 * problem]] = torch.tensor([1.2, 1.8]).double()
    x = x - x.roll(1, -1)
    found = tl.recover(blur, x @ blur.T + 0.02 * normal(12, 160))
    assert (relative_error(found.x, x) < 0.1).sum() >= 10


def test_chunks_change_nothing(monkeypatch):
    b = torch.cat([SPIKES, TAILED, SPIKES]) @ A.T + 0.02 * torch.cat([NOISE, NOISE, 0 * NOISE])
    whole = tl.recover(A, b)
    use_chunks_of(monkeypatch, 200)
    torch.testing.assert_close(vars(tl.recover(A, b)), vars(whole))
