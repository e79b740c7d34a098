"""Every public entry point gives on the device the answers that it gives by default on the CPU.

A case takes `to`, which moves its inputs, and the `engine`. With the CPU as the device, that is "torch".
"""

import copy
import math

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from reference import complex_problem, normal, total_error
from torch import nn

import torchl1l2 as tl
from torchl1l2 import operators as ops

pytestmark = pytest.mark.filterwarnings("default")  # other versions of torch warn of other things

A, B, X = (tensor.float() for tensor in tl.problems.gaussian(40, 96, 4, noise=0.005, batch=3))
COMPLEX_A, COMPLEX_B, _ = (tensor.cfloat() for tensor in complex_problem(40, 96, 4))
COHERENT = [tensor.float() for tensor in tl.problems.dct(32, 256, 4, oversampling=3, batch=3)]
STEPS = X.cumsum(-1)
KEPT, LABELS = normal(96).argsort()[:48], torch.arange(96) // 2


def with_gradients(output, *sources):
    return [output, *torch.autograd.grad((output - 0.3).abs().square().sum(), sources)]


def solving(matrix, data, lam=0.02, **options):
    def case(to, engine):
        inputs = to(matrix).requires_grad_(), to(data).requires_grad_()
        return with_gradients(tl.solve(*inputs, lam, engine=engine, **options).x, *inputs)

    return case


def recovering(matrix, data, **options):
    return lambda to, engine: [tl.recover(to(matrix), to(data), engine=engine, **options).x]


def layering(make, data):
    def case(to, engine):
        b = to(data).requires_grad_()
        output = to(make(engine))(b)
        return with_gradients(getattr(output, "x", output), b)

    return case


def applying(make):
    def case(to, engine):
        operator = make(to)
        x = to(normal(2, operator.shape[1]).float()).requires_grad_()
        return [*with_gradients(operator.adjoint(operator(x)), x), operator.to_dense(device=x.device)]

    return case


def stepping(to, engine):
    x = to(X + 0.1).requires_grad_()
    return with_gradients(tl.PPGAStep(to(A))(x, to(B), 0.1, 0.05, 0.01, radius=2.0), x)


def shrinking(to, engine):
    y = to(X).requires_grad_()
    return with_gradients(tl.prox_l1_minus_l2(y, 0.1, 0.5), y)


def minimizing(to, engine):
    M = to(torch.diag(torch.tensor([1.0, 4.0])))
    return [
        tl.fractional.minimize(
            to(torch.tensor([[1.0, 0.5]])),
            f=lambda v: 0.0,
            g=lambda v: v.norm(dim=-1),
            h=lambda v: (((v @ M) * v).sum(-1) + 1) / 2,
            prox=lambda v, step, value: v * (1 + step * value / v.norm(dim=-1))[:, None],
        ).x
    ]


def storing(to, engine):
    to(tl.LearnedPPGA.pretrained(A)).save("model.pt")
    return [tl.LearnedPPGA.load("model.pt", A=to(A))(to(B))]


def under_autocast_and_tf32(to, engine):
    matrix, data = to(A), to(B)
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast(data.device.type, torch.bfloat16, enabled=engine == "torch"):
            return [tl.solve(matrix, data, 0.02, engine=engine).x, tl.recover(matrix, data, engine=engine).x]
    finally:
        torch.set_float32_matmul_precision("highest")


def transforming(to, engine):
    layer = to(tl.L1L2Layer(A, 0.02, engine=engine))
    program = torch.export.export(layer, (to(B),), strict=False).module()
    return [program(to(B)), torch.func.vmap(torch.func.grad(lambda b: layer(b).square().sum()))(to(B))]


def reconstructing(to, engine):
    import deepinv

    from torchl1l2.deepinv import L1L2Reconstructor

    physics = to(deepinv.physics.MRI(mask=normal(16, 16) > 0))
    y = physics.A(to(tl.problems.sparse_signals(512, 6).float().view(1, 2, 16, 16)))
    return [L1L2Reconstructor()(y, physics)]


def functions(to):
    matrix = to(A)
    return ops.Functions(lambda x: x @ matrix.T, lambda y: y @ matrix, A.shape)


def from_scipy(to):
    from scipy.sparse.linalg import aslinearoperator

    return ops.as_operator(aslinearoperator(A.numpy()))


LARGE = ops.DCT(4096, normal(4096) > 0.5)
HEARD = ops.Mask(1024, torch.arange(1024) % 300 < 280)
WILD = B + 3 + 5 * (torch.arange(40) == 7)
CASES = {
    "solve": solving(A, B),
    "solve, on the ball": solving(A, B, 0.3, eps=0.01),
    "solve, complex": solving(COMPLEX_A, COMPLEX_B),
    "solve, a matrix each": solving(A.expand(3, -1, -1), B, nonnegative=True, damping=0.0, lam=0.2),
    "solve, groups": solving(A, B, 0.1, groups=LABELS, joint=True, damping=0.5),
    "solve, published": solving(A, B, method="ppga-nl", x0="admm"),
    "solve, autocast and TF32": under_autocast_and_tf32,
    "recover": recovering(A, B),
    "recover, coherent": recovering(*COHERENT[:2]),
    "recover, complex": recovering(COMPLEX_A, COMPLEX_B),
    "recover, a complex matrix each": recovering(
        COMPLEX_A.expand(2, -1, -1), COMPLEX_B + 0.001 * normal(2, 40).float()
    ),
    "recover, repeated rows": recovering(A.repeat(3, 1), B.repeat(1, 3), noise=0.005),
    "recover, matrix-free": recovering(LARGE, LARGE(tl.problems.sparse_signals(4096, 30).float())),
    "recover, rows": recovering(A, WILD, intercept=True, robust=True, row_weights=np.linspace(1, 2, 40)),
    "recover, drift": recovering(A, B + torch.linspace(1, 2, 40)),
    "recover, groups": recovering(A, B, groups=LABELS.numpy()),
    "recover, joint": recovering(A, B, joint=True),
    "recover, terms": recovering(A, B, max_nonzeros=3),
    "recover, shape": recovering(ops.FFT((8, 12), KEPT), ops.FFT((8, 12), KEPT)(STEPS), shape=(8, 12)),
    "recover, a sound": recovering(HEARD, HEARD(torch.arange(1024.0).sin()), shape=1024, effort=0),
    "recover, transform": lambda to, engine: [
        tl.recover(to(A), to(STEPS @ A.T), transform=to(ops.Gradient(96)), bounds=(-9, 9)).x
    ],
    "Recoverer": layering(lambda engine: tl.Recoverer(A, engine=engine), B),
    "L1L2Layer": layering(lambda engine: tl.L1L2Layer(A, 0.02, learn_lam=True, engine=engine), B),
    "L1L2Layer, operator": layering(lambda engine: tl.L1L2Layer(A @ ops.DCT(96).H, 0.2, damping=0), B),
    "L1L2Layer, transforms": transforming,
    "LearnedPPGA": layering(lambda engine: tl.LearnedPPGA.pretrained(A), B),
    "LearnedPPGA, exchanges": layering(lambda engine: tl.LearnedPPGA(A, 3, exchanges=True), B),
    "LearnedPPGA, filters": layering(lambda engine: tl.LearnedPPGA(A, 2, shape=96), STEPS @ A.T),
    "LearnedPPGA, prior": lambda to, engine: [tl.LearnedPPGA(to(A), 2).fit_prior(to(STEPS))(to(STEPS @ A.T))],
    "LearnedPPGA, stored": storing,
    "PPGAStep": stepping,
    "prox_l1_minus_l2": shrinking,
    "fractional": minimizing,
    "deepinv": reconstructing,
    "Dense": applying(lambda to: ops.Dense(to(A))),
    "Sparse": applying(lambda to: ops.Sparse(to(A.relu()).to_sparse())),
    "Functions": applying(functions),
    "as_operator": applying(from_scipy),
    "Mask": applying(lambda to: ops.Mask(96, to(KEPT % 30))),
    "FFT": applying(lambda to: ops.FFT((8, 12), to(KEPT))),
    "DCT": applying(lambda to: ops.DCT(96, to(KEPT))),
    "Wavelet": applying(lambda to: ops.Wavelet((8, 12), "db2")),
    "UndecimatedWavelet": applying(lambda to: ops.UndecimatedWavelet((8, 12))),
    "Convolution": applying(lambda to: ops.Convolution((8, 12), to(A[:3, :3]))),
    "Convolution, a kernel each": applying(lambda to: ops.Convolution((8, 12), to(A[:2, :9].view(2, 3, 3)))),
    "Mask, one each": applying(lambda to: ops.Mask(96, to(A[:2] > 0))),
    "ConvolutionalDictionary": applying(lambda to: ops.ConvolutionalDictionary(24, to(A[:4, :5]))),
    "MultiCoil": applying(lambda to: ops.MultiCoil(to(COMPLEX_A[:3]), to(KEPT))),
    "Gradient": applying(lambda to: ops.Gradient((8, 12))),
    "Identity": applying(lambda to: 2 * ops.Identity(5)),
    "Diagonal": applying(lambda to: ops.Diagonal(to(X[0])) - ops.DCT(96)),
    "HStack": applying(lambda to: ops.HStack(to(A), ops.DCT(40))),
    "VStack": applying(lambda to: ops.VStack(to(A), ops.FFT(96, KEPT))),
    "BlockDiagonal": applying(lambda to: ops.BlockDiagonal(to(A), ops.Identity(2))),
}
NOT_CALLED = {
    "ConvergenceWarning",
    "History",
    "Method",
    "NoiseModel",
    "Operator",
    "Recovery",
    "Solution",
    "Status",
}
# `recover` may settle on another support among the faintest entries. Anything else differs by rounding.
SEARCHED, ROUNDED = 0.02, 0.005


def test_every_public_name_has_a_case():
    names = {*tl.__all__, *ops.__all__} - NOT_CALLED - {"__version__", "operators", "problems"}
    assert names <= {name.partition(",")[0] for name in CASES}


@pytest.mark.parametrize("name", CASES)
def test_the_answers_are_those_of_the_cpu(name, device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = CASES[name](copy.deepcopy, "auto")
    found = CASES[name](lambda value: copy.deepcopy(value).to(device), "torch")
    for result, truth in zip(found, expected, strict=True):
        assert result.device.type == device.type
        assert total_error(result.cpu(), truth) < (SEARCHED if "recover" in name.lower() else ROUNDED)


def test_the_command(device, tmp_path, monkeypatch):
    from torchl1l2.cli import main

    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A), np.save("b.npy", B)
    result = CliRunner().invoke(main, ["recover", "A.npy", "b.npy", "-o", "x.npy", "--device", str(device)])
    assert result.exit_code == 0, result.output
    assert total_error(torch.tensor(np.load("x.npy")), X) < SEARCHED


def test_training(device, tmp_path):
    from torchl1l2.train import main

    settings = ["experiment=quick", "data.m=20", "data.n=40", "trainer.steps=3", "trainer.progress=false"]
    for name, accelerator in ("cpu", "cpu"), ("device", device.type):
        main([*settings, f"trainer.accelerator={accelerator}", f"output={tmp_path / name}"])
    on_cpu, on_device = (tl.LearnedPPGA.load(tmp_path / name, A=A)(B) for name in ("cpu", "device"))
    assert total_error(on_device, on_cpu) < SEARCHED


def test_recovery_in_shards(device):
    from torchl1l2.train import recover_in_shards

    found = recover_in_shards(tl.Recoverer(A), B, batch_size=2, accelerator=device.type)
    assert total_error(found.x, X) < SEARCHED


@pytest.mark.parametrize(
    "make",
    [lambda: tl.LearnedPPGA.pretrained(A, "dct"), lambda: tl.LearnedPPGA(A @ ops.DCT(96).H, 2, plain=True)],
    ids=["whitened", "operator"],
)
def test_a_network_is_captured_in_a_cuda_graph(make, device):
    if device.type != "cuda":
        pytest.skip("needs CUDA")
    network, b, graph = make().to(device), B.to(device), torch.cuda.CUDAGraph()
    with torch.no_grad():
        network(b)
        with torch.cuda.graph(graph):
            output = network(b)
        b.copy_(B.flip(0))
        graph.replay()
        assert total_error(output, network(b)) < ROUNDED


def test_a_compiled_model_follows_its_input(device):
    model = nn.Sequential(nn.Tanh(), tl.L1L2Layer(A, 0.02), nn.Tanh()).to(device)
    options = {"mode": "reduce-overhead"} if device.type == "cuda" else {"backend": "aot_eager"}
    compiled = torch.compile(model, fullgraph=True, **options)
    with torch.no_grad():
        for b in (B, B.flip(0), -B, B):  # a CUDA graph is recorded in the second call, and then replayed
            assert total_error(compiled(b.to(device)), model(b.to(device))) < ROUNDED


def test_a_changed_matrix_leaves_the_device_usable(device):
    network = tl.LearnedPPGA(A.clone(), 1).to(device)
    compiled, b = torch.compile(network, fullgraph=True, backend="eager"), B.to(device)
    compiled(b)
    network.A.matrix.neg_()
    if device.type == "cpu":
        with pytest.raises(RuntimeError, match="A has changed"):
            compiled(b)
    else:
        assert compiled(b).isnan().all()
    assert math.isfinite(network(b).sum().item())
