"""Each example, at a small size."""

import runpy
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(example, tmp_path, **sizes):
    main = runpy.run_path(str(EXAMPLES / f"{example}.py"))["main"]
    scores = main(picture=tmp_path / "picture.png", **sizes)
    assert imread(tmp_path / "picture.png").std() > 0.05
    return scores


def test_recovery_beats_total_variation(tmp_path):
    psnr = run("fourier_image", tmp_path, size=96)
    assert psnr["recover"] > psnr["total variation"] > psnr["zero-filled"] + 3


def test_deconvolution_finds_the_spikes(tmp_path):
    error = run("spike_deconvolution", tmp_path, n=160, spikes=6)
    assert error["recover"] < 0.1 < error["Wiener"]


def test_joint_recovery_separates_an_echo_that_music_cannot(tmp_path):
    found, truth = run("directions_of_arrival", tmp_path), [-24.2, 10.3, 15.6]
    assert found["recover"] == pytest.approx(truth, abs=1)
    assert found["MUSIC"] != pytest.approx(truth, abs=2)


def test_the_lorenz_equations_are_found(tmp_path):
    expected = {"x": {"x": -10, "y": 10}, "y": {"x": 28, "y": -1, "xz": -1}, "z": {"z": -8 / 3, "xy": 1}}
    found = run("lorenz", tmp_path, duration=10)
    assert found == {name: pytest.approx(terms, rel=0.02) for name, terms in expected.items()}


def test_a_learned_matrix_beats_its_random_start(tmp_path):
    nmse = run("learned_sensing", tmp_path, steps=30)
    assert nmse["learned"] < nmse["random"] - 1.5


def test_mri_beats_sense(tmp_path):
    psnr = run("mri", tmp_path, size=64)
    assert psnr["recover"] > psnr["SENSE, at its best ridge"] > psnr["zero-filled"]


def test_a_clipped_chord_is_restored(tmp_path):
    ratio = run("declipping", tmp_path)
    assert ratio["recover"] > ratio["clipped"] + 15


def test_a_learned_dictionary_denoises_better_than_its_start(tmp_path):
    psnr = run("learned_dictionary", tmp_path, steps=40)
    assert psnr["learned"] > psnr["random"] + 1
