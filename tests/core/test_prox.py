import pytest
import torch
from derivatives import assert_second_derivatives
from reference import normal
from torch.autograd import gradcheck, gradgradcheck

import torchl1l2 as tl

prox = tl.prox_l1_minus_l2

# y, beta, gamma, radius
REGIMES = {
    "several survive": ([1.5, -2.0, 0.3], 0.5, 0.8, 10.0),
    "several survive, on the ball": ([1.5, -2.0, 0.3], 0.5, 0.8, 1.0),
    "an entry is 0": ([1.5, -2.0, 0.0], 0.5, 0.8, 10.0),
    "one spike": ([0.2, -0.7, 0.3], 1.0, 1.2, 10.0),
    "one spike, on the ball": ([0.2, -0.7, 0.3], 1.0, 3.0, 0.6),
    "zero": ([0.2, -0.1, 0.3], 1.0, 0.4, 10.0),
}
KINKS = {
    "peak at the threshold": ([1.0, -0.5, 0.3], 1.0, 0.7, 10.0),
    "tie at the threshold": ([1.0, -1.0, 0.3], 1.0, 0.7, 10.0),
    "tie below it": ([-0.6, 0.6, 0.3], 1.0, 1.5, 10.0),
    "y = 0": ([0.0, 0.0, 0.0], 1.0, 1.5, 10.0),
    "y = 0, small gamma": ([0.0, 0.0, 0.0], 1.0, 0.5, 10.0),
    "just at the ball": ([2.0, 0.0, 0.0], 1.0, 1.0, 2.0),
    "just at zero": ([0.5, 0.0, 0.0], 1.0, 0.5, 2.0),
    "z nearly 0": ([1.0 + 1e-15, 1.0 + 1e-15, 0.0], 1.0, 2.0, 10.0),
    "beta = 0": ([1.0, 0.0, -2.0], 0.0, 2.0, 10.0),
}


def leaves(case, dtype=torch.float64):
    y, *scalars = (torch.tensor(value, dtype=torch.float64) for value in case)
    if dtype.is_complex:
        y = y * normal(3, dtype=dtype).sgn()
    return [tensor.requires_grad_() for tensor in (y, *scalars)]


def cost(x, y, beta, gamma):
    return beta * (x.abs().sum(-1) - gamma * x.norm(dim=-1)) + (x - y).abs().square().sum(-1) / 2


@pytest.mark.parametrize("case", (REGIMES | KINKS).values(), ids=REGIMES | KINKS)
def test_no_grid_point_does_better(case):
    y, beta, gamma, radius = (tensor.detach() for tensor in leaves(case))
    axis = torch.linspace(-3, 3, 61, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis, axis)
    grid = grid * (radius / grid.norm(dim=-1, keepdim=True)).clamp(max=1)
    x = prox(y, beta, gamma, radius)
    assert x.norm() <= radius + 1e-12
    assert cost(x, y, beta, gamma) <= cost(grid, y, beta, gamma).min() + 1e-12


def test_no_random_complex_point_does_better():
    y, (beta, gamma) = normal(50, 2, dtype=torch.complex128), normal(2, 50, seed=1).abs()
    x = prox(y, beta, gamma)
    others = x + normal(4000, 1, 2, seed=2, dtype=torch.complex128) * normal(4000, 1, 1, seed=3)
    assert (cost(x, y, beta, gamma) <= cost(others, y, beta, gamma).amin(0) + 1e-12).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("case", REGIMES.values(), ids=REGIMES)
def test_first_and_second_derivatives(case, dtype):
    assert gradcheck(prox, leaves(case, dtype), check_forward_ad=True, check_batched_forward_grad=True)
    assert gradgradcheck(prox, leaves(case, dtype))
    y, *scalars = (tensor.detach() for tensor in leaves(case, dtype))
    assert_second_derivatives(lambda y: y + prox(y, *(value + 0.01 * y.real.sum() for value in scalars)), y)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("case", KINKS.values(), ids=KINKS)
def test_both_modes_agree_and_are_finite_on_kinks(case, dtype):
    inputs = leaves(case, dtype)
    gradients = torch.autograd.grad((prox(*inputs) * normal(3, dtype=dtype)).real.sum(), inputs)
    assert all(gradient.isfinite().all() for gradient in gradients)
    moves = tuple(normal(tensor.numel(), seed=1, dtype=tensor.dtype).view_as(tensor) for tensor in inputs)
    tangent = torch.func.jvp(prox, tuple(inputs), moves)[1]
    expected = sum(
        (gradient.conj() * move).real.sum() for gradient, move in zip(gradients, moves, strict=True)
    )
    torch.testing.assert_close((tangent * normal(3, dtype=dtype)).real.sum(), expected)


@pytest.mark.parametrize("axes", [(1, None), (None, 0)])
def test_tangents_through_vmap(axes):
    y, beta = normal(3, 2, 5), torch.tensor([0.3, 9.0]).double()
    mapped = torch.vmap(lambda y, beta: prox(y, beta, 1.5), axes)
    inputs = (y.requires_grad_(), beta.requires_grad_())
    assert gradcheck(
        mapped if axes[0] is None else lambda y, beta: mapped(y, beta[0]),
        inputs,
        check_forward_ad=True,
        fast_mode=True,
    )


def test_a_batch_equals_a_loop():
    y, (beta, gamma, radius) = normal(2, 3, 5), normal(3, 2, 3, seed=1).abs()
    loop = [
        prox(*row)
        for row in zip(y.flatten(0, 1), beta.flatten(), gamma.flatten(), radius.flatten(), strict=True)
    ]
    torch.testing.assert_close(prox(y, beta, gamma, radius).flatten(0, 1), torch.stack(loop))


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_extreme_units_in_float32(unit):
    y = normal(6, dtype=torch.float32)
    torch.testing.assert_close(prox(y * unit, 0.3 * unit, 1.5) / unit, prox(y, 0.3, 1.5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(3), -1.0, 1.0), "beta must be non-negative"),
        ((torch.ones(3), 1.0, float("nan")), "gamma must be non-negative"),
        ((torch.ones(2, 3), torch.ones(3), 1.0), r"beta must broadcast to shape \(2,\)"),
        ((torch.ones(()), 1.0, 1.0), r"y must have shape \(..., n\)"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        prox(*arguments)


def test_negative_zero_counts_as_positive():
    assert tl.prox_l1_minus_l2(torch.tensor([-0.0, 0.0]), 1.0, 3.0).tolist() == [2.0, 0.0]
