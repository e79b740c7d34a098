"""Every operation that reaches a device exists on both CUDA and MPS, and the answers are the CPU's."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from emulated import DEVICE, emulated_device, has_kernel
from reference import complex_problem, normal
from stand_ins import never_form_operators, set_thresholds, shorten_message_passing
from torchl1l2.train._data import Batch, SparseDataModule
from torchl1l2.train._module import UnrolledTraining

import torchl1l2 as tl
from torchl1l2 import operators
from torchl1l2.engines.torch import _solve as torch_engine

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning"),
    pytest.mark.skipif(torch.__version__ < "2.13", reason="the list of complex operations is that of 2.13"),
]

real_A, _, real_x = (tensor.float() for tensor in tl.problems.gaussian(20, 32, 3, batch=2))
complex_A = complex_problem(20, 32, 3)[0].cfloat()
complex_x = real_x * (1j * normal(32).float()).exp()
kept = normal(32).argsort()[:20]
KINDS = {
    "real": (real_A, real_x),
    "complex": (complex_A, complex_x),
}
both = pytest.mark.parametrize(("A", "x"), KINDS.values(), ids=KINDS)


@pytest.fixture(autouse=True)
def _short_budgets(monkeypatch):
    """A second turn of a loop brings no new operation."""
    shorten_message_passing(monkeypatch, blocks=2)
    set_thresholds(monkeypatch, solver_steps=20, smoothing_steps=2, longest_path=2)


def measured(A, x, noise=0.01):
    b = operators.as_operator(A)(x).detach()
    return b + noise * normal(*b.shape).float()


def check(run, *inputs, tol=1e-3):
    """Run on the CPU and on the device, and compare."""
    expected = run(*copy.deepcopy(inputs))
    inputs = copy.deepcopy(inputs)
    with emulated_device() as device:
        found = run(*(value.to(DEVICE) for value in inputs))
        assert found.device.type == DEVICE.type
        found = found.cpu()
    assert not device.faults, "\n".join(sorted(device.faults))
    assert (found - expected).norm() <= tol * expected.norm()


def gradients(output, *sources):
    found = torch.autograd.grad(output.abs().square().sum(), sources)
    return torch.cat([gradient.flatten() for gradient in found])


@pytest.mark.parametrize(
    ("run", "fault"),
    [
        (lambda A: torch.linalg.eigh(A @ A.T), "no MPS kernel"),
        (torch.special.log_ndtr, "no MPS kernel"),
        (lambda A: torch.linalg.cholesky_ex(A @ A.T + 0j), "not complex"),
        (lambda A: torch.linalg.solve_triangular(A @ A.T + 0j, A + 0j, upper=True), "not complex"),
        (torch.Tensor.double, "no 64 bits"),
        (lambda A: A + real_A, "mixes devices"),
        (lambda A: A.median(-1), "deterministic mode"),
        (lambda A: A.scatter_add(-1, (0 * A).long(), A), "order of threads"),
    ],
)
def test_the_emulation_finds_faults(run, fault):
    if fault == "no MPS kernel" and torch.__version__ >= "2.14":
        pytest.skip("MPS may have gained it")
    with emulated_device() as device:
        run(real_A.to(DEVICE))
    assert any(fault in found for found in device.faults)


def test_kernels_are_looked_up_by_backend():
    assert has_kernel("add.Tensor", "CUDA")
    assert has_kernel("mm", "MPS")
    assert not has_kernel("_mps_convolution", "CUDA")
    assert not has_kernel("cudnn_convolution", "MPS")


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("real", {"eps": 0.02, "radius": 100.0}),
        ("complex", {"lam": np.full(2, 0.02), "weights": np.linspace(1, 2, 32), "x0": np.ones(32)}),
        ("complex", {"nonnegative": True, "max_iter": 20}),
        ("complex", {"method": "ppga-nl", "x0": "feasible", "eps": 0.02, "max_iter": 2, "history": True}),
        ("real", {"method": "ppga", "lam": lambda k: 0.1 / (k + 1), "x0": np.ones(32), "max_iter": 2}),
    ],
    ids=["ball", "arrays", "nonnegative", "published", "schedule"],
)
def test_solve(kind, options):
    A, x = KINDS[kind]
    check(lambda A, b: tl.solve(A, b, **{"lam": 0.02, **options}, engine="torch").x, A, measured(A, x))


labels = normal(32, seed=3).argsort() % 11


@pytest.mark.parametrize(
    ("A", "x", "options"),
    [
        (real_A, real_x, {"groups": labels.tolist(), "eps": 0.02, "radius": 100.0, "weights": np.arange(32)}),
        (torch.stack([complex_A, complex_A.flip(0)]), complex_x, {"joint": True, "groups": labels}),
        (operators.FFT(32, kept), real_x.abs(), {"joint": True, "nonnegative": True}),
        (real_A, real_x, {"joint": True, "method": "ppga-nl", "x0": np.ones(32), "max_iter": 2}),
    ],
    ids=["groups", "a matrix each", "operator", "published"],
)
def test_solve_with_groups(A, x, options, monkeypatch):
    """With no patience, every problem goes on to implicit steps."""
    monkeypatch.setattr(torch_engine, "_MOST_PATIENCE", 0)

    def run(A, b):
        x = tl.solve(A, b.requires_grad_(), 0.05, **{"damping": 0.0, "max_iter": 80, **options}).x
        return torch.cat([x.flatten(), gradients(x, b)])

    check(run, A, measured(A, x), tol=0.02)


@both
def test_a_step_with_groups(A, x):
    def run(A, b, labels):
        point = tl.PPGAStep(A)(b @ A.conj(), b.requires_grad_(), 0.1, 0.5, joint=True, groups=labels)
        return torch.cat([point.flatten(), gradients(point, b)])

    check(run, A, measured(A, x), labels)


def test_a_layer_takes_its_labels_along():
    layer = tl.L1L2Layer(real_A, 0.05, joint=True, groups=labels)
    check(lambda layer, b: layer(b), layer, measured(real_A, real_x))


def test_integers_become_the_widest_float_there_is():
    check(lambda A, counts: operators.Dense(A)(counts), real_A, torch.arange(32))


@pytest.mark.parametrize(
    ("A", "x", "options"),
    [
        (real_A, real_x.abs(), {"nonnegative": True, "noise": np.full(3, 0.01)}),
        (complex_A, complex_x, {}),
        (torch.stack([real_A, real_A.flip(0), -real_A]).mT, real_x[:, :20], {"effort": 0}),
        (operators.Dense(complex_A.mT).H, complex_x, {}),
        (operators.DCT(32, kept), real_x, {}),
        (operators.Dense(torch.ones(32, 32).triu()).H, real_x, {"noise": np.array([0, 0.01, 0])}),
        (operators.Dense(torch.ones(32, 32).triu() * 1j).H, complex_x, {}),
    ],
    ids=["real", "complex", "a tall matrix each", "matrix-free", "orthonormal", "alike", "complex alike"],
)
def test_recover(A, x, options, monkeypatch):
    """Of exact data, of noisy data, and of a signal that is not sparse and so passes through every stage."""
    never_form_operators(monkeypatch)
    signals = torch.cat([x, normal(1, x.shape[-1]).float()])
    b = measured(A, signals, torch.tensor([[0.0], [0.01], [0.0]]))
    check(lambda A, b: tl.recover(A, b, engine="torch", **{"effort": 1, **options}).x[:2], A, b, tol=0.02)


uneven = np.random.default_rng(0).integers(0, 8, (2, 20)) / 4
ON_ROWS = {"intercept": True, "row_weights": uneven, "robust": True}
IN_GROUPS = {"joint": True, "groups": np.arange(32) ** 2 // 50}
alike = tl.problems.dct_matrix(20, 32, oversampling=3).float()


@pytest.mark.parametrize(
    ("A", "x", "options"),
    [
        (complex_A, real_x, {**ON_ROWS, "real": True}),
        (operators.DCT(32, kept), real_x[0], {**ON_ROWS, "row_weights": uneven[0] > 0, "effort": 0}),
        (operators.Mask(32, kept), real_x.cumsum(-1), {"robust": True, "shape": 32, "effort": 0}),
        (complex_A, complex_x, IN_GROUPS),
        (alike, real_x.abs(), {**IN_GROUPS, "nonnegative": True, "max_nonzeros": 2}),
        (real_A, real_x, {"joint": True, "row_weights": uneven, "noise": 0.0}),
        (operators.DCT(32, kept), real_x, {"joint": True, "row_weights": uneven}),
        (real_A.mT, real_x[:, :20], {"joint": True, "max_nonzeros": 2}),
        (
            real_A,
            real_x.abs(),
            {"bounds": (0, 1.0), "total": real_x.abs().sum(-1).numpy(), "uncertainty": True},
        ),
        (alike, real_x.abs(), {"nonnegative": True, "total": 1.0}),
        (real_A, real_x, {"free": [0, 3], "clipped": (-1.0, None), "uncertainty": True}),
        (operators.DCT(32, kept), real_x, {"free": [1], "noise_model": "correlated", "uncertainty": True}),
    ],
    ids=[
        "rows",
        "operator's rows",
        "samples",
        "groups",
        "alike",
        "own rows",
        "stacked",
        "tall",
        "bounded",
        "sampled",
        "free",
        "filtered",
    ],
)
def test_recover_with_options(A, x, options, monkeypatch):
    never_form_operators(monkeypatch)
    set_thresholds(monkeypatch, of_shapes=True, steps=2)
    options, b = {"effort": 1, "engine": "torch", **options}, measured(A, x, options.get("noise", 0.01))
    check(lambda A, b: tl.recover(A, b, **options).x, A, b, tol=0.02)


@pytest.mark.parametrize(
    ("A", "x", "options"),
    [
        (real_A, real_x.cumsum(-1), {"shape": 32, "bounds": (np.full(32, -9.0), 9)}),
        (real_A, real_x.cumsum(-1), {"transform": operators.Gradient(32), "noise": 0}),
        (real_A, real_x.cumsum(-1), {"transform": operators.Convolution(32, [1.0, -1.0], mode="valid")}),
        (operators.FFT((4, 8), kept), complex_x.cumsum(-1), {"shape": (4, 8)}),
        (operators.Convolution((4, 8), torch.ones(1, 2)), real_x.cumsum(-1), {"shape": (4, 8)}),
    ],
    ids=["matrix", "gradient", "any transform", "complex channels", "conjugate gradients"],
)
def test_recover_in_a_transform(A, x, options, monkeypatch):
    never_form_operators(monkeypatch)
    steps = {"steps": 2, "longest": 1, "round_steps": 50}
    set_thresholds(monkeypatch, of_shapes=True, low_fullness=1, sparse_share=0.3, **steps)
    recoverer = tl.Recoverer(A, effort=1, **options).float()
    check(lambda recoverer, b: recoverer(b).x, recoverer, measured(A, x, 0.0), tol=0.02)


@both
def test_layers(A, x):
    def run(A, b):
        layer = tl.L1L2Layer(A.requires_grad_(), 0.05, eps=0.01, learn_lam=True, engine="torch")
        output = layer(b.requires_grad_())
        return gradients(output, A, b, layer.log_lam)

    check(run, A, measured(A, x), tol=0.02)


@both
@pytest.mark.parametrize(
    "options",
    [{}, {"plain": True, "step_size": 0.2}, {"joint": True, "exchanges": True}, {"shape": 32, "real": True}],
    ids=["default", "plain", "joint exchanges", "filters"],
)
def test_learned_network(A, x, options):
    def run(A, b):
        network = tl.LearnedPPGA(A.requires_grad_(), 2, **options)
        return gradients(network(b), A, network.schedule.base)

    check(run, A, measured(A, x))


@both
@pytest.mark.parametrize("part", ["fallback", "prior"])
def test_learned_network_with_a_part(A, x, part):
    def run(A, b, signals):
        network = tl.LearnedPPGA.pretrained(A)
        return (network.fit_prior(signals) if part == "prior" else network)(b).detach()

    check(run, A, measured(A, x), torch.cat([x, x.roll(1, -1), x.flip(-1)]), tol=0.01)


@both
@pytest.mark.filterwarnings("ignore:You are trying to `self.log")
def test_a_training_step(A, x):
    def run(module, b, x):
        optimizer = module.configure_optimizers()
        module.training_step(Batch(0, b, x)).backward()
        module.on_before_optimizer_step(optimizer)
        torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
        optimizer.step()
        module.validation_step(Batch(0, b, x))
        return module.network.schedule.base.detach()

    settings = SimpleNamespace(steps=10, learning_rate=0.01, floor_db=-60.0)
    module = UnrolledTraining(tl.LearnedPPGA(A, 2), SparseDataModule(A), settings)
    check(run, module, measured(A, x), x, tol=0.01)


OPERATORS = {
    "dense": operators.Dense(real_A),
    "sparse": operators.Sparse(real_A.relu().to_sparse()),
    "complex sparse": operators.Sparse((complex_A * real_A.relu()).to_sparse()),
    "mask": operators.Mask(32, kept),
    "fft of wavelets": operators.FFT(32, kept) @ operators.Wavelet(32, "db2", levels=2),
    "dct of wavelets 2-D": operators.DCT((4, 8), kept) @ operators.Wavelet((4, 8), "haar"),
    "convolution": operators.Convolution(32, normal(3).float()),
    "convolution 2-D": operators.Convolution((4, 8), complex_A[:2, :3], mode="circular"),
    "scipy": operators.as_operator(scipy.sparse.linalg.aslinearoperator(real_A.numpy())),
}


@pytest.mark.parametrize("A", OPERATORS.values(), ids=OPERATORS)
def test_operators(A):
    def run(A, *signals):
        there_and_back = [gradients(A.adjoint(A(x.requires_grad_())), x) for x in signals]
        return torch.cat([*there_and_back, A.to_dense(device=signals[0].device).flatten()])

    check(run, A, real_x, complex_x)


@pytest.mark.parametrize("name", ["dense", "complex sparse", "convolution"])
def test_norms(name):
    check(lambda A: A.norm(), OPERATORS[name])


def test_a_layer_on_an_operator():
    def run(A, b):
        return gradients(tl.L1L2Layer(A, 0.05)(b.requires_grad_()), b)

    A = operators.FFT(32, kept)
    check(run, A, measured(A, complex_x), tol=0.02)


def test_fractional():
    def run(M, x0):
        return tl.fractional.minimize(
            x0,
            f=lambda v: 0.0,
            g=lambda v: v.norm(dim=-1),
            h=lambda v: (((v @ M) * v).sum(-1) + 1) / 2,
            prox=lambda v, step, value: v * (1 + step * value / v.norm(dim=-1))[:, None],
            max_iter=1,
        ).x

    check(run, real_A @ real_A.T, real_A[:, :2].T)


@pytest.mark.parametrize("make", [tl.problems.gaussian, tl.problems.dct])
def test_problems_are_the_same_under_any_default_device(make):
    options = {"orthonormal_rows": True} if make is tl.problems.gaussian else {}
    expected = make(6, 9, 2, noise=0.1, batch=2, **options)
    with torch.device("meta"):
        found = make(6, 9, 2, noise=0.1, batch=2, **options)
    assert all(map(torch.equal, found, expected))
