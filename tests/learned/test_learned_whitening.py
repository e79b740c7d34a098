"""The whitening is always that of the A in use: a network then agrees with one built for that A."""

import copy

import pytest
import torch
from reference import normal, relative_error
from torch.autograd import forward_ad
from torch.func import functional_call, stack_module_state
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2 import operators as ops

A, B, X = tl.problems.gaussian(10, 16, 2, noise=0.02, batch=2, seed=2)
OTHER = 2 * A + normal(10, 16) / 4
FORMS = pytest.mark.parametrize("without", [[], ["whitening"]], ids=["whitened", "flat"])
tracing = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")  # from the checks of shapes


def network(matrix, without=(), layers=2):
    return tl.LearnedPPGA(matrix, layers, without=without)


def functions(matrix):
    return ops.Functions(
        lambda v: v @ matrix.T, lambda y: y @ matrix.conj(), matrix.shape, is_complex=matrix.is_complex()
    )


@FORMS
@pytest.mark.parametrize("wrap", [ops.Dense, lambda matrix: ops.Sparse(matrix.to_sparse()) @ ops.DCT(16)])
def test_functional_call(wrap, without):
    model, other = network(wrap(A), without), network(wrap(OTHER), without)
    expected = model(B)
    assert_close(functional_call(model, other.state_dict(), B), other(B))
    assert torch.equal(model(B), expected)


@FORMS
@pytest.mark.parametrize("base_device", ["cpu", "meta"])
def test_a_stacked_ensemble(base_device, without):
    models = [network(matrix, without) for matrix in (A, OTHER)]
    base = copy.deepcopy(models[0]).to(base_device)
    found = torch.vmap(lambda *state: functional_call(base, state, B))(*stack_module_state(models))
    assert_close(found, torch.stack([model(B) for model in models]))


def test_a_replica():
    model = network(A)
    expected, replica = model(B), model._replicate_for_data_parallel()
    replica.A = model.A._replicate_for_data_parallel()
    replica.A.matrix = OTHER
    assert_close(replica(B), network(OTHER)(B))
    assert torch.equal(model(B), expected)


@FORMS
@pytest.mark.parametrize("wrap", [ops.Dense, torch.Tensor.numpy, functions])
def test_edits_in_place(wrap, without):
    matrix = A.clone()
    model = network(wrap(matrix), without)
    matrix.data.copy_(OTHER)
    with torch.inference_mode():
        assert_close(model(B), network(OTHER, without)(B))
    model(B).sum().backward()  # what inference mode left behind must serve for training


def test_an_unchanged_A_is_whitened_once(monkeypatch):
    model = network(A)
    monkeypatch.delattr(torch.linalg, "eigh")
    assert_close(torch.vmap(model)(B), model(B))
    torch.func.grad(lambda state: functional_call(model, state, B).sum())(dict(model.named_parameters()))


def test_loading_whitens_once_for_the_layers_and_once_for_the_fallback(monkeypatch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram: calls.append(1) or eigh(gram))
    tl.LearnedPPGA.pretrained(A)(B)
    assert len(calls) == 2


def test_autocast_at_construction():
    with torch.autocast("cpu"):
        model = network(A.float())
    assert torch.equal(model(B.float()), network(A.float())(B.float()))


@FORMS
def test_every_kind_of_derivative_reaches_a_substituted_A(without):
    model, direction, step = network(A, without), normal(10, 16), 1e-6

    def loss(matrix):
        return functional_call(model, {"A.matrix": matrix}, B).square().sum()

    expected = (loss(A + step * direction) - loss(A - step * direction)) / (2 * step)
    with forward_ad.dual_level():
        found = [forward_ad.unpack_dual(loss(forward_ad.make_dual(A, direction))).tangent]
    found.append(torch.func.jvp(loss, (A,), (direction,))[1])
    found.append((torch.func.grad(loss)(A) * direction).sum())
    found.append((torch.func.grad(lambda stack: torch.vmap(loss)(stack).sum())(A[None]) * direction).sum())
    assert_close(torch.stack(found), expected.expand(4), rtol=1e-5, atol=0)


def test_a_closure_that_starts_to_be_learned():
    matrix, twin = A.clone(), A.clone().requires_grad_()
    model = network(functions(matrix))
    matrix.requires_grad_()
    assert_close(
        torch.autograd.grad(model(B).sum(), matrix), torch.autograd.grad(network(twin)(B).sum(), twin)
    )


@tracing
@FORMS
def test_a_trace_follows_b_and_shows_a_changed_A(without, tmp_path):
    model = network(A.clone(), without)
    torch.jit.trace(model, B, check_trace=False).save(tmp_path / "traced.pt")
    traced, b = torch.jit.load(tmp_path / "traced.pt"), normal(3, 10)
    assert_close(traced(b), model(b))
    traced.A.matrix.copy_(OTHER)
    assert traced(b).isnan().all()


@pytest.mark.slow
def test_a_compiled_network_is_right_or_raises():
    model = network(A.clone(), layers=1)
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    compiled(B)
    model.A.matrix.copy_(OTHER)
    with pytest.raises(RuntimeError, match="call the network once eagerly"):
        compiled(B)
    expected = model(B)
    assert_close(compiled(B), expected)


@pytest.mark.parametrize("options", [{}, {"without": ["whitening"]}, {"plain": True}])
@pytest.mark.parametrize("matrix", [A, torch.complex(A, OTHER)], ids=["real", "complex"])
def test_functions_that_take_only_float64(matrix, options):
    found = tl.LearnedPPGA(functions(matrix), 2, **options)(B)
    options = (
        options | {"step_size": float(functions(matrix).norm()) ** -2} if "plain" in options else options
    )
    assert_close(found, tl.LearnedPPGA(matrix, 2, **options)(B))


def test_float64_functions_recover_the_signal_and_are_checked():
    A, b, x = tl.problems.gaussian(30, 60, 4)
    assert relative_error(tl.LearnedPPGA.pretrained(functions(A))(b), x) < 1e-3
    with pytest.raises(ValueError, match="does not match its forward"):
        tl.LearnedPPGA(ops.Functions(lambda v: v @ A.T, lambda y: 2 * y @ A, A.shape))
