"""The benchmarks run at toy sizes, and their solvers succeed there. Nothing here looks at a time."""

import re

import pytest
import torch
from click.testing import CliRunner

from benchmarks import ablation, accuracy, engines, images, mismatch, noisy, operators, terms, uncertainty
from benchmarks.paper import settings

pytestmark = pytest.mark.slow


def test_accuracy(tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "NOISE_FREE", settings.NOISE_FREE[:1] * 6)
    monkeypatch.setattr(settings, "TABLE_2", (settings.GaussianCase(30, n=50, sparsity=10),))
    monkeypatch.setattr(accuracy.baselines, "lasso_cv", lambda A, b: 0 * A[0])  # the real one is slow
    CliRunner().invoke(accuracy.main, ["--trials", "2", "--output", tmp_path], catch_exceptions=False)
    assert (tmp_path / "accuracy_engines.md").read_text().count("| 0 | 0 |") == 3
    assert (tmp_path / "accuracy_damping.md").read_text().count("(") == 6
    for row in (tmp_path / "accuracy_compressible.md").read_text().splitlines()[2:-2]:
        error, over_zeros = row.strip(" |").split(" | ")[-2:]
        assert float(over_zeros) == pytest.approx(float(error.split()[0]), rel=0.1)


@pytest.fixture
def _threads_restored():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.mark.usefixtures("_threads_restored")
def test_noisy(tmp_path):
    arguments = ["--quick", "--output", tmp_path]
    CliRunner().invoke(noisy.main, arguments, catch_exceptions=False)
    assert len(list(tmp_path.glob("noisy_*.md"))) == 3
    assert (tmp_path / "noisy_twins.md").read_text().count("100%") == 8


@pytest.mark.usefixtures("_threads_restored")
def test_uncertainty(tmp_path):
    CliRunner().invoke(uncertainty.main, ["--trials", "3", "--output", tmp_path], catch_exceptions=False)
    assert "| 24 / 24 |" in (tmp_path / "uncertainty.md").read_text().splitlines()[2]


@pytest.mark.usefixtures("_threads_restored")
def test_terms(tmp_path):
    pytest.importorskip("spams")
    pytest.importorskip("abess")
    CliRunner().invoke(terms.main, ["--quick", "--output", tmp_path], catch_exceptions=False)
    rows = [line.split(" | ") for line in (tmp_path / "terms.md").read_text().splitlines()[2:-2]]
    assert len(rows) == len(terms.WORKLOADS)
    assert max(float(row[2]) for row in rows) < 1.001


@pytest.mark.usefixtures("_threads_restored")
def test_engines(tmp_path):
    CliRunner().invoke(engines.main, ["--quick", "--output", tmp_path], catch_exceptions=False)
    assert (tmp_path / "engines.md").read_text().count("x** |") == 6


@pytest.mark.usefixtures("_threads_restored")
def test_mismatch(tmp_path):
    CliRunner().invoke(
        mismatch.main, ["right", "few", "--quick", "--output", tmp_path], catch_exceptions=False
    )
    assert "| 0.0% | 0.0% |" in (tmp_path / "mismatch_right.md").read_text().split("**all**")[1]
    assert "antennas" in (tmp_path / "mismatch_few.md").read_text()


@pytest.mark.filterwarnings("ignore")  # sigpy's own
@pytest.mark.usefixtures("_threads_restored")
def test_images(tmp_path):
    parts = ["photographs", "scaling", "lines", "ratio", "ecg"]
    CliRunner().invoke(images.main, [*parts, "--quick", "--output", tmp_path], catch_exceptions=False)
    assert len(list(tmp_path.glob("images_*.md"))) == len(parts)
    assert "| no |" not in (tmp_path / "images_lines.md").read_text().splitlines()[3]


@pytest.mark.usefixtures("_threads_restored")
def test_operators(tmp_path):
    CliRunner().invoke(operators.main, ["--quick", "--output", tmp_path], catch_exceptions=False)
    ours, fista = map(float, re.findall(r"(\S+) dB", (tmp_path / "operators_images.md").read_text()))
    assert ours > fista > 20
    assert (tmp_path / "operators_exact.md").read_text().count("1 of 1") == 2


@pytest.mark.usefixtures("_threads_restored")
def test_ablation(tmp_path, monkeypatch):
    monkeypatch.setattr(ablation, "WORKLOADS", {"ECG": ablation.WORKLOADS["ECG"]})
    arguments = ["--trials", "1", "--set", "blocks=12", "--set", "rounds=2", "--output", tmp_path]
    CliRunner().invoke(ablation.main, arguments, catch_exceptions=False)
    greedy, adaptive, *_, sparse = map(float, re.findall(r"(\S+) dB", (tmp_path / "ablation.md").read_text()))
    assert adaptive < min(greedy, sparse) - 1
    assert "sets no threshold" in CliRunner().invoke(ablation.main, ["--set", "typo=1"]).output
