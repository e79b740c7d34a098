import pytest
import torch
from reference import normal, objective
from torch.autograd import gradcheck, gradgradcheck

import torchl1l2 as tl

A, b, _ = tl.problems.gaussian(6, 10, 2, batch=3, noise=0.1)
x = normal(3, 10)


def test_the_step_is_the_papers():
    point = x.clone().requires_grad_()
    fit = ((point @ A.T - b).norm(dim=-1) - 0.3).clamp(min=0).square().sum() / 2
    y = x - 0.2 * torch.autograd.grad(fit, point)[0]
    expected = tl.prox_l1_minus_l2(y, 0.2 * 0.5, objective(A, b, x, 0.5, 0.3) / 0.5, 3.0)
    torch.testing.assert_close(tl.PPGAStep(A)(x, b, 0.2, 0.5, 0.3, radius=3.0), expected)


def test_zero_gives_zero_with_finite_gradients():
    zeros = [torch.zeros_like(tensor).requires_grad_() for tensor in (x, b)]
    result = tl.PPGAStep(A)(*zeros, 0.2, 0.5, 0.1)
    assert not result.any()
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(result.sum(), zeros))


def test_first_and_second_derivatives():
    inputs = [
        tensor.clone().requires_grad_() for tensor in (A, x[0], b[0], *torch.tensor([0.2, 0.5, 0.3]).double())
    ]

    def step(matrix, *rest):
        return tl.PPGAStep(matrix)(*rest)

    assert gradcheck(step, inputs)
    assert gradgradcheck(step, inputs)


def test_torch_func():
    step = tl.PPGAStep(A)

    def apply(x, b):
        return step(x, b, 0.2, 0.5, 0.1)

    torch.testing.assert_close(torch.func.vmap(apply)(x, b), apply(x, b))
    jacobian = torch.autograd.functional.jacobian(lambda point: apply(point, b[0]), x[0])
    torch.testing.assert_close(torch.func.jacrev(apply)(x[0], b[0]), jacobian)
    gradients = torch.func.vmap(torch.func.grad(lambda x, b: apply(x, b).sum()))(x, b)
    torch.testing.assert_close(gradients[0], jacobian.sum(0))


@pytest.mark.filterwarnings("ignore:Skipping serialization")  # raised inside torch 2.6
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@pytest.mark.slow
def test_compiles_to_one_graph(backend):
    step, results = tl.PPGAStep(A), []
    for function in (step, torch.compile(step, fullgraph=True, backend=backend)):
        point = x.clone().requires_grad_()
        result = function(point, b, 0.2, 0.5, 0.1)
        results.append((result, torch.autograd.grad(result.square().sum(), point)[0]))
    torch.testing.assert_close(*results)


def test_bad_input():
    with pytest.raises(ValueError, match=r"x must have shape \(..., 10\)"):
        tl.PPGAStep(A)(b, b, 0.1, 0.1)
    with pytest.raises(ValueError, match="lam must be non-negative"):
        tl.PPGAStep(A)(x, b, 0.1, -0.1)
    with pytest.raises(ValueError, match=r"lam must broadcast to shape \(3,\)"):
        tl.PPGAStep(A)(x, b, 0.1, torch.ones(3, 1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"residual": x}, ValueError, r"residual must have shape \(..., 6\)"),
        ({"gradient": x[:2]}, ValueError, "gradient must broadcast"),
        ({"gradient": 1.0}, TypeError, "gradient must be a tensor"),
        ({"C": -1.0}, ValueError, "C must be non-negative"),
        ({"preconditioner": torch.eye(6)}, TypeError, "preconditioner must be a function"),
        ({"prox": 1.0}, TypeError, "prox must be a function"),
        ({"prox": torch.sum}, ValueError, "the prox's result must have shape"),
        ({"preconditioner": lambda r: r[:, :1]}, ValueError, "preconditioner's result must have shape"),
    ],
)
def test_bad_keywords(options, error, message):
    with pytest.raises(error, match=message):
        tl.PPGAStep(A)(x, b, 0.1, 0.1, **options)


@pytest.mark.parametrize("eps", [0.0, 0.3])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_preconditioner_is_a_change_of_rows(dtype, eps):
    W, point, data = normal(6, 6, dtype=dtype), x.to(dtype), b.to(dtype)
    found = tl.PPGAStep(A)(point, data, 0.02, 0.5, eps, preconditioner=lambda r: r @ (W.mH @ W).T)
    torch.testing.assert_close(found, tl.PPGAStep(W @ A.to(dtype))(point, data @ W.T, 0.02, 0.5, eps))


def test_a_preconditioner_has_finite_gradients_at_a_perfect_fit():
    point = x.clone().requires_grad_()
    step = tl.PPGAStep(A)
    result = step(point, step.A(x), 0.1, 0.5, preconditioner=lambda r: 2 * r)
    assert torch.autograd.grad(result.sum(), point)[0].isfinite().all()


def test_a_given_prox_takes_the_gradient_step():
    found = tl.PPGAStep(A)(x, b, 0.2, 0.5, prox=torch.tanh)
    torch.testing.assert_close(found, (x - 0.2 * (x @ A.T - b) @ A).tanh())


def test_known_values_replace_the_steps_own():
    step, residual, gradient = tl.PPGAStep(A), b.flip(0), x.flip(0)
    torch.testing.assert_close(step(x, b, 0.2, 0.5, residual=residual), step(x, x @ A.T - residual, 0.2, 0.5))
    expected = tl.prox_l1_minus_l2(x - 0.2 * gradient, 0.2 * 0.5, 0.7 / 0.5)
    torch.testing.assert_close(step(x, b, 0.2, 0.5, gradient=gradient, C=0.7), expected)


@pytest.mark.parametrize("options", [{}, {"radius": 1.0}, {"radius": torch.inf}, {"nonnegative": True}])
def test_the_shortcut_for_no_damping_changes_nothing(options):
    results = []
    for damping in (0.0, torch.zeros(3)):
        point = (x * torch.tensor([[1.0], [0.1], [0.0]])).requires_grad_()
        result = tl.PPGAStep(A)(point, b, 0.1, torch.tensor([0.5, 0.5, 50]), damping=damping, **options)
        results.append((result, torch.autograd.grad(result.sum(), point)[0]))
    torch.testing.assert_close(*results)
