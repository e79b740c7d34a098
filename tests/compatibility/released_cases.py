"""What the fixtures hold, in terms of the public interface alone, so that any release can build it.

The fixtures were written by commit c62a165, installed, with `python released_cases.py fixtures`. They stand
for the files that users hold: never write them again with later code. A new format gets new fixtures.
"""

import os
import pickle
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import scipy.sparse
import torch

import torchl1l2 as tl
from torchl1l2 import operators as ops

M, N = 8, 16
TRAINING = [
    "experiment=quick",
    "model.layers=2",
    "data.m=8",
    "data.n=16",
    "data.test_size=8",
    "trainer.steps=4",
    "trainer.validate_every=2",
    "trainer.accelerator=cpu",
    "trainer.progress=false",
]
RESUMED_STEPS = 8


def operators(A):
    """Every built-in operator, and each way of combining them."""
    half, dense = list(range(0, N, 2)), ops.Dense(A)
    # Not a SciPy operator, whose pickle would hold that library's private state.
    external = SimpleNamespace(shape=(M, N), matvec=A.numpy().dot, rmatvec=A.numpy().T.dot)
    return {
        "dense": dense,
        "sparse": ops.Sparse(scipy.sparse.csr_array(A.numpy())),
        "external": ops.as_operator(external),
        "functions": ops.Functions(dense, dense.H, (M, N)),
        "mask": ops.Mask(N, half),
        "fft": ops.FFT(N, half),
        "dct": ops.DCT(N, half),
        "dct_image": ops.DCT((4, 4), half),
        "wavelet": ops.Wavelet(N, "db2"),
        "convolution": ops.Convolution(N, A[0, :3].clone()),
        "adjoint": ops.Dense(A.T.clone()).H,
        "composed": ops.FFT(N, half) @ ops.Wavelet(N, "haar").H,
        "matrix_composed": A @ ops.DCT(N).H,
    }


def networks(A, complex_A):
    return {
        "default": tl.LearnedPPGA(A, 3),
        "plain": tl.LearnedPPGA(A, 3, plain=True),
        "without": tl.LearnedPPGA(A, 3, without=["momentum", "controller"]),
        "complex": tl.LearnedPPGA(complex_A, 3),
    }


def modules(A, complex_A):
    """Each is built from the arguments alone, as by a script that then loads a state dict."""
    weights = torch.linspace(0.8, 1.2, N, dtype=A.dtype)
    layer = {"engine": "torch", "damping": 0.5, "tol": 1e-9}
    return {
        **{f"network_{name}": network for name, network in networks(A, complex_A).items()},
        "network_composed": tl.LearnedPPGA(operators(A)["composed"], 3, without=["controller"]).double(),
        "layer": tl.L1L2Layer(A, 0.05, **layer),
        "layer_learned": tl.L1L2Layer(A, 0.05, weights=weights, learn_lam=True, learn_A=True, **layer),
        "layer_composed": tl.L1L2Layer(operators(A)["matrix_composed"], 0.05, **layer),
        **{f"step_{name}": tl.PPGAStep(operator) for name, operator in operators(A).items()},
    }


def output(module, x):
    """The module's answer to its own measurements of x."""
    b = module.A(x)
    return module(x.roll(1, -1), b, 0.1, 0.05) if isinstance(module, tl.PPGAStep) else module(b)


@torch.no_grad()
def _as_if_trained(module):
    for parameter in module.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    return module


def _write_models(A, complex_A, x):
    expected = {"A": A, "complex_A": complex_A, "x": x}
    for name, network in networks(A, complex_A).items():
        _as_if_trained(network).save(f"saved_{name}.pt")
        expected[f"saved_{name}"] = output(network, x)
    for name in ("gaussian", "dct"):
        expected[f"pretrained_{name}"] = output(tl.LearnedPPGA.pretrained(A, name), x)
    whole = {name: _as_if_trained(module) for name, module in modules(A, complex_A).items()}
    expected["modules"] = {name: output(module, x) for name, module in whole.items()}
    torch.save(whole, "modules.pt")
    torch.save({name: module.state_dict() for name, module in whole.items()}, "state_dicts.pt")
    return expected


def _write_results(A, x):
    results = {
        "recovery": tl.recover(A, x @ A.T, engine="torch"),
        "solution": tl.solve(A, x @ A.T, 0.05, damping=0.5, engine="torch", history=True),
    }
    Path("results.pkl").write_bytes(pickle.dumps({**results, "status": tl.Status.POOR_FIT}))
    fields = {name: dict(vars(result)) for name, result in results.items()}
    fields["history"] = vars(fields["solution"].pop("history"))
    return fields


def _write_run(x):
    from torchl1l2.train import main

    main([*TRAINING, "output=run"])
    shutil.copytree("run", "resumed")
    main(["resume=resumed", f"trainer.steps={RESUMED_STEPS}"])
    expected = {name: output(tl.LearnedPPGA.load(f"{name}/model.pt"), x) for name in ("run", "resumed")}
    shutil.rmtree("resumed")
    shutil.rmtree("run/logs")
    for report in ("nmse.png", "results.json"):
        Path("run", report).unlink()
    # Lightning records absolute paths. Those of a folder that is gone make this a run that has been moved.
    checkpoint = torch.load("run/last.ckpt", weights_only=True)
    checkpoint["callbacks"] = _relative(checkpoint["callbacks"])
    torch.save(checkpoint, "run/last.ckpt")
    return expected


def _relative(value):
    if isinstance(value, dict):
        return {_relative(key): _relative(item) for key, item in value.items()}
    return value.replace(os.getcwd(), "moved") if isinstance(value, str) else value


def write_fixtures():
    torch.manual_seed(0)
    A = torch.randn(M, N, dtype=torch.float64) / M**0.5
    complex_A = torch.randn(M, N, dtype=torch.complex128) / M**0.5
    x = torch.zeros(2, N, dtype=torch.float64)
    x[0, [2, 9]], x[1, [4, 13]] = x.new_tensor([1.0, -0.7]), x.new_tensor([0.6, 1.3])
    with torch.no_grad():
        expected = _write_models(A, complex_A, x) | _write_results(A, x)
    torch.save(expected | _write_run(x.float()), "expected.pt")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    write_fixtures()
