"""The readers, peers and jobs for real data, on generated stand-ins."""

from pathlib import Path

import numpy as np
import pytest
import pywt
import rdata
import torch
from click.testing import CliRunner
from scipy import optimize
from scipy.io import savemat, wavfile
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from sklearn.metrics import r2_score

from benchmarks._calls import Answer
from benchmarks.baselines import audio, calcium, unmixing, wavelets
from benchmarks.baselines.lasso import lasso
from benchmarks.real import __main__ as command
from benchmarks.real import files
from benchmarks.real.jobs import JOBS
from benchmarks.real.pictures import main as restore_pictures


@pytest.fixture
def random():
    return np.random.default_rng(0)


def chord(count, rate=16_000):
    times = np.arange(count) / rate
    return 0.4 * np.sin(2 * np.pi * 440 * times) + 0.3 * np.sin(2 * np.pi * 1234 * times + 1)


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("unit", [0, 1j])
def test_the_lasso_meets_its_optimality_conditions(unit, random):
    A = random.normal(size=(20, 40)) + unit * random.normal(size=(20, 40))
    b, lam = 1e-6 * A[:, :5].sum(1), 2e-6
    x = lasso(A, b, lam)
    pull = A.conj().T @ (b - A @ x) / lam
    assert abs(pull).max() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-5)


@pytest.mark.parametrize("lam", [0.0, 0.7])
def test_pooling_solves_the_nonnegative_lasso(lam, random):
    response = np.tril(toeplitz(0.9 ** np.arange(60)))
    trace = response @ (random.random(60) < 0.1) + random.normal(-0.3, 0.3, 60)
    expected = optimize.nnls(response, trace - lam * np.linalg.solve(response.T, np.ones(60)))[0]
    np.testing.assert_allclose(calcium.deconvolve(trace, 0.9, lam), expected, atol=1e-10)


def test_oasis_finds_spikes_on_a_baseline(random):
    spikes = (random.random(4000) < 0.01) * 1.0
    noise = random.normal(0, 0.05, 4000)
    assert calcium.noise_variance(noise) == pytest.approx(0.05**2, rel=0.1)
    assert np.array_equal(calcium.oasis(lfilter([1], [1, -0.9], spikes) + 2 + noise, 0.9) > 0.4, spikes)


def test_a_spade_restores_the_peaks_and_keeps_the_rest():
    x = chord(1500)
    restored, is_lost = audio.a_spade(x.clip(-0.45, 0.45), 0.45, size=256), abs(x) >= 0.45
    np.testing.assert_allclose(restored[~is_lost], x[~is_lost], atol=1e-12)
    assert error(restored[is_lost], x[is_lost]) < 0.1 * error(x.clip(-0.45, 0.45)[is_lost], x[is_lost])


def test_janssen_continues_tones_through_gaps(random):
    x, is_known = chord(1500), np.ones(1500, bool)
    is_known[400:430] = is_known[1000:1020] = False
    sound = np.where(is_known, x + random.normal(0, 1e-3, 1500), np.nan)
    filled = audio.janssen(sound, is_known, order=60, context=300)
    assert np.array_equal(filled[is_known], sound[is_known])
    assert error(filled[~is_known], x[~is_known]) < 0.02


def test_abundances_are_found_and_held_to_their_sum(random):
    library, x = random.random((12, 5)), random.dirichlet(np.ones(5), 3)
    np.testing.assert_allclose(unmixing.nnls(library, 2 * x @ library.T), 2 * x, atol=1e-10)
    np.testing.assert_allclose(unmixing.fully_constrained(library, x @ library.T), x, atol=1e-10)
    np.testing.assert_allclose(unmixing.fully_constrained(library, 2 * x @ library.T).sum(1), 1, atol=1e-3)


def test_weighted_l1_recovers_a_few_coarse_wavelets(random):
    coefficients = np.zeros(128)
    coefficients[[1, 9, 20, 27]] = 3, -2, 1, 2
    x = pywt.waverec(np.split(coefficients, [16, 32, 64]), "sym4", "periodization")
    A = random.normal(size=(32, 128))
    assert error(wavelets.weighted_l1(A, (A @ x)[None], levels=3), x) < 0.01


def test_format_212(tmp_path):
    # The pairs (0x123, 0x456), (-1, 0) and (-2048, 2047)
    (tmp_path / "a.dat").write_bytes(bytes.fromhex("234156 ff0f00 0078ff"))
    assert files.ecg(tmp_path / "a.dat").tolist() == [0x123, -1, -2048]


def test_usgs_is_sorted_and_pruned(tmp_path):
    angles = np.radians([10, 13, 16, 40])  # the third is close only to one that was dropped
    spectra = np.array([np.cos(angles), np.sin(angles)]) * [1, 2, 3, 4]
    savemat(tmp_path / "a.mat", {"datalib": np.hstack([[[2.0, 0, 0], [1.0, 0, 0]], spectra])})
    np.testing.assert_array_equal(files.usgs(tmp_path / "a.mat"), spectra[::-1, [0, 2, 3]])


def test_samson_leaves_out_the_pixels_of_its_library(tmp_path, random):
    scene = random.random((8, 6))
    savemat(tmp_path / "scene.mat", {"V": scene})
    savemat(tmp_path / "library.mat", {"A": scene[:, [1, 4]]})
    _, pixels = files.samson(tmp_path / "scene.mat", tmp_path / "library.mat")
    np.testing.assert_array_equal(pixels, scene.T[[0, 2, 3, 5]])


def test_sound_keeps_its_pitch_and_level(tmp_path):
    wavfile.write(tmp_path / "a.wav", 44_100, (chord(4410, 44_100) * 2**15).astype(np.int16))
    np.testing.assert_allclose(files.sound(tmp_path / "a.wav")[50:-50], chord(1600)[50:-50], atol=2e-3)


def test_riboflavin_is_scored_by_the_r2_of_all_held_out_samples(tmp_path, random):
    genes, rate = random.normal(size=(23, 4)), random.normal(size=23)
    rdata.write_rda(tmp_path / "riboflavin.RData", {"riboflavin": {"y": rate, "x": genes}})
    scores, truths, guesses = [], [], []
    for case, _ in JOBS["riboflavin"].trials(tmp_path, 0):
        is_held = ~np.isin(rate, case.call.b)
        scores.append(case.score(Answer(np.eye(4)[2], intercept=0.3)))
        truths += [*rate[is_held]]
        guesses += [*(genes[is_held, 2] - genes[~is_held, 2].mean()) / genes[~is_held, 2].std() + 0.3]
    assert sorted(truths) == sorted(rate.repeat(4))
    assert JOBS["riboflavin"].measure.figure(scores) == pytest.approx(r2_score(truths, guesses))


def test_calcium_is_causal_and_scored_by_the_correlation_of_bins(tmp_path, random):
    spikes, times = random.poisson(0.1, 480), 0.02 + np.arange(480) / 60
    events = 10_000 * (times.repeat(spikes) - random.uniform(0.001, 0.015, spikes.sum()))
    trace = lfilter([1], [1, -np.exp(-1 / 24)], spikes)
    recording = {"fluo_time": times, "fluo_mean": trace, "events_AP": events}
    savemat(tmp_path / JOBS["calcium"].files[0], {"CAttached": [recording, recording]})
    case, _ = next(JOBS["calcium"].trials(tmp_path, 0))
    np.testing.assert_allclose(case.call.A.build()(torch.tensor(spikes * 1.0)), trace, atol=2e-3)
    guess = spikes + random.random(480)
    expected = np.corrcoef(*np.reshape([guess, spikes], (2, -1, 6)).sum(-1))[0, 1]
    assert case.score(Answer(guess)).mean() == pytest.approx(expected)


@pytest.mark.parametrize(("name", "share"), [("declip", 0.3), ("gaps", 4 * 160 / 8192)])
def test_audio_is_scored_on_the_lost_samples(name, share, tmp_path, random):
    for sound in files.SOUNDS:
        wavfile.write(tmp_path / sound, 16_000, random.normal(0, 3000, 48_000).astype(np.int16))
    case, _ = next(JOBS[name].trials(tmp_path, 0))
    is_known = case.call.A.arguments[0]
    assert 1 - is_known.mean() == pytest.approx(share, abs=1e-3)
    guess = np.where(is_known, 7.0, 0.9 * case.truth)
    assert JOBS[name].measure.figure(case.score(Answer(guess))) == pytest.approx(20)


def test_the_command_publishes_a_loss(tmp_path):
    np.save(tmp_path / "mobil.npy", np.outer(1 + np.arange(16), chord(332)))  # which interpolates exactly
    arguments = ["seismic", "--data", tmp_path, "--output", tmp_path]
    CliRunner().invoke(command.main, arguments, catch_exceptions=False)
    cells = (tmp_path / "real.md").read_text().splitlines()[2].split(" | ")
    assert 3 < float(cells[2]) < 100 < float(cells[6].strip("*"))
    assert cells[6].startswith("**")


def test_every_missing_file_is_named_with_its_source_as_in_the_manual(tmp_path):
    result = CliRunner().invoke(command.main, ["--data", tmp_path])
    assert result.exit_code == 1
    assert "100.dat: https://github.com/MIT-LCP/wfdb-python/blob/HEAD/sample-data/100.dat" in result.output
    pictures = CliRunner().invoke(restore_pictures, ["--data", tmp_path])
    page = (Path(__file__).parents[2] / "docs" / "real-data.md").read_text("utf-8")
    for name, (repository, folder) in files.SOURCES.items():
        assert name in (pictures if name in files.PICTURES else result).output
        assert all(part in page for part in (repository, folder))
        assert name in page or name in files.SET11 + files.SET12
