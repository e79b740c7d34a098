"""Answers are as precise under emulated TF32 as without it, and the settings are left alone."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from reference import complex_problem, normal
from torch.nn.functional import conv1d, conv_transpose1d
from torch.utils._python_dispatch import TorchDispatchMode

import torchl1l2 as tl
from torchl1l2.common import precision
from torchl1l2.common._switches import switched_off
from torchl1l2.common.precision import full_precision

backends, aten = torch.backends, torch.ops.aten
HAS_TREE = hasattr(backends, "fp32_precision")
needs_tree = pytest.mark.skipif(not HAS_TREE, reason="this torch has no fp32_precision")
CPU = torch.device("cpu")

A, b, x = (tensor.float() for tensor in tl.problems.gaussian(30, 60, 4, batch=4, noise=0.01))
complex_A, complex_b, _ = (tensor.cfloat() for tensor in complex_problem(20, 40, 3))
M = torch.eye(4) + b @ b.T
kernel = torch.tensor([[[0.3, 1.0, -0.2]]])


def ten_bits(tensor):
    if tensor.is_complex():
        return torch.complex(*map(ten_bits, torch.view_as_real(tensor.resolve_conj()).unbind(-1)))
    mantissa, exponent = tensor.frexp()
    return torch.ldexp((mantissa * 2048).round() / 2048, exponent)


class Rounding(TorchDispatchMode):
    """Rounds the factors of single-precision products and convolutions, always or as CUDA's switches say."""

    FACTORS = {  # noqa: RUF012
        aten.mm: (0, 1),
        aten.bmm: (0, 1),
        aten.addmm: (1, 2),
        aten.baddbmm: (1, 2),
        aten.convolution: (0, 1),
        aten.convolution_backward: (0, 1, 2),
    }

    def __init__(self, obeys):
        super().__init__()
        self.obeys, self.wide_products = obeys, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        factors = self.FACTORS.get(function.overloadpacket, ())
        if factors and args[0].dtype in (torch.float64, torch.complex128):
            self.wide_products += 1
        elif factors and (not self.obeys or "conv" in function.__name__ or backends.cuda.matmul.allow_tf32):
            args = [ten_bits(arg) if place in factors else arg for place, arg in enumerate(args)]
        return function(*args, **kwargs or {})


def reset():
    torch.set_float32_matmul_precision("highest")
    if HAS_TREE:
        for node in (backends, backends.cudnn, backends.cuda.matmul, backends.mkldnn.matmul):
            node.fp32_precision = "none"
        backends.mkldnn.conv.fp32_precision = "none"


@pytest.fixture(autouse=True)
def _default_settings():
    yield
    reset()


@contextmanager
def tf32(obeys=True):
    torch.set_float32_matmul_precision("high")
    with Rounding(obeys) as mode:
        yield mode


def solved(A, b, **options):
    solution = tl.solve(A, b, 0.01, engine="torch", **options)
    assert solution.converged.all()
    return solution.x


def gradients(make, source, data):
    source, data = source.clone().requires_grad_(), data.clone().requires_grad_()
    layer = tl.L1L2Layer(make(source), 0.05, learn_lam=True, engine="torch")
    found = torch.autograd.grad(layer(data).square().sum(), (source, data, layer.log_lam))
    return torch.cat([gradient.flatten() for gradient in found])


def blur(kernel):
    def rows(convolve):
        return lambda v: convolve(v.reshape(-1, 1, 60), kernel, padding=1).reshape(v.shape)

    return tl.operators.Functions(rows(conv1d), rows(conv_transpose1d), (60, 60))


def rayleigh():
    return tl.fractional.minimize(
        b[:, :4],
        f=lambda v: 0.0,
        g=lambda v: v.norm(dim=-1),
        h=lambda v: (((v @ M) * v).sum(-1) + 1) / 2,
        prox=lambda v, step, value: v * (1 + step * value / v.norm(dim=-1))[:, None],
    ).x


blurred = blur(kernel)(x)
RUNS = {
    "solve": lambda: solved(A, b),
    "complex": lambda: solved(complex_A, complex_b),
    "one matrix each": lambda: solved(tl.operators.Dense(A.expand(4, -1, -1)) @ torch.eye(60), b),
    "recover": lambda: tl.recover(A, b, engine="torch").x,
    "Recoverer": lambda: tl.Recoverer(A, engine="torch")(b).x,
    "gradients": lambda: gradients(lambda matrix: matrix, A, b),
    "convolution": lambda: gradients(blur, kernel, blurred),
    "fractional": rayleigh,
    "norm": lambda: tl.operators.Dense(A[:3, :3]).norm(),
    "estimated norm": lambda: blur(kernel).norm(),
    "network": lambda: tl.LearnedPPGA(A, 3)(b).detach(),
}


@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_tf32_does_not_reach_the_answer(run):
    expected = run()
    for obeys in (True, False):
        with tf32(obeys):
            found = run()
        assert (found - expected).norm() < 2e-5 * expected.norm()


@pytest.mark.parametrize("obeys", [True, False])
def test_the_emulation_rounds(obeys):
    with tf32(obeys):
        product = x @ A.T
    assert (product - x @ A.T).norm() > 1e-4 * product.norm()


def test_products_stay_in_single_precision_where_the_switches_work():
    with tf32() as mode:
        solved(A, b)
    assert mode.wide_products == 0


def test_the_ordinary_call_multiplies_nothing_to_find_out(monkeypatch):
    monkeypatch.setattr(precision, "_HAS_VARIABLE", False)
    monkeypatch.setattr(precision, "_rounded_kinds", lambda device: pytest.fail("probed"))
    torch.set_float32_matmul_precision("high")
    solved(A, b)


def test_the_probe_runs_inside_a_function_transform():
    norm = torch.func.functionalize(lambda matrix: tl.operators.Dense(matrix).norm())
    with tf32():
        assert torch.allclose(norm(A), torch.linalg.matrix_norm(A, 2), rtol=1e-4)


def test_the_adjoint_check_is_not_misled_by_rounding():
    offset = 100 * normal(60, 60).float()
    cancelling = tl.operators.Functions(
        lambda v: v @ (offset + torch.eye(60)) - v @ offset, torch.clone, (60, 60)
    )
    with tf32(obeys=False):
        cancelling._check(x)


def settings():
    """All that can be read, also with each node above the leaves changed, which shows who follows it."""

    def read(get):
        try:
            return get()
        except RuntimeError:
            return "mixed"

    older = [torch.get_float32_matmul_precision, lambda: backends.cuda.matmul.allow_tf32]
    found = [read(get) for get in (*older, lambda: backends.cudnn.allow_tf32)]
    if HAS_TREE:
        root = backends.fp32_precision
        for value in ("ieee", "tf32", "none", root):
            backends.fp32_precision = value
            found += [node.fp32_precision for node in (backends.cudnn, backends.mkldnn, *leaves())]
    return found


def leaves():
    return backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.mkldnn.conv


def tree(*statements):
    return pytest.param("; ".join(statements), marks=needs_tree)


@pytest.mark.parametrize(
    "choice",
    [
        "pass",
        "torch.set_float32_matmul_precision('high')",
        "torch.set_float32_matmul_precision('medium')",
        "backends.cuda.matmul.allow_tf32 = True",
        tree("backends.fp32_precision = 'tf32'"),
        tree("backends.fp32_precision = 'bf16'"),
        tree("backends.cudnn.fp32_precision = 'tf32'"),
        tree("backends.cuda.matmul.fp32_precision = 'tf32'"),
        tree("backends.mkldnn.matmul.fp32_precision = backends.mkldnn.conv.fp32_precision = 'bf16'"),
        tree("torch.set_float32_matmul_precision('medium')", "backends.cuda.matmul.fp32_precision = 'ieee'"),
        tree("backends.cuda.matmul.allow_tf32 = True", "backends.fp32_precision = 'bf16'"),
    ],
)
def test_every_switch_is_off_inside_and_back_after_an_exception(choice):
    def fail():
        with switched_off("cuda"), switched_off("cpu"):
            assert torch.get_float32_matmul_precision() == "highest"
            assert not backends.cuda.matmul.allow_tf32
            if HAS_TREE:
                assert {leaf.fp32_precision for leaf in leaves()} <= {"ieee", "none"}
            else:
                assert not backends.cudnn.allow_tf32
            raise KeyboardInterrupt

    exec(choice)
    before = settings()
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert settings() == before


def test_settings_return_when_the_last_thread_leaves():
    entered, first_left = threading.Event(), threading.Event()

    def second():
        with full_precision(CPU):
            entered.set()
            first_left.wait(60)
            return torch.get_float32_matmul_precision()

    torch.set_float32_matmul_precision("medium")
    before = settings()
    with ThreadPoolExecutor(1) as pool:
        with full_precision(CPU):
            seen = pool.submit(second)
            entered.wait(60)
        first_left.set()
    assert seen.result() == "highest"
    assert settings() == before
