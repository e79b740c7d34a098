"""The benchmarks run at toy sizes, and their solvers succeed there. Nothing here looks at a time."""

import re

import pytest
from click.testing import CliRunner

from benchmarks import ablation, engines, images, mismatch, operators, terms, uncertainty

pytestmark = pytest.mark.slow


def test_uncertainty(tmp_path):
    CliRunner().invoke(uncertainty.main, ["--trials", "3", "--output", tmp_path], catch_exceptions=False)
    assert "| 24 / 24 |" in (tmp_path / "uncertainty.md").read_text().splitlines()[2]


def test_terms(tmp_path):
    pytest.importorskip("spams")
    pytest.importorskip("abess")
    CliRunner().invoke(terms.main, ["--quick", "--output", tmp_path], catch_exceptions=False)
    rows = [line.split(" | ") for line in (tmp_path / "terms.md").read_text().splitlines()[2:-2]]
    assert len(rows) == len(terms.WORKLOADS)
    assert max(float(row[2]) for row in rows) < 1.001


def test_engines(tmp_path):
    CliRunner().invoke(engines.main, ["--trials", "1", "--output", tmp_path], catch_exceptions=False)
    assert (tmp_path / "engines_times.md").read_text().count("x** |") == 6
    assert (tmp_path / "engines_launches.md").read_text().count("at most") == 4


def test_mismatch(tmp_path):
    CliRunner().invoke(mismatch.main, ["right", "--quick", "--output", tmp_path], catch_exceptions=False)
    assert "| 0.0% | 0.0% |" in (tmp_path / "mismatch_right.md").read_text().split("**all**")[1]


def test_images(tmp_path):
    parts = ["photographs", "scaling", "lines", "ratio"]
    CliRunner().invoke(images.main, [*parts, "--quick", "--output", tmp_path], catch_exceptions=False)
    assert len(list(tmp_path.glob("images_*.md"))) == len(parts)
    assert "| no |" not in (tmp_path / "images_lines.md").read_text().splitlines()[2]


def test_operators(tmp_path):
    CliRunner().invoke(operators.main, ["--quick", "--output", tmp_path], catch_exceptions=False)
    assert (tmp_path / "operators_exact.md").read_text().count("| yes |") == 2


def test_ablation(tmp_path, monkeypatch):
    monkeypatch.setattr(ablation, "WORKLOADS", {"ECG": ablation.WORKLOADS["ECG"]})
    arguments = ["--trials", "1", "--set", "blocks=12", "--set", "rounds=2", "--output", tmp_path]
    CliRunner().invoke(ablation.main, arguments, catch_exceptions=False)
    greedy, adaptive, *_, sparse = map(float, re.findall(r"(\S+) dB", (tmp_path / "ablation.md").read_text()))
    assert adaptive < min(greedy, sparse) - 1
    assert "sets no threshold" in CliRunner().invoke(ablation.main, ["--set", "typo=1"]).output
