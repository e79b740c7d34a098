"""Training from measurements alone, and training that starts from the shipped network for pictures."""

import json

import numpy as np
import pytest
import torch
from torchl1l2.train import load_data, main

import torchl1l2 as tl
from benchmarks._measures import psnr
from benchmarks._pictures import photograph

QUIET = ["trainer.progress=false", "trainer.logger=null", "output=run"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_held_out_rows_never_reach_the_network():
    A, b, x = tl.problems.gaussian(30, 60, 3, batch=40)
    np.save("A.npy", A), np.save("B.npy", b)
    main(
        [
            "data=file",
            "data.path=A.npy",
            "data.measurements=B.npy",
            "model.layers=2",
            "trainer.steps=1",
            *QUIET,
        ]
    )
    data = load_data("run")
    _, kept, held = data.training_batch(0)
    rows = torch.cat([kept, held], -1).sort().values
    assert (kept.shape[-1], held.shape[-1]) == (27, 3)
    assert torch.cdist(rows, b.float().sort().values, p=1).amin(-1).max() == 0
    assert tl.LearnedPPGA.load("run")(b.float()).shape == x.shape


@pytest.mark.slow
def test_measurements_alone_improve_the_signals():
    A, b, x = tl.problems.gaussian(60, 120, 12, noise=0.02, batch=1200)
    np.save("A.npy", A), np.save("B.npy", b[:1000])
    main(
        [
            "data=file",
            "data.path=A.npy",
            "data.measurements=B.npy",
            "model.layers=4",
            "trainer.steps=150",
            *QUIET,
        ]
    )
    trained, untrained = (
        (network(b[1000:].float()) - x[1000:]).norm()
        for network in (tl.LearnedPPGA.load("run"), tl.LearnedPPGA(A.float(), 4))
    )
    assert trained < 0.9 * untrained


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 1])
def test_training_on_pictures_denoises_as_well_as_recover(rate):
    x = photograph("ascent", 240).view(6, 40, 6, 40).transpose(1, 2).reshape(36, 40, 40)
    np.save("X.npy", x)
    own = ["data.signals=X.npy", "data.operator=Identity", "data.snr_db=15", "data.batch_size=2"]
    main([*own, f"trainer.learning_rate={rate}", "trainer.steps=3", *QUIET])
    clean = x[::6].flatten(1)
    noisy = clean + 0.07 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    bar = psnr(tl.recover(tl.operators.Identity(1600), noisy, shape=(40, 40)).x, clean)
    assert psnr(tl.LearnedPPGA.load("run")(noisy), clean) > bar - 0.3


@pytest.mark.slow
def test_a_run_on_colour_pictures_resumes():
    grey = photograph("ascent", 96).view(4, 24, 4, 24).transpose(1, 2).reshape(16, 24, 24)
    np.save("X.npy", grey.unsqueeze(-1) * torch.tensor([1, 0.8, 0.5]))
    own = ["data.signals=X.npy", "data.operator={_target_:Mask,mask:0.5}", "data.batch_size=2"]
    main([*own, "model.layers=3", "trainer.steps=1", *QUIET])
    main(["resume=run", "trainer.steps=2"])
    assert tl.LearnedPPGA.load("run").denoiser is not None


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs torch 2.9")
def test_the_shipped_networks_experiment_runs():
    np.save("X.npy", photograph("ascent", 288).view(6, 48, 6, 48).transpose(1, 2).reshape(36, 48, 48))
    small = ["data.signals=X.npy", "data.shape=[48,48]", "data.matrices=15", "model.layers=3"]
    main(["experiment=pretrained_images", *small, "trainer.denoising_steps=40", "trainer.steps=50", *QUIET])
    with open("run/results.json") as file:
        curves = json.load(file)["nmse_db_per_layer"]
    assert curves["Learned PPGA"][-1] < curves["Classical PPGA"][-1] - 1


@pytest.mark.slow
def test_filters_learn_to_denoise_although_some_signals_are_clean():
    x = (torch.arange(128.0) / 10 + torch.arange(200.0).unsqueeze(-1)).sin()
    np.save("X.npy", x)
    own = ["data.signals=X.npy", "data.operator=Identity", "model.shape=[128]", "model.layers=4"]
    main([*own, "trainer.steps=120", *QUIET])
    noise = 0.15 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))
    assert (tl.LearnedPPGA.load("run")(x + noise) - x).norm() < 0.7 * noise.norm()
