"""The solvers that the networks are compared to, and the commands that compare them."""

import itertools
import json

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from sklearn.linear_model import Lasso
from torchl1l2.train._module import nmse_db

import torchl1l2 as tl
from benchmarks.learned import ablate, compare, end_to_end, own_signals, ship_schedule, transfer
from benchmarks.learned.baselines import ALISTA, LISTA, LearnedVAMP, analytic_weights, fista
from benchmarks.learned.layerwise import grow

pytestmark = pytest.mark.slow


def test_fista_solves_the_lasso():
    A, b, _ = tl.problems.gaussian(20, 40, 3, noise=0.05, batch=1)
    expected = (
        Lasso(0.1 / 20, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(A.numpy(), b[0].numpy()).coef_
    )
    np.testing.assert_allclose(fista(A, b, 0.1, 500)[-1, 0], expected, atol=1e-6)


def test_analytic_weights_solve_their_problem():
    A = tl.problems.gaussian_matrix(20, 40)
    W = analytic_weights(A)
    torch.testing.assert_close((W * A).sum(0), torch.ones(40, dtype=A.dtype))
    gradient = A @ A.T @ W  # at the optimum, each column is a multiple of its constraint's
    torch.testing.assert_close(gradient / gradient.norm(dim=0), A)


def test_rivals_that_grow_layer_by_layer_recover_easy_signals():
    A, seeds = tl.problems.gaussian_matrix(60, 100).float(), itertools.count()

    def draw(count):
        x = tl.problems.sparse_signals(100, 5, batch=count, seed=next(seeds)).float()
        return x @ A.T, x

    W, (b, x) = analytic_weights(A), draw(64)
    for rival in (
        LISTA(A, W),
        ALISTA(A, W, 0.05),
        LearnedVAMP(A, 0.05, float(x[x != 0].square().mean()), 1e-8),
    ):
        grow(rival, 6, draw, draw(128), steps=3)
        curve = nmse_db(rival.trajectory(b), x)
        assert curve[-1] < min(curve[2] - 5, -20)


def test_comparison_runs_and_resumes(tmp_path, capsys, monkeypatch):
    arguments = ["--quick", "--steps", "1", "--out", str(tmp_path)]
    compare.main(arguments)
    first = capsys.readouterr().out
    assert len(json.loads(next(tmp_path.glob("*.json")).read_text())) == 36
    monkeypatch.setattr(compare, "measure", lambda *_: pytest.fail("measured twice"))
    compare.main(arguments)
    assert first.endswith(capsys.readouterr().out)


def test_ablation_measures_every_column():
    figures = ablate.measure("Gaussian", ["ratio"], steps=1, quick=True)
    assert len(figures) == len(ablate.TESTS["Gaussian"])
    assert max(figures) < 0


def test_the_other_benchmarks_run(capsys):
    transfer.main(["--signals", "2"])
    assert "| Gaussian 250 x 500, density 1 |" in capsys.readouterr().out
    result = CliRunner().invoke(own_signals.main, ["--quick"], catch_exceptions=False)
    assert "| 24 | 40 dB |" in result.output
    assert "| 25% of Fourier samples | " in result.output
    assert (
        "| `Recoverer` |" in CliRunner().invoke(end_to_end.main, ["--quick"], catch_exceptions=False).output
    )


def test_a_shipped_schedule_has_a_fallback_and_no_matrix(tmp_path):
    A, b, _ = tl.problems.gaussian(10, 20, 2)
    tl.LearnedPPGA(A, 2).save(tmp_path / "model.pt")
    ship_schedule.main(
        [str(tmp_path / "model.pt"), str(tmp_path / "out.pt"), "--problems", "12", "--steps", "20"]
    )
    with pytest.raises(ValueError, match="A is needed"):
        tl.LearnedPPGA.load(tmp_path / "out.pt")
    network = tl.LearnedPPGA.load(tmp_path / "out.pt", A)
    assert network.fallback.decide.any()
    assert network(b).isfinite().all()
