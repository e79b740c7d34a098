"""ONNX Runtime gives the network's answers."""

import numpy as np
import onnxruntime
import pytest
import torch
from forms import FORMS, A, measurements

import torchl1l2 as tl

pytestmark = pytest.mark.slow


def session_of(network, b, path):
    torch.onnx.export(
        network.eval(), (b,), path, dynamo=True, dynamic_shapes=({0: torch.export.Dim("batch")},)
    )
    return onnxruntime.InferenceSession(path)


@pytest.mark.parametrize("form", ["plain nonnegative joint", "exchanges", "fallback", "prior", "image"])
def test_any_batch_size_and_a_b_of_zeros(form, tmp_path):
    network, b = FORMS[form](A.float()), measurements(A).float()
    session, other = session_of(network, b, tmp_path / "model.onnx"), torch.cat([b.flip(1), 0 * b[:1]])
    np.testing.assert_allclose(session.run(None, {"b": other.numpy()})[0], network(other).detach(), atol=1e-4)


def test_a_learned_A_exports_once_it_is_loaded(tmp_path):
    b, network = measurements(A).float(), tl.LearnedPPGA(A.float(), 1, learn_A=True)
    network.save(tmp_path / "model.pt")
    session = session_of(tl.LearnedPPGA.load(tmp_path / "model.pt"), b, tmp_path / "model.onnx")
    np.testing.assert_allclose(session.run(None, {"b": b.numpy()})[0], network(b).detach(), atol=1e-4)
