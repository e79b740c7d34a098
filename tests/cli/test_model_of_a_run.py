"""A run's model is not applied without the basis that it was trained in."""

import pytest
import torch

import torchl1l2 as tl
from torchl1l2.cli._model import load_network


@pytest.mark.parametrize("name", ["", "model.pt"], ids=["folder", "file"])
def test_a_run_with_a_basis_is_refused(tmp_path, name):
    A = tl.operators.as_operator(torch.eye(4, 6))
    tl.LearnedPPGA(A, layers=2).save(tmp_path / "model.pt")
    (tmp_path / "config.yaml").write_text("data: {basis: null}")
    assert load_network(str(tmp_path / name), A).layers == 2
    (tmp_path / "config.yaml").write_text("data: {basis: DCT}")
    with pytest.raises(ValueError, match="load_data"):
        load_network(str(tmp_path / name), A)
