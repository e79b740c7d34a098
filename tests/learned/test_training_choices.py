"""Which network `torchl1l2 train` builds, and how it learns the sensing matrix."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from reference import normal, total_error
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset
from torchl1l2.train import LearnedPPGAModule, _module, _run, load_data, main
from torchl1l2.train._configured_data import configured_data
from torchl1l2.train._lightning import make_trainer, quiet_lightning
from torchl1l2.train._network import configured_network, described

import torchl1l2 as tl

pytestmark = pytest.mark.slow

QUICK = ["experiment=quick", "model.layers=2", "trainer.accelerator=cpu", "trainer.progress=false"]
DIGITS = load_digits().data[:400]
LEARN_A = [*QUICK, "data.signals=digits.npy", "data.m=8", "model.learn_A=true", "data.snr_db=30"]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("digits", DIGITS)
    np.save("large", normal(12, 40, 40).cumsum(1).cumsum(2))
    np.save("long", normal(12, 5000).cumsum(1))
    np.save("spikes", tl.problems.sparse_signals(100, 3, batch=40))
    Path("photos").mkdir()
    for number in range(4):
        Image.fromarray(np.uint8(1 + 15 * DIGITS[number:][:20])).save(f"photos/{number}.png")


@pytest.mark.parametrize(
    ("settings", "chosen"),
    [
        ("data=gaussian", ""),
        ("data=dct data.n=200 data.oversampling=1", ""),
        ("data=dct data.n=200", "exchanges=true"),
        ("data=dct data.n=200 model.plain=true", ""),
        ("data.signals=digits.npy", "nonnegative=true prior=true"),
        ("data.signals=digits.npy model.prior=false model.nonnegative=false", ""),
        ("data.signals=digits.npy data.basis=DCT", "prior=true"),
        ("data.signals=spikes.npy", ""),
        ("data.signals=digits.npy model.shape=[8,8]", "nonnegative=true shape=[8,8]"),
        ("data.signals=photos data.shape=[8,8]", "nonnegative=true denoiser=true shape=[8,8]"),
        ("data.signals=photos data.shape=[8,8] data.fit=resize", "nonnegative=true prior=true"),
        (
            "data.signals=large.npy data.operator={_target_:FFT,mask:0.3}",
            "real=true denoiser=true shape=[40,40]",
        ),
        ("data.signals=long.npy data.operator={_target_:Mask,mask:0.9}", "shape=[5000]"),
        (
            "data.signals=spikes.npy data.operator={_target_:Convolution,kernel:[1,2,3,2,1]}",
            "exchanges=true",
        ),
    ],
)
def test_the_data_decides_what_the_settings_leave_open(settings, chosen, monkeypatch):
    networks = []
    monkeypatch.setattr(
        _run,
        "run",
        lambda config, stop: networks.append(configured_network(config.model, configured_data(config))),
    )
    main([*QUICK, *settings.split()])
    assert described(networks[0]).replace("model.", "").partition(", with ")[2] == chosen


def test_a_learned_matrix_measures_better_than_its_start(capsys):
    main([*LEARN_A, "trainer.steps=40", "output=learned"])
    main([*LEARN_A, "model.learn_A=false", "output=fixed"])
    errors = {}
    for run in ("learned", "fixed"):
        data, network = load_data(run), tl.LearnedPPGA.load(f"{run}/model.pt")
        assert torch.equal(data.A.matrix, network.A.matrix)
        x = torch.tensor(DIGITS[data.indices("test")]).float()
        errors[run] = total_error(network(network.A(x)), x)
    assert errors["learned"] < 0.9 * errors["fixed"]
    np.testing.assert_array_equal(np.load("learned/learned_A.npy"), load_data("learned").A.matrix)
    reported = float(capsys.readouterr().out.split("Test NMSE ")[1].split()[0])
    assert reported == pytest.approx(20 * errors["learned"].log10().item(), abs=0.5)


def test_a_run_that_learns_its_matrix_resumes_to_the_same_model(monkeypatch):
    def stop(self, batch, index):
        if self.global_step == 1:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(_run, "write_report", lambda *_: 0.0)
    main([*LEARN_A, "trainer.steps=5", "output=whole"])
    monkeypatch.setattr(_module.UnrolledTraining, "on_train_batch_start", stop)
    with pytest.raises(SystemExit, match="143"):
        main([*LEARN_A, "trainer.steps=5", "output=stopped"])
    main(["resume=stopped"])
    states = [tl.LearnedPPGA.load(f"{run}/model.pt").state_dict() for run in ("whole", "stopped")]
    torch.testing.assert_close(*states, atol=0, rtol=0)


def test_a_matrix_cannot_beat_the_noise_by_growing_and_recorded_b_stay():
    A, b, x = tl.problems.gaussian(10, 20, 2, noise=0.1, batch=3)
    network = tl.LearnedPPGA(A, 2, learn_A=True)
    module, recorded = LearnedPPGAModule(network), LearnedPPGAModule(network, remeasure=False)
    before = module.trajectory((b, x))
    network.A.matrix.data *= 100
    torch.testing.assert_close(module.trajectory((b, x)), before)
    torch.testing.assert_close(recorded.trajectory((b, x)), before / 100)


def test_the_loss_reaches_a_pretrained_network_from_dense_signals():
    A, x = normal(20, 40), normal(4, 40, seed=1)
    module = LearnedPPGAModule(tl.LearnedPPGA.pretrained(A))
    (module(x @ A.T) - x).square().sum().backward()
    assert module.network.schedule.base.grad[-1].any()


@pytest.mark.parametrize("options", [{"joint": True}, {"shape": 24}], ids=str)
def test_joint_networks_and_filters_train_from_any_loader(options):
    A = normal(10, 24).float()
    x = (normal(16, 3, 24, seed=1) * (normal(16, 1, 24, seed=2) > 1)).float()
    x = x if "joint" in options else x[:, 0].cumsum(-1)
    network = tl.LearnedPPGA(A, 2, **options)
    before = total_error(network(x @ A.T), x)
    with quiet_lightning():
        trainer = make_trainer("cpu", 1, 1, max_steps=20, logger=False, enable_checkpointing=False)
        loader = DataLoader(TensorDataset(x @ A.T, x), 16)
        trainer.fit(LearnedPPGAModule(network, learning_rate=0.03), loader, loader)
    assert trainer.callback_metrics["val/nmse_db"] == pytest.approx(
        20 * total_error(network(x @ A.T), x).log10().item(), abs=0.01
    )
    assert total_error(network(x @ A.T), x) < 0.97 * before
