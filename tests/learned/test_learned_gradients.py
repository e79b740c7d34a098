"""Gradients against finite differences, and the network under torch's compilers."""

import pytest
import torch
from derivatives import assert_second_derivatives

import torchl1l2 as tl
from torchl1l2.prox import shrink_and_stretch

A, B, X = tl.problems.gaussian(8, 14, 2, noise=0.05, batch=2, seed=1)


def steered(matrix, layers=3, **options):
    """A network whose controller has an effect, which an untrained one's does not."""
    model = tl.LearnedPPGA(matrix, layers, **options)
    if hasattr(model.schedule, "act"):
        model.schedule.act.data.normal_(0, 0.1, generator=torch.Generator().manual_seed(0))
    return model


networks = pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (A, {}),
        (tl.problems.gaussian_matrix(8, 14, orthonormal_rows=True), {}),
        (torch.cat([torch.eye(8), torch.linalg.qr(A[:, :8]).Q], 1), {}),  # all eigenvalues of A A^H are equal
        (torch.complex(A, A.flip(0)), {}),
        (A, {"without": ["whitening"]}),
        (A, {"plain": True, "step_size": 0.1}),
    ],
    ids=["gaussian", "orthonormal rows", "tight frame", "complex", "unwhitened", "plain"],
)


@networks
def test_gradients_reach_b_and_A(matrix, options):
    inputs = (matrix.clone().requires_grad_(), B.to(matrix.dtype, copy=True).requires_grad_())
    assert torch.autograd.gradcheck(lambda A, b: steered(A, **options)(b), inputs, fast_mode=True)


@networks
def test_second_derivatives_in_A_and_b(matrix, options):
    model = steered(matrix, 2, **options)

    def run(both):
        return torch.func.functional_call(model, {"A.matrix": both[:, :-2]}, both[:, -2:].T)

    assert_second_derivatives(run, torch.cat([matrix, B.T], 1))


@pytest.mark.parametrize("plain", [False, True])
def test_hessian_in_b(plain):
    def loss(b):
        return (model(b) - X[0]).square().sum()

    model = steered(A, 2, plain=plain)
    torch.testing.assert_close(torch.func.hessian(loss)(B[0]), torch.autograd.functional.hessian(loss, B[0]))


@pytest.mark.parametrize("plain", [False, True])
def test_gradients_reach_every_parameter(plain):
    model = steered(A, plain=plain)
    names, values = zip(*model.named_parameters(), strict=True)

    def run(*values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), (B,))

    assert torch.autograd.gradcheck(run, values, fast_mode=True)
    assert all(gradient.any() for gradient in torch.autograd.grad(model(B).square().sum(), values))


def test_a_learned_matrix_is_whitened_anew():
    matrix = torch.nn.Parameter(A.clone())
    model = tl.LearnedPPGA(matrix, 3)
    for _ in range(2):
        (model(B) - X).square().sum().backward()
        matrix.data -= 0.1 * matrix.grad
    assert not torch.allclose(matrix, A)
    torch.testing.assert_close(model(B), tl.LearnedPPGA(matrix.detach(), 3)(B))


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.slow
def test_compiles_as_one_graph(plain):
    model, b = steered(A, 2, plain=plain), B.clone().requires_grad_()
    compiled, eager = torch.compile(model, fullgraph=True, backend="aot_eager")(b), model(b)
    torch.testing.assert_close(compiled, eager)
    torch.testing.assert_close(*(torch.autograd.grad(x.square().sum(), b) for x in (compiled, eager)))


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.filterwarnings(
    "ignore:Attempted to insert a get_attr", "ignore:Node .* does not reference"
)  # torch 2.6
def test_exports_with_any_batch_size(plain):
    model = steered(A, 2, plain=plain)
    program = torch.export.export(model, (B,), dynamic_shapes=[{0: torch.export.Dim("batch")}], strict=False)
    b = torch.cat([B, -2 * B, 0 * B])
    torch.testing.assert_close(program.module()(b), model(b))


def test_compiled_prox_breaks_ties_at_the_first_peak():
    y = torch.tensor([[0.1, -0.5, 0.5], [0.0, 0.0, 0.0]])
    compiled = torch.compile(shrink_and_stretch, fullgraph=True, backend="eager")
    x = compiled(y, torch.ones(2, 1), torch.full((2, 1), 2.0))
    assert x.tolist() == [[0, -1.5, 0], [1, 0, 0]]
