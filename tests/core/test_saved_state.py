"""The implicit backward uses what the forward pass used, or says that it cannot."""

import pytest
import scipy.sparse.linalg
import torch
from reference import normal
from torch import nn
from torch.func import functional_call
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchl1l2 as tl
from torchl1l2 import operators as ops

engines = pytest.mark.parametrize("engine", ["numba", "torch"])
A, b, x = tl.problems.gaussian(10, 16, 2, batch=2, noise=0.03, seed=2)
OTHER = A + 0.05 * normal(10, 16)


def linear(matrix):
    module = nn.Linear(*matrix.shape[::-1], bias=False, dtype=matrix.dtype)
    module.weight.data = matrix.clone()
    return module


OPERATORS = {
    "dense": ops.Dense,
    "sparse": lambda matrix: ops.Sparse(matrix.to_sparse()),
    "nested": lambda matrix: (ops.DCT(16) @ (ops.DCT(16).H @ ops.Dense(matrix.T))).H,
    "modules": lambda matrix: ops.Functions(linear(matrix), linear(matrix.T), matrix.shape),
}
operators = pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)


def gradients(function, meanwhile=lambda: None):
    """Of a loss, to b and lam."""
    data, lam = b.clone().requires_grad_(), torch.tensor(0.05).double().requires_grad_()
    loss = (function(data, lam=lam) - x).square().sum()
    meanwhile()
    return torch.autograd.grad(loss, (data, lam))


@operators
def test_functional_call(operator):
    layer, fresh = (tl.L1L2Layer(operator(matrix), 0.05, eps=0.01) for matrix in (A, OTHER))
    found = gradients(lambda data, lam: functional_call(layer, fresh.state_dict(), data, {"lam": lam}))
    assert_close(found, gradients(fresh))


@engines
def test_functional_call_against_finite_differences(engine):
    layer = tl.L1L2Layer(A, 0.5, learn_A=True, learn_lam=True, engine=engine, tol=1e-13)
    values = [value.clone().requires_grad_() for value in (OTHER, torch.tensor(-3.0).double())]
    assert torch.autograd.gradcheck(
        lambda matrix, log_lam: functional_call(layer, {"A.matrix": matrix, "log_lam": log_lam}, b),
        values,
        fast_mode=True,
    )


@operators
def test_replaced_tensors(operator):
    layer, state = tl.L1L2Layer(operator(A), 0.05), operator(OTHER).state_dict()
    expected = gradients(layer)
    assert_close(gradients(layer, lambda: layer.A.load_state_dict(state, assign=True)), expected)


@operators
def test_tensors_changed_in_place_are_refused(operator):
    layer, state = tl.L1L2Layer(operator(A.clone()), 0.05), operator(OTHER).state_dict()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        gradients(layer, lambda: layer.A.load_state_dict(state))


@pytest.mark.parametrize(
    "operator",
    [
        torch.Tensor.numpy,
        lambda matrix: scipy.sparse.linalg.aslinearoperator(matrix.numpy()),
        lambda matrix: ops.Functions(lambda v: v @ matrix.T, lambda y: y @ matrix, matrix.shape),
    ],
    ids=["numpy", "scipy", "closure"],
)
def test_changes_that_autograd_cannot_see_are_refused(operator):
    matrix = A.clone()
    with pytest.raises(RuntimeError, match=r"A was modified between .* call backward before"):
        gradients(tl.L1L2Layer(operator(matrix), 0.05), lambda: matrix.data.copy_(OTHER))


@pytest.mark.parametrize("name", ["b", "lam", "eps", "damping", "weights", "radius"])
def test_reused_buffers(name):
    def gradient(factor):
        values = {"b": b, "lam": 0.05, "eps": 0.04, "damping": 0.8, "weights": [1.1] * 16, "radius": 0.9}
        values = {key: torch.as_tensor(value).double().clone() for key, value in values.items()}
        matrix = A.clone().requires_grad_()
        solution = tl.solve(matrix, **values)
        values[name].data *= factor
        return torch.autograd.grad((solution.x - x).square().sum() + solution.objective.sum(), matrix)

    assert_close(gradient(0.5), gradient(1.0))


def test_checkpointing():
    layer = tl.L1L2Layer(A, 0.05)
    found = gradients(lambda data, lam: checkpoint(layer, data, lam=lam, use_reentrant=False))
    assert_close(found, gradients(layer))


def test_a_recoverer_keeps_nothing_from_autocast_or_from_another_A():
    matrix, other, data = A.float(), OTHER.float(), b.float()
    with torch.autocast("cpu"):
        recoverer = tl.Recoverer(matrix)
        recoverer(data)
    assert torch.equal(functional_call(recoverer, {"A.matrix": matrix}, data).x, tl.recover(matrix, data).x)
    assert torch.equal(functional_call(recoverer, {"A.matrix": other}, data).x, tl.recover(other, data).x)


def test_a_layer_keeps_lists_in_the_precision_of_A():
    layer = tl.L1L2Layer(A.float(), [0.05, 0.1], weights=[1.0] * 16, learn_lam=True)
    assert {value.dtype for value in layer.state_dict().values()} == {torch.float32}
