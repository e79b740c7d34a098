"""The reproduction command, in its quick mode."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from matplotlib.image import imread

from benchmarks import baselines
from benchmarks.paper import runner, settings, summary, tables
from benchmarks.paper.__main__ import main
from benchmarks.paper.experiments import MODES
from benchmarks.paper.methods import METHODS
from benchmarks.paper.store import Store
from benchmarks.paper.trial import Trial

pytestmark = pytest.mark.slow

QUICK = MODES["quick"]
PAGE = Path(__file__).parents[2] / "docs" / "paper.md"


def invoke(results, *arguments):
    arguments = ["--mode", "quick", "--results", str(results), *arguments]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def stamps(results):
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in results.rglob("*.json")}


def rewritten(results, before):
    return {path for path, stamp in stamps(results).items() if before.get(path) != stamp}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    results = tmp_path_factory.mktemp("paper")
    outcome = invoke(results)
    assert outcome.exit_code == 0
    assert "100%" in outcome.stderr
    return results


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "results")


def test_the_command_writes_just_what_the_page_shows(finished):
    output = finished / "quick"
    written = {path.stem for path in output.rglob("paper_*")}
    assert written == set(re.findall(r"(?:<!-- table |images/)(paper_\w+)", PAGE.read_text("utf-8")))
    for image in output.glob("images/*"):
        assert imread(image).std() > 0
    for table in output.glob("*.md"):
        text = table.read_text("utf-8")
        assert len({line.count("|") for line in text.splitlines() if line.startswith("|")}) == 1
        assert "nan" not in text


def test_every_method_recovers_two_spikes(finished):
    store = Store(finished / "quick", QUICK["noise-free"])
    for method in store.experiment.methods:
        assert summary.relative_errors(store.records(method, settings.NOISE_FREE[0])) < 2e-3, method


def test_monotone_methods_never_raise_the_objective(finished):
    store = Store(finished / "quick", QUICK["convergence"])
    for method in ("ppga", "ppga-ml"):
        (record,) = store.records(method)
        assert np.diff(record["objective"]).max() <= 1e-14
        assert record["objective"][-1] < record["objective"][0]
        assert record["distance"][-1] == 0 < record["distance"][0]


def test_table_2_lands_near_the_paper(finished):
    store = Store(finished / "quick", QUICK["table-2"])
    for method, reported in settings.TABLE_2_ERROR.items():
        (record,) = store.records(method)
        assert record["error"] == pytest.approx(reported[-1], abs=3 * settings.TABLE_2_DEVIATION[method][-1])


def test_only_orthonormal_rows_give_the_papers_oracle():
    def formula(case):
        A, _, x = case.problem(0)
        return baselines.oracle_squared_error(A.numpy(), x.numpy() != 0, case.noise)

    assert formula(settings.GaussianCase(238)) == pytest.approx(settings.TABLE_2_ORACLE[0], rel=0.05)
    assert formula(settings.GaussianCase(238, orthonormal_rows=False)) < 0.7 * settings.TABLE_2_ORACLE[0]


def test_a_rerun_computes_only_what_is_missing_or_damaged(copy):
    folder = copy / "quick" / "noise-free"
    missing, damaged = folder / "a1" / "s2-F1-D1" / "0.json", folder / "bs" / "s6-F1-D1" / "0.json"
    expected = json.loads(missing.read_text())["error"]
    before = stamps(copy)
    missing.unlink()
    damaged.write_text('{"error": ')
    invoke(copy, "--only", "noise-free")
    assert rewritten(copy, before) == {missing, damaged}
    assert json.loads(missing.read_text())["error"] == pytest.approx(expected, abs=1e-6)


def test_redo_recomputes_one_method(copy):
    before = stamps(copy)
    invoke(copy, "--only", "table-1", "--redo", "oracle", "--output", str(copy / "elsewhere"))
    assert rewritten(copy, before) == set((copy / "quick" / "table-1" / "oracle").rglob("*.json"))
    assert (copy / "elsewhere" / "paper_table1_errors.md").exists()


def test_more_trials_add_to_the_stored_ones(copy):
    before = stamps(copy)
    invoke(copy, "--only", "matrices", "--trials", "2")
    assert {path.name for path in rewritten(copy, before)} == {"1.json"}
    assert " ± " in (copy / "quick" / "paper_matrices.md").read_text("utf-8")


def test_an_interrupted_run_keeps_its_finished_trials(tmp_path, monkeypatch):
    def solver(trial, cap):
        if trial.index == 1:
            raise KeyboardInterrupt
        return trial.x

    monkeypatch.setitem(METHODS, "oracle", replace(METHODS["oracle"], solver=solver))
    threads = torch.get_num_threads()
    with pytest.raises(KeyboardInterrupt):
        runner.run("test", Store(tmp_path, replace(QUICK["table-1"], methods=("oracle",), trials=2)))
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["0.json"]
    assert torch.get_num_threads() == threads


def test_cap_hits_are_counted_and_a_higher_cap_redoes_them(tmp_path):
    starved = replace(QUICK["noise-free"], methods=("a2", "ppga-nl"), seconds=0.0, iterations=1)
    runner.run("test", Store(tmp_path, starved))
    rows = tables.success(Store(tmp_path, starved)).splitlines()[2:4]
    assert [row.split(" | ")[-2] for row in rows] == ["2 of 2", "2 of 2"]
    with pytest.raises(LookupError, match="has not been computed"):
        Store(tmp_path, QUICK["noise-free"]).records("a2")


def test_cases_share_a_matrix_only_within_a_trial():
    first, second = settings.NOISE_FREE[:2]
    assert torch.equal(first.problem(0).A, second.problem(0).A)
    assert not torch.equal(first.problem(0).A, first.problem(1).A)
    assert [case.problem(0).x.count_nonzero() for case in (first, second)] == [2, 6]


def test_table_1_starts_on_the_constraint():
    trial = Trial(settings.TABLE_1[0], 0)
    assert np.linalg.norm(trial.A @ trial.start - trial.b) == pytest.approx(0.024)


def test_success_interval_is_wilsons():
    records = [{"error": error, "size": 10.0} for error in [0.009] * 8 + [0.011] * 2]
    assert summary.success_rate(records) == pytest.approx((0.8, 0.4902, 0.9433), abs=1e-4)


def test_an_unknown_method_is_refused(tmp_path):
    outcome = invoke(tmp_path, "--redo", "simplex")
    assert outcome.exit_code == 2
    assert "'simplex' is not one of" in outcome.stderr
