"""Under forward mode, tracing and `torch.func`, an entry point is right or refuses."""

import pytest
import torch
from derivatives import assert_second_derivatives
from reference import complex_problem, normal
from torch.autograd import forward_ad

import torchl1l2 as tl

A, b, x = tl.problems.gaussian(10, 16, 2, batch=2, noise=0.03, seed=2)
RECOVERER = tl.Recoverer(A, noise=0.1, effort=0)
ENTRY_POINTS = {
    "solve": lambda data: tl.solve(A, data, 0.05).x,
    "recover": lambda data: tl.recover(A, data, noise=0.1, effort=0).x,
    "Recoverer": lambda data: RECOVERER(data).x,
    "minimize": lambda data: minimize(data @ A),
}
TRANSFORMS = {
    "trace": lambda function: torch.jit.trace(lambda data: function(data), b),
    "vmap": lambda function: torch.vmap(function)(b),
    "grad": lambda function: torch.func.grad(lambda data: function(data).sum())(b),
    "jacrev": lambda function: torch.func.jacrev(function)(b),
    "jvp": lambda function: torch.func.jvp(function, (b,), (b,)),
}


def dual(value):
    return forward_ad.make_dual(value, torch.ones_like(value))


def with_gain(gain):
    return tl.operators.Functions(lambda v: gain * (v @ A.T), lambda y: (gain * y) @ A, A.shape)


def minimize(x0, offset=1.0):
    """`(||x||^2 + offset) / (2 ||x||)`, which is least where `||x||^2 = offset`."""
    return tl.fractional.minimize(
        x0,
        f=lambda v: torch.zeros(()),
        g=lambda v: v.norm(dim=-1),
        h=lambda v: (v.square().sum(-1) + offset) / 2,
        prox=lambda y, step_size, C: y * (1 + step_size * C / y.norm(dim=-1))[..., None],
        tol=1e-2,
    ).x


def assert_tangent(function, point):
    direction, step = normal(point.numel(), dtype=point.dtype).view_as(point), 1e-6
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(function(forward_ad.make_dual(point, direction))).tangent
    expected = (function(point + step * direction) - function(point - step * direction)) / (2 * step)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "engine"),
    [(name, "numba") for name in ("A", "b", "lam", "eps", "damping", "weights", "radius")] + [("A", "torch")],
)
def test_tangents_of_every_input(name, engine):
    values = {"A": A, "b": b, "lam": 0.05, "eps": 0.04, "damping": 0.8, "weights": [1.1] * 16}
    values["radius"] = [0.3, 100.0]

    def solve(value):
        solution = tl.solve(**values | {name: value}, engine=engine, tol=1e-13)
        return torch.cat([solution.x, solution.objective[:, None]], -1)

    assert_tangent(solve, torch.as_tensor(values[name]).double())


def test_tangents_of_complex_data_and_of_a_closure():
    matrix, data, _ = complex_problem(10, 16, 2)
    assert_tangent(tl.L1L2Layer(matrix, 0.2, damping=0.5, tol=1e-13), data)
    assert_tangent(lambda gain: tl.solve(with_gain(gain), b, 0.05, tol=1e-13).x, 1 + 0.1 * normal(10))


def test_a_parameter_at_its_default_keeps_its_tangent():
    def solve(damping):
        return tl.solve(A, b, 0.05, damping=damping, tol=1e-13).x

    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(solve(dual(torch.ones(()).double()))).tangent
    torch.testing.assert_close(found, (solve(1.0) - solve(1 - 1e-6)) / 1e-6, atol=1e-5, rtol=1e-4)


def test_mixed_second_derivatives_are_refused():
    data = b.clone().requires_grad_()
    with forward_ad.dual_level():
        found = tl.solve(A, dual(data), 0.05).x
        for output in (forward_ad.unpack_dual(found).tangent, found):
            with pytest.raises(RuntimeError, match="no second derivatives"):
                torch.autograd.grad(output.sum(), data, retain_graph=True)


@pytest.mark.parametrize(
    "call",
    [
        lambda: tl.recover(A, dual(b)),
        lambda: tl.recover(dual(A), b, engine="torch"),
        lambda: tl.recover(with_gain(dual(normal(10))), b),
        lambda: tl.Recoverer(A)(dual(b)),
        lambda: minimize(dual(x)),
        lambda: minimize(x, dual(torch.ones(()))),
        lambda: tl.solve(A, b, lambda k: dual(torch.tensor(0.05))),
    ],
)
def test_a_tangent_that_would_be_lost_is_refused(call):
    with forward_ad.dual_level(), pytest.raises(ValueError, match=r"tangent.* detach"):
        call()


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_unsupported_transforms_are_named(name, transform):
    with pytest.raises(RuntimeError, match=f"{name} cannot run under .*{transform}.*L1L2Layer"):
        TRANSFORMS[transform](ENTRY_POINTS[name])


def test_a_layer_is_not_traced():
    with pytest.raises(RuntimeError, match=r"cannot run under torch\.jit\.trace"):
        TRANSFORMS["trace"](tl.L1L2Layer(A, 0.05))


def test_a_transformed_closure_is_refused():
    with pytest.raises((RuntimeError, ValueError), match=r"cannot run under torch\.func"):
        torch.func.grad(lambda gain: tl.solve(with_gain(gain), b, 0.05).x.sum())(1 + 0.1 * normal(10))


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_constant_inputs_are_solved_inside_torch_func(name):
    function = ENTRY_POINTS[name]
    found = torch.func.grad(lambda factor: (factor * function(2 * b)).sum())(x)
    torch.testing.assert_close(found, function(2 * b))
    torch.testing.assert_close(torch.vmap(lambda factor: factor * function(2 * b))(torch.ones(1))[0], found)


def test_a_jacobian_is_vectorised_in_reverse_mode_only():
    def solve(data):
        return tl.solve(with_gain(1.0), data, 0.05, radius=0.5).x

    jacobian = torch.autograd.functional.jacobian
    torch.testing.assert_close(jacobian(solve, b[0], vectorize=True), jacobian(solve, b[0]))
    with pytest.raises(RuntimeError, match="vectorize=False"):
        jacobian(solve, b[0], vectorize=True, strategy="forward-mode")


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"joint": True, "groups": [0, 1, 2, 3] * 4}])
def test_tangent_and_hessian_of_the_step(options):
    def step(point):
        return tl.PPGAStep(A)(point, b, 0.1, 0.5, 0.01, **options)

    assert_tangent(step, b @ A)
    assert_second_derivatives(step, b @ A)
