"""`solve` and `L1L2Layer` with `joint` and `groups`."""

import math
import pickle

import grouped
import pytest
import torch
from reference import normal
from sklearn.linear_model import MultiTaskLasso
from stand_ins import never_form_operators
from torch.autograd import forward_ad, gradcheck
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.core.arguments import grouping_of
from torchl1l2.core.curvature import Curvature
from torchl1l2.core.entry import prepare
from torchl1l2.core.group_inverse import group_inverse
from torchl1l2.core.joint import joined
from torchl1l2.core.model import Model
from torchl1l2.engines.task import Task
from torchl1l2.engines.torch import _solve as torch_engine

labels = grouped.uneven_labels(40, 16)
A, b, x = grouped.problem(20, labels, 3, 3)
BOTH = {"joint": True, "groups": labels}
OPTIONS = {
    "plain": {},
    "lasso": {"damping": 0.0},
    "damped, eps": {"damping": 0.5, "eps": 0.05},
    "ball": {"radius": 2.0},
    "weights": {"weights": normal(3, 40).abs() * (labels != labels[0])},
    "nonnegative": {"nonnegative": True, "damping": 0.5},
}


def assert_stationary(A, b, solution, labels, lam, tol=1e-8, **options):
    assert solution.converged
    assert grouped.violation(A, b, solution.x, labels, lam, **options) < tol
    assert_close(solution.objective, grouped.objective(A, b, solution.x, labels, lam, **options))


@pytest.mark.parametrize("lam", [0.3, 1e-3])
def test_the_multi_task_lasso(lam):
    peer = MultiTaskLasso(lam / 20, fit_intercept=False, tol=1e-13, max_iter=10**5).fit(
        A.numpy(), b.T.numpy()
    )
    assert_close(tl.solve(A, b, lam, damping=0, joint=True).x, torch.tensor(peer.coef_), atol=1e-6, rtol=0)


@pytest.mark.parametrize("implicit", [False, True], ids=["steps", "implicit steps"])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
@pytest.mark.parametrize(
    ("dtype", "matrices"), [(torch.float64, ()), (torch.complex128, (3,))], ids=["R", "C"]
)
def test_the_answer_is_stationary(dtype, matrices, options, implicit, monkeypatch):
    if implicit:
        monkeypatch.setattr(torch_engine, "_MOST_PATIENCE", 0)
    A, b, x = grouped.problem(20, labels, 3, 3, dtype, matrices=matrices)
    b = b + grouped.times(A, x.real.relu() - x) if "nonnegative" in options else b
    solution = tl.solve(A, b, 0.05, **BOTH, **options)
    assert_stationary(A, b, solution, labels, 0.05, **options)
    assert solution.x.norm() <= options.get("radius", torch.inf) * (1 + 1e-12)
    assert "nonnegative" not in options or (solution.x >= 0).all()


@pytest.mark.parametrize("kind", ["exact data", "unequal columns", "copied columns", "operator"])
def test_problems_on_which_gradient_steps_crawl(kind, monkeypatch):
    never_form_operators(monkeypatch)
    matrix = {"unequal columns": A * normal(40).exp(), "copied columns": A[:, :20].repeat(1, 2)}.get(kind, A)
    data = grouped.problem(20, labels, 3, 6)[2] @ matrix.T
    operator = tl.operators.Dense(matrix.T).H if kind == "operator" else matrix
    solution = tl.solve(operator, data, 1e-4, damping=0.5, max_iter=1000, **BOTH)
    assert_stationary(matrix, data, solution, labels, 1e-4, damping=0.5)


def test_a_long_valley_of_the_ratio_is_followed_to_its_end():
    """Straight to the engine, as `solve` would prefer the answer of a cold start."""
    matrix = normal(3, 20, 40)[2] / 20**0.5
    signals = prepare(matrix, x.flip(0) @ matrix.T, real=False)[0]
    model = Model(x.new_full((1, 1), 0.02), grouping=grouping_of(3, labels, signals))
    outcome = torch_engine.solve_with_torch(Task(joined(signals, 3), model, 1e-9, 1500), x.view(1, -1))
    assert outcome.status == tl.Status.CONVERGED


def test_single_precision_comes_to_rest():
    A, b, _ = grouped.problem(26, torch.arange(110), 6, 13)
    solution = tl.solve(A.float(), b.float(), 1e-3, damping=0, joint=True, max_iter=600)
    assert grouped.violation(A, b, solution.x.double(), torch.arange(110), 1e-3, damping=0.0) < 0.05


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("matrices", [(), (3,)], ids=str)
def test_the_preconditioner_inverts_the_lassos_curvature(matrices, nonnegative):
    A, b, x = grouped.problem(
        20, labels, 3, 3, torch.float64 if nonnegative else torch.complex128, 0.1, matrices
    )
    signals, lam = prepare(A, b, real=False)[0], torch.ones(1, 1).double()
    model = Model(lam, damping=0 * lam, nonnegative=nonnegative, grouping=grouping_of(3, labels, signals))
    curvature = Curvature(joined(signals, 3), model, (x.relu() if nonnegative else x).view(1, -1))
    inverse, _ = group_inverse(curvature.system, model, curvature.x, 0 * lam, curvature.bending)
    v = curvature.tangent(normal(1, 120, seed=5, dtype=x.dtype))
    assert_close(inverse(curvature.apply(v)), v)


@pytest.mark.parametrize("method", ["ppga", "ppga-ml", "ppga-nl"])
def test_the_published_methods(method):
    solution = tl.solve(A, b, 0.3, method=method, history=True, **BOTH)
    assert_stationary(A, b, solution, labels, 0.3, tol=2e-6)
    history = solution.history
    assert_close(history.objective, grouped.objective(A, b, history.x, labels, 0.3))
    assert_close(tl.PPGAStep(A)(history.x[0], b, history.step_size[1], 0.3, **BOTH), history.x[1])


@pytest.mark.parametrize("x0", ["admm", "feasible"])
def test_the_papers_starts_take_groups_but_not_channels(x0):
    assert tl.solve(A, b[0], 0.3, x0=x0, groups=labels.numpy()).converged
    with pytest.raises(ValueError, match=f"x0='{x0}' is defined for a single signal"):
        tl.solve(A, b, 0.3, x0=x0, joint=True)


@pytest.mark.parametrize("options", [{"joint": True}, {"groups": labels}])
def test_numba_is_refused(options):
    with pytest.raises(ValueError, match="engine='numba' takes neither joint nor groups"):
        tl.solve(A, b, 0.1, engine="numba", **options)


def test_single_entries_and_one_channel_change_nothing():
    expected = tl.solve(A, b, 0.05, engine="torch")
    found = tl.solve(A, b[:, None], 0.05, engine="torch", joint=True, groups=-torch.arange(40))
    assert torch.equal(found.x[:, 0], expected.x)
    assert torch.equal(found.iterations, expected.iterations)


@pytest.mark.parametrize("matrices", [(), (3,), (3, 1)], ids=str)
def test_a_batch_equals_a_loop(matrices):
    matrix = normal(*matrices, 20, 40) / 20**0.5
    signals = torch.stack([x, 0 * x, x.flip(0)])
    data = grouped.times(matrix, signals)
    lam, eps = torch.tensor([0.1, 0.2, 0.02]).double(), torch.tensor([0.05, 0.0, 0.0]).double()
    batch = tl.solve(matrix, data, lam, eps=eps, x0=signals, history=True, **BOTH)
    assert (batch.status.shape, batch.history.x.shape) == ((3,), (2, 3, 3, 40))
    for place, own in enumerate(matrix.expand(3, 3, 20, 40)):
        assert_close(batch.x[place], tl.solve(own, data[place], lam[place], eps=eps[place], **BOTH).x)


@pytest.mark.parametrize("matrix", [A, A.expand(3, 20, 40)], ids=["shared", "each"])
def test_an_empty_batch(matrix):
    solution = tl.solve(matrix, b.new_zeros(0, 3, 20).requires_grad_(), 0.1, weights=torch.ones(40), **BOTH)
    assert (solution.x.shape, solution.status.shape) == ((0, 3, 40), (0,))


def test_a_lam_that_leaves_the_lasso_nothing():
    assert not tl.solve(A, b, 10.0, damping=0, **BOTH).x.any()
    solution = tl.solve(A, b, 10.0, radius=math.inf, **BOTH)
    assert_stationary(A, b, solution, labels, 10.0)
    assert grouped.group_norms(solution.x, labels).count_nonzero() == 1


def test_a_real_signal_under_a_complex_operator():
    operator = tl.operators.FFT(40, normal(40).argsort()[:14])
    solution = tl.solve(operator, operator(x), 0.02, real=True, **BOTH)
    assert not solution.x.is_complex()
    assert_stationary(operator.to_dense(dtype=x.dtype), operator(x), solution, labels, 0.02)


@pytest.mark.parametrize(
    ("dtype", "matrices", "radius", "options"),
    [
        (torch.float64, (), 99.0, {"groups": labels}),
        (torch.float64, (), 2.0, {"joint": True}),
        (torch.complex128, (3,), 99.0, BOTH),
        (torch.complex128, (), 99.0, {"nonnegative": True, **BOTH}),
    ],
    ids=["groups", "joint, on the ball", "complex, a matrix each", "nonnegative"],
)
def test_implicit_gradients_match_finite_differences(dtype, matrices, radius, options):
    def run(A, b, lam, eps, damping, radius, weights):
        model = {"eps": eps, "damping": damping, "radius": radius, "weights": weights}
        solution = tl.solve(A, b, lam, tol=1e-12, **model, **options)
        probe = normal(3, 40, seed=9, dtype=solution.x.dtype)
        return (solution.x * probe).real.sum() + solution.objective.sum()

    A, b, _ = grouped.problem(20, labels, 3, 3, dtype, matrices=matrices)
    inputs = A, b, *torch.tensor([0.2, 0.05, 0.5, radius], dtype=torch.float64), 1 + normal(40).abs()
    pairs = [
        (value, normal(value.numel(), seed=k, dtype=value.dtype).view_as(value))
        for k, value in enumerate(inputs, 20)
    ]

    def along(distance):
        return run(*(value + distance * move for value, move in pairs))

    expected, zero = (along(1e-6) - along(-1e-6)) / 2e-6, torch.zeros((), dtype=torch.float64)
    with forward_ad.dual_level():
        assert_close(
            forward_ad.unpack_dual(along(forward_ad.make_dual(zero, zero + 1))).tangent,
            expected,
            rtol=1e-5,
            atol=0,
        )
    assert_close(torch.autograd.grad(along(zero.requires_grad_()), zero)[0], expected, rtol=1e-5, atol=0)


def test_a_silent_channel_has_gradients_on_the_shared_support():
    data = (b * torch.tensor([[1.0], [0.0], [1.0]])).requires_grad_()
    assert gradcheck(tl.L1L2Layer(tl.operators.Dense(A.T).H, 0.2, tol=1e-12, **BOTH), data, fast_mode=True)


def test_the_layer_keeps_its_labels():
    layer = tl.L1L2Layer(A, 0.1, joint=True, groups=(labels + 70_000).tolist())
    expected = tl.solve(A, b, 0.1, **BOTH).x
    assert torch.equal(pickle.loads(pickle.dumps(layer))(b), expected)
    other = tl.L1L2Layer(A, 0.1, joint=True, groups=torch.arange(40))
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other(b), expected)
    assert torch.equal(layer.half().groups, labels + 70_000)
    assert layer.to("meta").groups.is_meta
    assert "groups" not in tl.L1L2Layer(A, 0.1, joint=True).state_dict()
