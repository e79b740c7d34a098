"""The yardstick tells worse from the same. The libraries that it compares here are a few lines each."""

import ast
import pickle
import subprocess
from contextlib import closing
from functools import partial
from importlib.util import resolve_name
from pathlib import Path

import joblib
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import torchl1l2 as tl
from benchmarks import _calls
from benchmarks._calls import Answer, Call, Case
from benchmarks._measures import MEAN_SNR, RECOVERED, count, energies, mean
from benchmarks.yardstick import __main__ as command
from benchmarks.yardstick import suites
from benchmarks.yardstick.library import Library
from benchmarks.yardstick.verdicts import Outcome, Row, rows_of
from benchmarks.yardstick.worker import WrongLibraryError

LIBRARY = """
import os, warnings
from types import SimpleNamespace
import numpy as np

def recover(A, b):
    x = np.linalg.solve(A, b)
    {}
    return SimpleNamespace(x=SimpleNamespace(numpy=lambda: x), exact=SimpleNamespace(numpy=lambda: True))
"""
CALL = Call(2 * np.eye(3), np.ones(3), {})


def library(folder, line="pass"):
    return closing(Library({"torchl1l2/__init__.py": LIBRARY.format(line).encode()}, folder))


def test_the_standard_error_of_a_mean_is_that_of_the_paired_t_test():
    base, new = np.random.default_rng(0).normal(size=(2, 30))
    row = Row("", mean(""), base, new)
    low, high = stats.ttest_rel(new, base).confidence_interval(1 - 0.05 / 7)
    assert (row.change() - row.noise(7), row.change() + row.noise(7)) == pytest.approx((low, high))


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1.1, "worse"), (1, "same"), (1.001, "same"), (0.9, "better")]
)
def test_a_small_change_shows_among_problems_that_differ_widely(factor, verdict):
    random = np.random.default_rng(0)
    errors, truth = 10 ** random.uniform(-3, 0, (40, 1)), np.ones((40, 1))
    base, new = (energies(truth + error, truth) for error in (errors, factor * errors))
    assert Row("", MEAN_SNR, base, new).verdict(100) == verdict


def test_luck_seldom_changes_any_verdict_of_a_run():
    runs = np.random.default_rng(0).normal(size=(30, 20, 2, 8))
    alarms = [any(Row("", mean(""), *pair).verdict(20) != "same" for pair in run) for run in runs]
    assert sum(alarms) <= 4  # 19 are expected if each row is tested on its own


@pytest.mark.parametrize(("more", "verdict"), [(2, "same"), (30, "worse")])
def test_a_count_is_worse_when_it_rises(more, verdict):
    problems = np.arange(200)
    assert Row("", count(""), problems < 10, problems < 10 + more).verdict(100) == verdict


@pytest.mark.parametrize(
    ("spoilt", "measure"),
    [(Answer(np.ones(3), exact=True), "wrong but `exact`"), (_calls.failed(CALL, OSError()), "exceptions")],
)
def test_one_broken_promise_is_worse(spoilt, measure):
    x = np.full(3, 0.5)
    case = Case(CALL, lambda found: energies(found.x, x), x)
    base = [Outcome.of("", case, Answer(x, exact=True))] * 50
    rows = rows_of([RECOVERED], base, [Outcome.of("", case, spoilt), *base[1:]])
    assert [row.measure.name for row in rows if row.verdict(1) != "same"] == [measure]


@pytest.mark.parametrize(
    ("line", "failure"),
    [("1 / 0", "ZeroDivisionError"), ("x *= np.nan", "ValueError"), ("os._exit(1)", "BrokenProcessPool")],
)
def test_a_failure_is_a_result_and_the_next_call_is_answered(line, failure, tmp_path):
    with library(tmp_path, f"if b[0] == 1: {line}") as solver:
        assert solver.answer(CALL).failure.startswith(failure)
        assert solver.answer(CALL._replace(b=np.full(3, 4.0))).x.tolist() == [2, 2, 2]


def test_an_answer_is_kept_until_the_call_or_the_library_changes(tmp_path):
    def draw(call, line="x = np.random.random(3)"):
        with library(tmp_path, line) as solver:
            return solver.answer(call).x[0]

    first = draw(CALL)
    assert draw(CALL._replace(b=np.ones(3))) == first
    assert draw(CALL._replace(b=np.ones(3) + 1e-12)) != first
    assert draw(CALL, "x = np.random.random(3)  # edited") != first


def test_a_module_from_elsewhere_is_refused(tmp_path):
    line = f"__path__.append({tl.__path__[0]!r}); from . import _version"
    with library(tmp_path, line) as solver, pytest.raises(WrongLibraryError, match="_version"):
        solver.answer(CALL)


def test_the_command_compares_commits_and_the_working_tree(tmp_path, monkeypatch):
    source = tmp_path / "torchl1l2" / "__init__.py"
    source.parent.mkdir()
    source.write_text(LIBRARY.format("pass"))
    settings = ["-c", "user.name=A", "-c", "user.email=a@example.org", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Solve"]):
        subprocess.run(["git", *settings, *arguments], cwd=tmp_path, check=True, capture_output=True)
    source.write_text(LIBRARY.format("x *= 1.1; warnings.warn('unsure')"))

    def square(seed):
        A, b, x = (part.numpy() for part in tl.problems.gaussian(4, 4, 2, seed=seed))
        yield "square", Case(Call(A, b, {}), lambda found: energies(found.x, x), x)

    monkeypatch.setattr(command, "ROOT", tmp_path)
    monkeypatch.setattr(suites, "SYNTHETIC", {"square": suites.Suite(square, 6, [RECOVERED])})
    run = partial(CliRunner().invoke, command.main, catch_exceptions=False)
    same, worse = run(["HEAD", "HEAD"]), run([])
    assert (same.exit_code, worse.exit_code) == (0, 1)
    assert "0 better, 4 same, 0 worse" in same.output
    assert "Real data is skipped" in same.output
    assert "| 100.0 | 0.0 | -100.0 ± 0.0 | **worse** |" in worse.output
    assert "0 better, 1 same, 3 worse" in worse.output
    assert "git cannot read typo" in run(["typo"]).output
    assert "needs --data" in run(["--only", "ecg"]).output


@pytest.mark.parametrize("name", suites.SYNTHETIC)
def test_a_problem_is_seeded_plain_data_and_no_solver_poses_it(name, monkeypatch):
    for solver in ("recover", "solve", "Recoverer"):
        monkeypatch.setattr(tl, solver, lambda *arguments, **options: pytest.fail("a solver was called"))
    (_, case), (_, again) = (next(suites.SYNTHETIC[name].draw(command.FIRST_SEED)) for _ in range(2))
    assert joblib.hash(case.call) == joblib.hash(again.call)
    assert b"torch" not in pickle.dumps(case.call)
    scores = case.score(_calls.failed(case.call, OSError()))
    assert all(np.isfinite(measure.figure(scores)) for measure in suites.SYNTHETIC[name].measures)


def test_the_yardstick_loads_only_public_modules():
    root, seen, waiting = Path(_calls.__file__).parents[1], set(), {"benchmarks.yardstick.__main__"}
    while waiting:
        seen.add(name := waiting.pop())
        place = root.joinpath(*name.split("."))
        path = place / "__init__.py" if place.is_dir() else place.with_suffix(".py")
        if not (name.startswith("benchmarks") and path.exists()):
            continue
        for node in ast.parse(path.read_text("utf-8")).body:
            if isinstance(node, ast.Import):
                waiting |= {alias.name for alias in node.names} - seen
            elif isinstance(node, ast.ImportFrom):
                package = ".".join(path.parent.relative_to(root).parts)
                origin = resolve_name("." * node.level + (node.module or ""), package)
                waiting |= {origin, *(f"{origin}.{alias.name}" for alias in node.names)} - seen
    used = {name.split(".")[1] for name in seen if name.startswith("torchl1l2.")}
    assert used == {"operators", "problems"}
