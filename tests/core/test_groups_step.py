"""The prox and the step with `joint` and `groups`."""

import grouped
import pytest
import torch
from reference import normal
from torch._subclasses import FakeTensorMode
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.common.grouping import UnreadPartition

LABELS = torch.tensor([5, -1, 5])
# y, beta, gamma, radius
REGIMES = {
    "both survive": ([1.5, -2.0, 0.3], 0.5, 0.8, 10.0),
    "one survives, on the ball": ([0.8, -0.9, 0.7], 1.0, 0.8, 0.5),
    "none survives": ([0.5, -0.6, 0.4], 1.0, 1.5, 10.0),
    "mixed signs": ([1.5, 0.7, -2.0], 0.5, 0.8, 10.0),
    "all negative": ([-0.5, -0.3, -0.2], 1.0, 2.5, 10.0),
    "zero": ([0.2, -0.1, 0.3], 1.0, 0.4, 10.0),
    "a zero group": ([0.0, 2.0, 0.0], 1.0, 0.4, 10.0),
}
KINKS = {
    "y = 0": ([0.0, 0.0, 0.0], 1.0, 1.5, 10.0),
    "at the threshold": ([0.6, 1.0, 0.8], 1.0, 0.7, 10.0),
    "beta = 0": ([0.0, 1.0, 0.0], 0.0, 2.0, 10.0),
    "nearly a zero group": ([1e-160, 1.0, 0.0], 0.5, 1.0, 10.0),
}
every_case = pytest.mark.parametrize("case", (REGIMES | KINKS).values(), ids=REGIMES | KINKS)
KINDS = ["real", "complex", "nonnegative"]


def prox(kind, y, beta, gamma, radius, **options):
    """Only the step takes `nonnegative`. With no gradient, it is the prox."""
    if kind != "nonnegative":
        return tl.prox_l1_minus_l2(y, beta, gamma, radius, groups=LABELS)
    options |= {"radius": radius, "C": beta * gamma, "gradient": torch.zeros_like(y), "groups": LABELS}
    return tl.PPGAStep(torch.eye(3))(y, y, 1.0, beta, nonnegative=True, **options)


def leaves(case, kind):
    y, *scalars = (torch.tensor(value, dtype=torch.float64) for value in case)
    y = y * normal(3, dtype=torch.complex128).sgn() if kind == "complex" else y
    return [tensor.requires_grad_() for tensor in (y, *scalars)]


@pytest.mark.parametrize("kind", ["real", "nonnegative", "weighted"])
@every_case
def test_no_grid_point_does_better(case, kind):
    y, beta, gamma, radius = (tensor.detach() for tensor in leaves(case, kind))
    weights = torch.tensor([0.2, 1.4, 0.4]) if kind == "weighted" else torch.ones(3)

    def cost(x):
        norms = weights[::2].mean() * x[..., ::2].norm(dim=-1) + weights[1] * x[..., 1].abs()
        return beta * (norms - gamma * x.norm(dim=-1)) + (x - y).square().sum(-1) / 2

    axis = torch.linspace(-3 if kind == "real" else 0, 3, 41, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis, axis)
    grid = grid * (radius / grid.norm(dim=-1, keepdim=True)).clamp(max=1)
    x = prox("real" if kind == "real" else "nonnegative", y, beta, gamma, radius, weights=weights)
    assert x.norm() <= radius + 1e-12
    assert kind == "real" or (x >= 0).all()
    assert cost(x) <= cost(grid).min() + 1e-7


def test_no_random_complex_block_does_better():
    y, (beta, gamma) = normal(30, 2, 3, dtype=torch.complex128), 1.5 * normal(2, 30, seed=1).abs()

    def cost(x):
        ratio = grouped.group_norms(x, LABELS).sum(-1) - gamma * x.flatten(-2).norm(dim=-1)
        return beta * ratio + (x - y).abs().square().sum((-2, -1)) / 2

    x = tl.prox_l1_minus_l2(y, beta, gamma, joint=True, groups=LABELS)
    others = x + normal(1000, 1, 2, 3, seed=2, dtype=y.dtype) * normal(1000, 1, 1, 1, seed=3) ** 3
    assert (cost(x) <= cost(others).amin(0) + 1e-12).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", REGIMES.values(), ids=REGIMES)
def test_first_and_second_derivatives(case, kind):
    inputs = leaves(case, kind)
    assert gradcheck(lambda *values: prox(kind, *values), inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(lambda *values: prox(kind, *values), inputs, fast_mode=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("case", KINKS.values(), ids=KINKS)
def test_gradients_are_finite_on_kinks(case, kind):
    inputs = leaves(case, kind)
    first = torch.autograd.grad(prox(kind, *inputs).real.sum(), inputs, create_graph=True)
    second = torch.autograd.grad(sum(part.real.sum() for part in first), inputs, materialize_grads=True)
    assert all(gradient.isfinite().all() for gradient in (*first, *second))


@pytest.mark.parametrize("kind", ["real", "complex"])
@every_case
def test_single_entries_and_one_channel_change_nothing(case, kind):
    y, *scalars = (tensor.detach() for tensor in leaves(case, kind))
    expected = tl.prox_l1_minus_l2(y, *scalars)
    assert_close(tl.prox_l1_minus_l2(y, *scalars, groups=[9, 4, 6]), expected)
    assert torch.equal(tl.prox_l1_minus_l2(y[None], *scalars, joint=True)[0], expected)


@pytest.mark.parametrize(
    ("dtype", "unit"), [(torch.float32, 1e-30), (torch.float32, 1e30), (torch.half, 1e3)]
)
def test_extreme_units(dtype, unit):
    y = normal(2, 6)
    found = tl.prox_l1_minus_l2((y * unit).to(dtype), 0.3 * unit, 1.5, joint=True)
    assert found.dtype == dtype
    assert_close((found / unit).double(), tl.prox_l1_minus_l2(y, 0.3, 1.5, joint=True), atol=0.01, rtol=0)


@pytest.mark.parametrize(("n", "count"), [(1, 1), (8, 1), (9, 1), (37, 5), (20, 100)])
def test_the_sums_that_a_gpu_takes(n, count):
    labels, values = grouped.uneven_labels(n, count), normal(2, n)
    partition = UnreadPartition(labels, values.device)
    assert_close(partition._sum_by_doubling(values), partition.sum(values))
    assert_close(partition.spread(partition.sum(values)), values @ (labels[:, None] == labels).double())


labels = grouped.uneven_labels(12, 5)
A, b, x = grouped.problem(6, labels, 3, 2, noise=0.3)


@pytest.mark.parametrize("damping", [0.0, 0.6])
@pytest.mark.parametrize("matrices", [(), (3,), (2, 1)], ids=str)
def test_a_step_is_the_prox_of_a_gradient_step(matrices, damping):
    A, b, x = grouped.problem(6, labels, 3, 2, torch.complex128, 0.3, matrices)
    b, lam = b.expand(2, 3, 6), torch.tensor([0.3, 0.8], dtype=torch.float64)
    residual = grouped.times(A, x) - b
    gradient = grouped.times(A.mH, residual * (1 - 0.2 / residual.norm(dim=(-2, -1), keepdim=True)))
    C = damping * grouped.objective(A, b, x, labels, lam, eps=0.2)
    options = {"radius": 2.0, "joint": True, "groups": labels}
    expected = tl.prox_l1_minus_l2(x - 0.1 * gradient, 0.1 * lam, C / lam, **options)
    for known in ({}, {"residual": residual}, {"gradient": gradient}, {"preconditioner": lambda r: r}):
        assert_close(tl.PPGAStep(A)(x, b, 0.1, lam, 0.2, damping=damping, **options, **known), expected)


def step(x, b, lam, weights, labels=labels, A=A):
    return tl.PPGAStep(A)(x, b, 0.1, lam, 0.1, weights=weights, joint=True, groups=labels)


ARGUMENTS = (x + 0.1 * normal(3, 12), b, torch.tensor(2.0).double(), normal(12).abs() + 0.5)


def test_the_step_is_differentiable_twice():
    inputs = [tensor.clone().requires_grad_() for tensor in ARGUMENTS]
    assert gradcheck(step, inputs, fast_mode=True)
    assert gradgradcheck(step, inputs, fast_mode=True)


def test_the_step_under_torch_func():
    point, *rest = ARGUMENTS
    points, partitions = torch.stack([point, -point]), torch.stack([labels, labels.flip(0)])
    mapped = torch.func.vmap(lambda point, labels: step(point, *rest, labels))(points, partitions)
    assert_close(mapped[1], step(-point, *rest, labels.flip(0)))
    assert_close(torch.func.jacrev(step)(*ARGUMENTS), torch.func.jacfwd(step)(*ARGUMENTS))


def test_the_step_compiles_to_one_graph():
    module, (point, _, lam, weights) = tl.PPGAStep(A), ARGUMENTS
    point, results = point.clone().requires_grad_(), []
    torch.compiler.reset()
    for run in (module, torch.compile(module, fullgraph=True, backend="eager")):
        moved = run(point, b, 0.1, lam, weights=weights, joint=True, groups=labels)
        results.append((moved, *torch.autograd.grad(moved.sum(), point)))
    assert_close(*results)


def test_the_step_reads_no_value_on_the_host():
    def run(device):
        *inputs, matrix = (torch.empty(t.shape, device=device, requires_grad=True) for t in (*ARGUMENTS, A))
        moved = step(*inputs, torch.empty(12, dtype=torch.int32, device=device), matrix)
        return torch.autograd.grad(moved.sum(), matrix)[0].shape

    with FakeTensorMode():
        assert run("cpu") == A.shape
    assert run("meta") == A.shape


@pytest.mark.parametrize(
    "call",
    [
        lambda signals, lam=0.1, **options: tl.prox_l1_minus_l2(signals, lam, 1.0, **options),
        lambda signals, lam=0.1, **options: tl.PPGAStep(torch.eye(3))(signals, signals, 0.1, lam, **options),
        lambda signals, lam=0.1, **options: tl.solve(torch.eye(3), signals, lam, **options),
        lambda signals, lam=0.1, **options: tl.L1L2Layer(torch.eye(3), lam, **options)(signals),
    ],
    ids=["prox", "step", "solve", "layer"],
)
@pytest.mark.parametrize(
    ("shape", "options", "error", "message"),
    [
        ((3,), {"joint": True}, ValueError, r"joint=True needs . of shape \(..., channels, 3\).*got \(3,\)"),
        ((0, 3), {"joint": True}, ValueError, "at least one channel"),
        ((2, 3), {"joint": -2}, TypeError, "joint must be True or False, got int"),
        ((2, 3), {"joint": True, "lam": torch.ones(2)}, ValueError, r"must broadcast to shape \(\)"),
        ((3,), {"groups": [0, 1]}, ValueError, r"groups must .* shape \(3,\), got \(2,\)"),
        ((3,), {"groups": torch.ones(3)}, TypeError, "groups must hold integer labels, got torch.float32"),
    ],
)
def test_bad_input(call, shape, options, error, message):
    with pytest.raises(error, match=message):
        call(torch.ones(shape), **options)
