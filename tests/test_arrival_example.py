"""The example of directions of arrival."""

import runpy
from pathlib import Path

import pytest
from matplotlib.image import imread


def test_joint_recovery_separates_an_echo_that_music_cannot(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "directions_of_arrival.py"))
    found = example["main"](picture=tmp_path / "picture.png")
    assert imread(tmp_path / "picture.png").std() > 0.05
    truth = example["ANGLES"].tolist()
    assert found["recover"] == pytest.approx(truth, abs=1)
    assert found["MUSIC"] != pytest.approx(truth, abs=2)
