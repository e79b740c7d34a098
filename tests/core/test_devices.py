"""Evidence, short of a GPU, that the torch engine would run on one."""

import pytest
import torch
from reference import normal
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode

import torchl1l2 as tl

pytestmark = pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")

A, b, x = (tensor.float() for tensor in tl.problems.dct(24, 128, 4, oversampling=3, batch=3, noise=0.01))
mixed = torch.stack([A @ x[0], b[1], A @ normal(128).float()])  # ends in each stage of recover
large = tl.operators.DCT(4096, normal(4096) > 0.5)
spikes = tl.problems.sparse_signals(4096, 30).float()


def backward(A, b):
    data = b.clone().requires_grad_()
    return torch.autograd.grad(tl.L1L2Layer(A, 0.01, eps=0.01, engine="torch")(data).abs().sum(), data)[0]


RUNS = {
    "solve": lambda to: tl.solve(to(A), to(b), 0.01, eps=0.01, radius=100.0, engine="torch").x,
    "complex": lambda to: tl.solve(to(A), to(b) * 1j, 0.01, engine="torch").x,
    "published": lambda to: (
        tl.solve(
            to(A),
            to(b),
            lambda k: 0.1 / (k + 1),
            method="ppga-ml",
            x0="admm",
            engine="torch",
            max_iter=9,
            history=True,
        ).x
    ),
    "recover": lambda to: tl.recover(to(A), to(mixed), engine="torch", effort=2).x[:2],
    "matrix-free": lambda to: tl.recover(to(large), to(large)(to(spikes))).x,
    "backward": lambda to: backward(to(A), to(b)),
}
runs = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)


class Watcher(TorchFunctionMode):
    """Notes the dtypes made, and counts the calls that would make the host wait for a GPU."""

    WAITS = frozenset({"item", "tolist", "__bool__", "__int__", "__float__", "nonzero", "cpu", "numpy"})

    def __init__(self):
        super().__init__()
        self.dtypes, self.waits, self.product_rows = set(), 0, []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.waits += function.__name__ in self.WAITS
        self.dtypes.add(getattr(result, "dtype", None))
        if function.__name__ in ("matmul", "__matmul__") and result.ndim == 2:
            self.product_rows.append(len(result))
        return result


@pytest.mark.parametrize("name", [name for name in RUNS if name != "recover"])  # which searches on the host
def test_nothing_needs_float64(name):
    with Watcher() as watcher:
        RUNS[name](lambda value: value)
    assert torch.float32 in watcher.dtypes
    assert not watcher.dtypes & {torch.float64, torch.complex128}


@runs
def test_every_tensor_follows_the_input_device(run):
    expected = run(lambda value: value)
    with torch.device("meta"):  # a tensor made without naming its device would land here, and fail
        assert torch.equal(run(lambda value: value), expected)


def test_the_step_runs_on_meta_and_fake_tensors():
    def step(device):
        matrix, point, data = (
            torch.empty(tensor.shape, device=device, requires_grad=True) for tensor in (A, x, b)
        )
        result = tl.PPGAStep(matrix)(point, data, 0.1, torch.ones(3, device=device), 0.1, radius=1.0)
        return result, *torch.autograd.grad(result.sum(), (matrix, data))

    with FakeTensorMode():  # reading a value would raise
        assert [tensor.shape for tensor in step("cpu")] == [x.shape, A.shape, b.shape]
    assert all(tensor.is_meta for tensor in step("meta"))


@pytest.mark.parametrize("method", ["auto", "ppga", "ppga-nl"])
def test_the_host_waits_once_per_block(method):
    def waits(iterations):
        with Watcher() as watcher:
            solution = tl.solve(A, b, 1e-3, x0=x, method=method, engine="torch", tol=0, max_iter=iterations)
        assert (solution.iterations == iterations).all()
        return watcher.waits

    # A block is 16 trial steps, or 20 steps or pivots, or the solve on the support that follows these.
    runs = 2 if method == "auto" else 1  # from the lasso, and then from x0
    assert 0 < waits(640) - waits(320) <= runs * 320 / 8


def test_finished_problems_stop_costing_work():
    data = torch.cat([A.T[:15], b[:1]])
    with Watcher() as watcher:
        iterations = tl.solve(A, data, 0.01, x0=torch.eye(16, 128), engine="torch").iterations
    assert iterations[-1] > 3 * iterations[:-1].max()
    assert watcher.product_rows.count(1) > 2 * watcher.product_rows.count(16)
