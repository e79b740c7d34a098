"""`L1L2Layer` in compiled and exported graphs, against the eager layer."""

import base64
import io
import json
import os
import subprocess
import sys
from functools import partial

import pytest
import torch
from layers import CASES, A, assert_same, b, closing_over, loss, with_gradients
from reference import normal
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2._ops import without_gaps
from torchl1l2.solvers.call import lay_out, with_rows
from torchl1l2.solvers.description import describe, described_call

# Raised inside the compiler, the last two by torch 2.6.
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore:The .grad attribute of a Tensor",
        "ignore:Attempted to insert a get_attr",
        "ignore:Node .* does not reference",
    ),
]
compiled = partial(torch.compile, fullgraph=True, backend="aot_eager")
BATCH = [{0: torch.export.Dim("batch")}]


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def assert_like_eager(function, layer, data):
    found = with_gradients(function, data, layer.parameters())
    assert_same(found, with_gradients(layer, data, layer.parameters()))


@pytest.mark.parametrize("name", ["real signal", "joint and groups", "composed", "scipy", "own operator"])
def test_compiles_as_one_graph(name):
    layer, data = CASES[name]()
    assert_like_eager(compiled(layer), layer, data)


@pytest.mark.parametrize("name", [name for name in CASES if name != "scipy"])
def test_exports_with_any_batch_size(name):
    layer, data = CASES[name]()
    program = torch.export.export(layer, (data,), dynamic_shapes=BATCH, strict=False)
    assert_like_eager(program.module(), layer, torch.cat([data, 2 * data[:1]]))


def test_compiles_with_dynamic_shapes():
    layer, data = CASES["numba"]()
    function = compiled(layer, dynamic=True)
    for batch in (data, torch.cat([data, 2 * data[:1]])):
        assert_like_eager(function, layer, batch)


def test_operators_that_differ_in_no_tensor_keep_their_own_graphs():
    for levels in (1, 2):
        layer = tl.L1L2Layer(tl.operators.Wavelet(16, levels=levels).H, 0.05)
        assert_close(compiled(layer)(b @ A), layer(b @ A))


def test_per_sample_gradients_compile():
    layer = tl.L1L2Layer(A, 0.05, learn_lam=True, learn_A=True)
    state = {name: value.detach() for name, value in layer.named_parameters()}
    gradient = torch.func.grad(lambda state, data: loss(torch.func.functional_call(layer, state, data)))
    function = torch.vmap(gradient, (None, 0))
    assert_close(compiled(function)(state, b), function(state, b))
    jacobian = torch.func.jacrev(layer.requires_grad_(False))
    assert_close(compiled(jacobian)(b[0]), jacobian(b[0]))


def test_forward_mode_leaves_the_graph_or_is_refused():
    layer = tl.L1L2Layer(A, 0.05)

    def tangent(function):
        return torch.func.jvp(function, (b,), (b.flip(0),))[1]

    assert_close(compiled(tangent, fullgraph=False)(layer), tangent(layer))
    with pytest.raises(RuntimeError, match="no forward-mode derivatives"):
        tangent(torch.export.export(layer, (b,), strict=False).module())


def test_a_closure_compiles_and_keeps_its_gradient():
    gain = 1 + 0.1 * normal(10)
    layer = tl.L1L2Layer(closing_over(lambda: gain), 0.05)
    assert_like_eager(compiled(layer), layer, b)
    gain.requires_grad_()
    assert_same(with_gradients(compiled(layer, fullgraph=False), b, [gain]), with_gradients(layer, b, [gain]))


def test_a_learned_sparse_matrix_stays_outside_graphs():
    layer = tl.L1L2Layer(torch.nn.Parameter(A.to_sparse()), 0.05)
    found, expected = (
        with_gradients(f, b, layer.parameters()) for f in (compiled(layer, fullgraph=False), layer)
    )
    assert_close(found, expected)
    with pytest.raises(RuntimeError, match="detach A"):
        torch.export.export(layer, (b,), strict=False)


def test_a_closure_that_the_function_changes_is_followed_or_refused():
    state = {"gain": torch.ones(10).double()}
    layer = tl.L1L2Layer(closing_over(lambda: state["gain"]), 0.05)

    def model(data):
        state["gain"] = 1 + data[0].abs()
        return layer(data)

    with pytest.raises(RuntimeError, match="make it a buffer of A"):
        compiled(model)(b)
    torch.compiler.reset()
    assert_close(compiled(model, fullgraph=False)(b), model(b))


@pytest.mark.parametrize("strict", [False, True])
def test_an_operator_that_holds_functions_is_not_exported(strict):
    if strict and not hasattr(torch.compiler, "is_exporting"):
        pytest.skip("torch 2.6 takes a strict export for a compilation")
    with pytest.raises(RuntimeError, match=r"cannot be exported.*to_dense"):
        torch.export.export(tl.L1L2Layer(closing_over(lambda: 1.0), 0.05), (b,), strict=strict)


def test_an_operator_with_filters_is_exported():
    layer = tl.L1L2Layer(tl.operators.UndecimatedWavelet(16, levels=1).H, 0.05)
    assert_close(torch.export.export(layer, (b @ A,), strict=False).module()(b @ A), layer(b @ A))


def test_a_stored_operator_runs_no_code(tmp_path):
    class Intruder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    file = io.BytesIO()
    torch.save(Intruder(), file)
    with pytest.raises(RuntimeError, match="cannot be rebuilt"):
        described_call(json.dumps({"stored": base64.b64encode(file.getvalue()).decode()}), [])
    assert not (tmp_path / "made").exists()


def test_a_graph_warns_and_refuses_second_derivatives():
    with pytest.warns(tl.ConvergenceWarning, match="2 of 2"):
        compiled(tl.L1L2Layer(A, 1e-4, max_iter=1))(b)
    module, data = (
        torch.export.export(tl.L1L2Layer(A, 0.05), (b,), strict=False).module(),
        b.clone().requires_grad_(),
    )
    (gradient,) = torch.autograd.grad(module(data).sum(), data, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        gradient.sum().backward()


def test_a_saved_program_runs_in_a_fresh_process(tmp_path):
    layer, data = CASES["composed"]()
    torch.export.save(
        torch.export.export(layer, (data,), dynamic_shapes=BATCH, strict=False), tmp_path / "layer.pt2"
    )
    data = torch.cat([data, 2 * data[:1]])
    torch.save((data, layer(data)), tmp_path / "expected.pt")
    script = """
import sys, torch, torchl1l2 as tl
assert "torchl1l2.solvers" not in sys.modules and "torch._dynamo" not in sys.modules
data, expected = torch.load("expected.pt")
torch.testing.assert_close(torch.export.load("layer.pt2").module()(data), expected)
"""
    environment = os.environ | {"PYTHONPATH": os.path.dirname(tl.__path__[0])}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)


def test_the_ops_pass_torchs_checks():
    matrix, data = A.clone().requires_grad_(), b.clone().requires_grad_()
    arguments = dict.fromkeys(["weights", "x0", "groups", "tol", "max_iter", "radius"])
    arguments |= dict.fromkeys(["nonnegative", "real", "joint"], False)
    tensors, options, _ = lay_out(
        tl.operators.Dense(A), b, lam=0.05, eps=0, damping=1, engine="auto", **arguments
    )
    tensors, call = without_gaps(tensors), describe(None, 16, options, portable=True)[0]
    torch.library.opcheck(torch.ops.torchl1l2.solve, ([*with_rows(tensors, b=data), matrix], call))
    x, witness, point = torch.ops.torchl1l2.solve([*tensors, A], call)
    tensors = [*with_rows(tensors, witness=witness, point=point, right=x), A]
    torch.library.opcheck(torch.ops.torchl1l2.solve_backward, (tensors, call, [0, 1, len(tensors) - 1]))
