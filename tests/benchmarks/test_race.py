"""The race runs at toy sizes, and treats its peers fairly. Nothing here looks at a time."""

import re

import pytest
import torch
from click.testing import CliRunner

from benchmarks.speed import runs
from benchmarks.speed.__main__ import main
from benchmarks.speed.measure import Score
from benchmarks.speed.peers import Peer, Setting
from benchmarks.speed.tuning import fastest_setting

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder, threads = tmp_path_factory.mktemp("race"), torch.get_num_threads()
    CliRunner().invoke(main, ["--quick", "--runs", "1", "--output", folder], catch_exceptions=False)
    torch.set_num_threads(threads)
    return {path.stem.removeprefix("speed_"): path.read_text("utf-8") for path in folder.iterdir()}


def accuracies(table):
    """For each workload, each solver's accuracy as a number."""
    workloads = []
    for label, solver, _, _, accuracy, *_ in (line[2:].split(" | ") for line in table.splitlines()[2:-2]):
        if label:
            workloads.append({})
        workloads[-1][solver.strip("*`")] = float(re.match(r"[-\d.]+", accuracy)[0])
    return workloads


@pytest.mark.filterwarnings("ignore")  # the peers' own
def test_every_solver_is_set_up_to_succeed(tables):
    assert tables.keys() == {"exact", "inexact", "banded", "traces", "layer", "compiled", "scaling"}
    coherent, *others = accuracies(tables["exact"])
    assert coherent["recover"] == 100
    assert all(share >= 90 for workload in others for share in workload.values())
    for workload in accuracies(tables["inexact"]):
        assert max(workload.values()) < -3  # in dB; an answer of zeros scores 0


def test_a_peer_gets_its_fastest_setting_that_is_good_enough():
    peer = Peer("", None, strengths=2, efforts=3)

    def pick(is_exact, qualities):
        def run(setting):
            return Score(
                1 + setting.effort + setting.strength / 2, qualities[setting.strength][setting.effort]
            )

        return fastest_setting(peer, is_exact, run)

    assert pick(True, [[0, 0.5, 1], [0, 0.9, 1]]) == Setting(1, 1)
    assert pick(True, [[0, 0.5, 0.6], [0, 0.1, 0.6]]) == Setting(0, 2)
    assert pick(False, [[20, 29, 29.5], [10, 29.9, 30]]) == Setting(1, 1)


def test_a_table_holds_the_medians_of_its_runs_and_their_spread():
    sheets = [
        runs.Sheet(["a", "b"], [[(runs.seconds(time), "text"), runs.ratio(lead)]])
        for time, lead in [(3.0, 2.0), (1.0, 8.0), (2.0, 1.5)]
    ]
    table = runs.merged(sheets, "")
    assert "| 2 s ±50%, text | **2.00x** (1.50 to 8.0) |" in table
    assert "Medians of 3 runs" in table
