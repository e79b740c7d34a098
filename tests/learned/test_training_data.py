"""The synthetic data that training draws."""

import hydra
import numpy as np
import pytest
import scipy.sparse
import torch
from torchl1l2.train._config import to_config
from torchl1l2.train._data import SyntheticData


def make_data(*overrides, seed=0):
    with hydra.initialize_config_module("torchl1l2.configs", version_base="1.3"):
        return SyntheticData(
            to_config(hydra.compose("config", ["experiment=quick", *overrides])).data, seed, 10
        )


def signals(data, rank=0):
    return torch.cat([data.training_batch(step, rank, 2).x for step in range(6)])


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork:DeprecationWarning")
def test_ranks_workers_and_seeds_never_repeat_a_signal():
    data = make_data()
    fixed = [next(iter(loader)).x for loader in (data.val_dataloader(), data.test_dataloader())]
    streams = [signals(data), signals(data, rank=1), signals(make_data(seed=1)), *fixed]
    assert len(torch.cat(streams).unique(dim=0)) == sum(map(len, streams))
    loaded = [batch.x for batch in make_data("data.workers=2").train_dataloader()]
    assert torch.equal(streams[0], torch.cat(loaded[:6]))


def test_validation_and_test_are_fixed_and_use_unseen_matrices():
    data, again = make_data(), make_data()
    validation, test = next(iter(data.val_dataloader())), next(iter(data.test_dataloader()))
    assert torch.equal(validation.b, next(iter(again.val_dataloader())).b)
    assert torch.equal(test.b, next(iter(again.test_dataloader())).b)
    trained_on = {data.training_batch(step).matrix for step in range(20)}
    assert len(trained_on | {validation.matrix, test.matrix}) == 4
    assert len(torch.stack([A.matrix for A in data.operators]).unique(dim=0)) == 4


def test_density_dynamic_range_and_noise_are_as_asked():
    data = make_data("data.density=0.25", "data.decades=2", "data.snr_db=20", "data.test_size=2000")
    _, b, x = next(iter(data.test_dataloader()))
    clean, magnitudes = x @ data.test_operator.matrix.T, x[x != 0].abs().log10()
    assert (x != 0).float().mean().item() == pytest.approx(0.25, abs=0.01)
    assert magnitudes.quantile(torch.tensor([0, 0.5, 1])).tolist() == pytest.approx([0, 1, 2], abs=0.05)
    assert ((b - clean).square().sum() / clean.square().sum()).item() == pytest.approx(0.01, rel=0.1)


def test_a_range_of_noise_includes_exact_data():
    data = make_data("data.snr_db=[10,20]", "data.noise_free=0.3", "data.test_size=2000")
    _, b, x = next(iter(data.test_dataloader()))
    exact = (b - x @ data.test_operator.matrix.T).norm(dim=-1) < 1e-4 * b.norm(dim=-1)
    assert exact.float().mean().item() == pytest.approx(0.3, abs=0.04)


def test_row_factor_varies_only_the_training_matrices():
    data = make_data("data=dct", "data.row_factor=[0.5,2]", "data.matrices=3")
    assert [A.shape[0] for A in data.operators] == [20, 20, 10, 20, 40]


@pytest.mark.parametrize("kind", ["sparse", "complex"])
def test_matrix_from_a_file(kind, tmp_path):
    matrix = np.random.default_rng(0).normal(size=(6, 9)) * (1j if kind == "complex" else 1)
    if kind == "sparse":
        scipy.sparse.save_npz(tmp_path / "A.npz", scipy.sparse.csr_array(matrix))
    else:
        np.savez(tmp_path / "A.npz", matrix)
    data = make_data("data=file", f"data.path='{tmp_path / 'A.npz'}'", "data.snr_db=null")
    _, b, x = data.training_batch(0)
    np.testing.assert_allclose(b, x.numpy() @ matrix.T, atol=1e-5)
