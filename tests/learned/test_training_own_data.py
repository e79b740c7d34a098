"""The data module for the user's own signals, and the public classes under the user's own Trainer."""

import pickle

import numpy as np
import pytest
import pywt
import torch
from lightning.pytorch import Callback, Trainer
from PIL import Image
from torch.utils.data import DataLoader, TensorDataset
from torchl1l2.train import LearnedPPGAModule, SignalDataModule, SparseDataModule, _sources
from torchl1l2.train._lightning import quiet_lightning
from torchl1l2.train._random import shuffled

import torchl1l2 as tl
from torchl1l2.operators import FFT, Identity, Wavelet

A = tl.problems.gaussian_matrix(4, 6).float()
NUMBERED = np.arange(1.0, 101)[:, None] * np.ones(6)  # each signal tells its row
SETS = ("training", "validation", "test")


def rows(batches):
    return [int(value) - 1 for batch in batches for value in batch.x[:, 0]]


def joined(batches):
    return [torch.cat(part) for part in zip(*(batch[1:] for batch in batches), strict=True)]


@pytest.mark.parametrize("count", [1, 2, 3, 16, 17, 1000])
def test_a_shuffle_is_a_permutation(count):
    assert sorted(shuffled(np.arange(count), count, 0)) == list(range(count))


def test_a_shuffle_is_even_and_needs_no_memory():
    firsts = [shuffled(np.arange(1), 5, seed)[0] for seed in range(500)]
    assert np.bincount(firsts) == pytest.approx(100, abs=30)
    assert shuffled(np.arange(2000), 10**15, 0).mean() == pytest.approx(5e14, rel=0.05)


def test_the_sets_are_disjoint_cover_the_signals_and_follow_the_seed():
    data = SignalDataModule(A, NUMBERED, split=(0.6, 0.05, 0.35), batch_size=10)
    seen = [
        rows(loader) for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    ]
    assert list(map(len, seen)) == [60, 5, 35]
    assert sorted(np.concatenate(seen)) == list(range(100))
    assert list(map(set, seen)) == [set(data.indices(name).tolist()) for name in SETS]
    for seed in (0, 1):
        other = SignalDataModule(A, NUMBERED, split=(0.5, 0.15, 0.35), test_size=33, seed=seed)
        assert (rows(other.test_dataloader()) == seen[2][:33]) == (seed == 0)


def test_processes_share_each_pass_and_the_next_has_a_new_order_and_new_noise():
    data = SignalDataModule(A, NUMBERED, batch_size=8, snr_db=20)
    first, second = (
        [data.training_batch(step, rank, 2) for step in steps for rank in (0, 1)]
        for steps in (range(5), range(5, 10))
    )
    assert sorted(rows(first)) == sorted(rows(second)) == sorted(data.indices("training").tolist())
    assert rows(first) != rows(second)
    b, x = joined(first + second)
    assert len(b.unique(dim=0)) == 160
    assert ((b - x @ A.T).square().sum(1) / b.square().sum(1)).mean() == pytest.approx(0.01, rel=0.2)
    again = SignalDataModule(A, NUMBERED, batch_size=3, snr_db=20)
    torch.testing.assert_close(joined(data.test_dataloader()), joined(again.test_dataloader()))


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork:DeprecationWarning")
def test_workers_change_nothing_and_get_no_copy_of_the_file(tmp_path):
    np.save(tmp_path / "X.npy", np.tile(NUMBERED, (20, 1)))
    alone, helped = (
        SignalDataModule(A, tmp_path / "X.npy", steps_per_epoch=5, workers=workers).train_dataloader()
        for workers in (0, 2)
    )
    torch.testing.assert_close(joined(alone), joined(helped), atol=0, rtol=0)
    assert len(pickle.dumps(helped.dataset)) < 10_000


def test_pairs_stay_together_and_get_no_noise():
    data = SignalDataModule(A, torch.tensor(NUMBERED), -NUMBERED[:, :4])
    for loader in (data.train_dataloader(), data.test_dataloader()):
        b, x = joined(loader)
        assert torch.equal(b, -x[:, :4])


def test_complex_images_in_a_basis():
    images = np.random.default_rng(0).normal(size=(20, 4, 4, 2)) @ [1, 1j]
    data = SignalDataModule(FFT((4, 4)), images, basis=Wavelet((4, 4), "haar", levels=1), snr_db=None)
    b, x = joined(data.test_dataloader())
    held_out = images[data.indices("test")]
    np.testing.assert_allclose(b, np.fft.fft2(held_out, norm="ortho").reshape(2, 16), atol=1e-5)
    expected = pywt.coeffs_to_array(pywt.wavedec2(held_out[0], "haar", level=1))[0]
    np.testing.assert_allclose(x[0].view(data.shape), expected, atol=1e-5)
    torch.testing.assert_close(data.A(x), b)


def test_a_sample_comes_from_the_training_set():
    signals = 1000 + np.random.default_rng(0).normal(size=(100, 6))
    data = SignalDataModule(A, signals)
    training = signals[data.indices("training")]
    np.testing.assert_allclose(data.sample(), training, rtol=1e-6)
    assert len(data.sample(7)) == 7


@pytest.fixture
def pictures(tmp_path):
    """A pixel tells its picture, its row and its column."""
    for number in range(10):
        pixels = 1000 * number + 20 * np.arange(8 + number)[:, None] + np.arange(12)
        Image.fromarray(pixels.astype(np.uint16)).save(tmp_path / f"{number}.png")
    return tmp_path


def test_crops_never_leave_their_set(pictures, monkeypatch):
    monkeypatch.setattr(_sources, "_FIRST_LOOK", 300)  # so that most are read when they are needed
    data = SignalDataModule(Identity(6), pictures, shape=(2, 3), steps_per_epoch=2, test_size=40)
    loaders = (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    for name, loader, count in zip(SETS, loaders, (64, 128, 40), strict=True):
        crops = (joined(loader)[1] * 65535).round().long()
        assert (crops - crops[:, :1]).tolist() == [[0, 1, 2, 20, 21, 22]] * count
        assert set((crops[:, 0] // 1000).tolist()) == set(data.indices(name).tolist())
        assert len(crops.unique(dim=0)) > count / 3
    torch.testing.assert_close(joined(loaders[2]), joined(data.test_dataloader()))


def test_resizing_keeps_the_middle_of_a_picture(pictures):
    data = SignalDataModule(Identity(6), pictures, shape=(2, 3), fit="resize")
    (x,), (number,) = joined(data.test_dataloader())[1], data.indices("test").tolist()
    assert 65535 * x.mean() == pytest.approx(1000 * number + 10 * (7 + number) + 5.5, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signals": NUMBERED[:, 0]}, r"signals must have shape \(count, n\)"),
        ({"signals": NUMBERED.T}, "signals have 100 entries each, but A takes 6; .* transposing"),
        ({"signals": NUMBERED[:2]}, "signals: 2 cannot be split"),
        ({"signals": 0 * NUMBERED}, "signals holds only zeros"),
        ({"signals": np.where(NUMBERED == 8, 1e300, 1)}, "beyond single precision, in row 7"),
        ({"signals": NUMBERED.astype(str)}, "not numbers"),
        ({"measurements": NUMBERED[1:, :4]}, "measurements must have .* 100 x 4, got 99 x 4"),
        ({"shape": (2, 2)}, "shape is 2 x 2, but each signal is 6"),
        ({"split": (0.8, 0.2, 0.2)}, "split must add up to 1"),
        ({"basis": 2 * torch.eye(6)}, "basis must be orthonormal"),
        ({"batch_size": 2.5}, "batch_size must be an integer"),
        ({"A": torch.ones(2, 4, 6)}, "A must be one operator"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        SignalDataModule(**{"A": A, "signals": NUMBERED} | arguments)


class Seen(Callback):
    def __init__(self):
        self.batches = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.batches.append(batch)


@pytest.fixture
def trainer(tmp_path):
    plain = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with quiet_lightning():
        yield lambda **options: Trainer(
            accelerator="cpu", default_root_dir=tmp_path, enable_model_summary=False, **plain, **options
        )


def test_an_ordinary_trainer_gets_fresh_epochs_resumes_and_tests(trainer, tmp_path):
    data, seen = SignalDataModule(A, NUMBERED, batch_size=40, split=(0.4, 0.1, 0.5)), Seen()
    module, first = LearnedPPGAModule(tl.LearnedPPGA(data.A, 2)), trainer(max_epochs=2, callbacks=seen)
    first.fit(module, data)
    first.save_checkpoint(tmp_path / "two.ckpt")
    trainer(max_epochs=4, callbacks=seen).fit(module, data, ckpt_path=tmp_path / "two.ckpt")
    torch.testing.assert_close(joined(seen.batches), joined(map(data.training_batch, range(4))))

    (scores,) = trainer().test(module, data, verbose=False)
    b, x = joined(data.test_dataloader())
    assert scores["test/nmse_db"] == pytest.approx(
        20 * ((module(b) - x).norm() / x.norm()).log10().item(), 1e-4
    )
    with pytest.raises(ValueError, match="signals, or their split, have changed"):
        trainer(max_epochs=4).fit(module, SignalDataModule(A, NUMBERED), ckpt_path=tmp_path / "two.ckpt")


def test_any_loader_of_pairs_will_do_and_signals_of_zeros_do_no_harm(trainer):
    _, b, x = SparseDataModule(A, batch_size=8).training_batch(0)
    learned = []
    for zeros in (0, 1):
        pairs = TensorDataset(*(torch.cat([part, 0 * part[:zeros]]) for part in (b, x)))
        module = LearnedPPGAModule(tl.LearnedPPGA(A, 2, without=["controller"]))
        start = module.network.schedule.base.detach().clone()
        fitting = trainer(max_steps=2)
        fitting.fit(module, *[DataLoader(pairs, batch_size=9)] * 2)
        assert all(value.isfinite() for value in fitting.callback_metrics.values())
        learned.append(module.network.schedule.base.detach() - start)
    assert learned[0].abs().max() > 0.005
    torch.testing.assert_close(*learned, atol=1e-3, rtol=0)
