"""Stored models."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchl1l2 as tl

A, B, X = tl.problems.gaussian(12, 24, 2, batch=3, seed=5)
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def stored(tmp_path):
    tl.LearnedPPGA(A, 3).save(tmp_path / "model.pt")
    return tmp_path / "model.pt"


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (A, {}),
        (A.float(), {"without": ["controller", "ratio"]}),
        (A, {"plain": True, "lam": 0.03}),
        (A.to_sparse(), {}),
        (tl.operators.FFT(24, torch.arange(12)), {}),
    ],
)
def test_round_trip(matrix, options, tmp_path):
    model = tl.LearnedPPGA(matrix, 3, **options)
    for parameter in model.parameters():
        parameter.data += 0.1
    model.save(tmp_path / "model.pt")
    torch.testing.assert_close(tl.LearnedPPGA.load(str(tmp_path / "model.pt"))(B), model(B))
    assert [path.name for path in tmp_path.iterdir()] == ["model.pt"]


def test_a_folder_stands_for_its_model(stored):
    assert tl.LearnedPPGA.load(stored.parent).layers == 3


def test_load_rebinds_the_schedule(tmp_path):
    tl.LearnedPPGA.pretrained(A).save(tmp_path / "model.pt")
    other, b, x = tl.problems.gaussian(60, 100, 6)
    torch.testing.assert_close(tl.LearnedPPGA.load(tmp_path / "model.pt", A=other)(b), x, atol=1e-3, rtol=0)


def test_a_large_operator_is_left_out(tmp_path):
    operator = tl.operators.DCT(8192)
    tl.LearnedPPGA(operator, 2).save(tmp_path / "model.pt")
    with pytest.raises(ValueError, match="A is needed"):
        tl.LearnedPPGA.load(tmp_path / "model.pt")
    assert tl.LearnedPPGA.load(tmp_path / "model.pt", A=operator).layers == 2


def test_version_1_keeps_its_meaning_and_loads_without_lightning():
    """The fixtures must never be regenerated: they stand for the files that users already have."""
    script = f"""
import sys, torch, torchl1l2 as tl
record = torch.load({str(FIXTURES / "version_1_outputs.pt")!r}, weights_only=True)
model = tl.LearnedPPGA.load({str(FIXTURES / "version_1.pt")!r})
torch.testing.assert_close(model(record["b"]), record["x"], atol=1e-4, rtol=0)
assert not {{"lightning", "hydra", "matplotlib"}} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("name", ["prior", "image", "pretrained"])
def test_version_2_keeps_its_meaning(name):
    """These fixtures are never regenerated either."""
    b, x = torch.load(FIXTURES / "version_2_outputs.pt", weights_only=True)[name]
    torch.testing.assert_close(tl.LearnedPPGA.load(FIXTURES / f"version_2_{name}.pt")(b), x)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.99])
def test_truncated_file(stored, share):
    content = stored.read_bytes()
    stored.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=r"model\.pt is truncated"):
        tl.LearnedPPGA.load(stored)


def test_flipped_bit(stored):
    content = bytearray(stored.read_bytes())
    content[content.index(A.numpy().tobytes())] ^= 1
    stored.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        tl.LearnedPPGA.load(stored)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 5}, "format version 5.*upgrade"),
        ({"format": "other"}, "not a stored LearnedPPGA"),
        ({"format": None, "pytorch-lightning_version": "2"}, "training checkpoint"),
        ({"layers": "3"}, "'layers' is missing or of the wrong type"),
        ({"layers": 4}, "does not have 4 layers"),
        ({"plain": True}, "does not fit"),
        ({"joint": None}, "'joint' is missing or of the wrong type"),
        ({"parts": {"prior.trust": torch.zeros(3, 3)}}, "does not fit"),
        ({"parts": {"other": torch.zeros(1)}}, "does not fit"),
        ({"schedule": {"base": torch.full((3, 8), torch.nan)}}, "finite tensors"),
    ],
)
def test_wrong_content(stored, change, message):
    torch.save({**torch.load(stored), **change}, stored)
    with pytest.raises(ValueError, match=message):
        tl.LearnedPPGA.load(stored)


def test_loading_runs_no_code(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "touched",)

    torch.save({"schedule": Touch()}, tmp_path / "model.pt")
    with pytest.raises(ValueError, match="more than tensors"):
        tl.LearnedPPGA.load(tmp_path / "model.pt")
    assert not (tmp_path / "touched").exists()
