"""Every step of the solvers and networks is a call of the `PPGAStep` module, in blocks that compile."""

import copy
import pickle

import pytest
import torch

import torchl1l2 as tl
from benchmarks._launches import Launches
from torchl1l2.engines.torch import _solve as torch_engine
from torchl1l2.solvers import _published, ppga

pytestmark = pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
forms = pytest.mark.parametrize("plain", [False, True], ids=["default", "plain"])

A, b, x = tl.problems.gaussian(30, 80, 5, batch=2, noise=0.01)


@pytest.fixture
def steps():
    """The output of each call of any `PPGAStep`."""
    outputs = []

    def record(module, inputs, output):
        if isinstance(module, tl.PPGAStep):
            outputs.append(output)

    with torch.nn.modules.module.register_module_forward_hook(record):
        yield outputs


@pytest.mark.parametrize("method", ["ppga", "ppga-ml", "ppga-nl"])
def test_a_hook_sees_every_published_iterate(method, steps):
    history = tl.solve(
        A, b[0], 0.02, method=method, engine="torch", x0=x[0], tol=0, max_iter=32, history=True
    ).history
    assert len(history.x) == 33
    assert all(any(torch.equal(iterate, step[0]) for step in steps) for iterate in history.x[1:])
    assert len(steps) == 32 or method != "ppga"  # a line search also makes steps that it rejects


def test_a_hook_does_not_change_what_runs(steps):
    assert tl.solve(A, b[0], 0.02, method="ppga-nl").iterations > 0
    assert not steps


@pytest.mark.parametrize(
    "options", [{}, {"damping": 0.0}, {"damping": 0.0, "x0": x[0]}], ids=["both", "lasso", "warm"]
)
def test_a_hook_counts_the_torch_engines_steps(options, steps):
    solution = tl.solve(A, b[0], 0.05, engine="torch", **options)
    assert solution.converged
    assert len(steps) == solution.iterations > 0


@forms
def test_a_hook_sees_and_can_replace_each_layer(plain):
    model, calls = tl.LearnedPPGA(A, 5, plain=plain), []
    model.step.register_forward_hook(lambda module, inputs, output: calls.append(output))
    assert model(b).any()
    assert len(calls) == 5
    model.step.register_forward_hook(lambda module, inputs, output: 0 * output)
    assert not model(b).any()


@forms
def test_the_networks_step_shares_A_and_stores_nothing(plain):
    model = tl.LearnedPPGA(A, 2, plain=plain)
    assert [key for key in model.state_dict() if not key.startswith("schedule.")] == ["A.matrix"]
    for twin in (copy.deepcopy(model).float(), pickle.loads(pickle.dumps(model))):
        assert twin.step.A is twin.A is not model.A


def test_the_plain_form_follows_a_replaced_A():
    model, other = (tl.LearnedPPGA(matrix, 2, plain=True, step_size=0.1) for matrix in (A, A.flip(1)))
    assert torch.equal(torch.func.functional_call(model, {"A.matrix": A.flip(1)}, b), other(b))
    model.A = other.A
    assert torch.equal(model(b), other(b))


@forms
def test_a_network_pickled_without_a_step_gains_one(plain):
    model = tl.LearnedPPGA(A, 2, plain=plain)
    expected = model(b)
    del model.step
    assert torch.equal(pickle.loads(pickle.dumps(model))(b), expected)


@pytest.mark.parametrize(
    ("home", "name", "options"),
    [
        (torch_engine, "_step_block", {"damping": 0.0}),
        (torch_engine, "_step_block", {"x0": x, "damping": 0.5, "eps": 0.01, "radius": 9.0}),
        (torch_engine, "_newton_block", {"x0": x}),
        (torch_engine, "_newton_block", {"x0": x, "eps": 0.01, "radius": 9.0}),
        (torch_engine, "_pivot_block", {"x0": x, "eps": 0.01, "radius": 9.0}),
        (_published, "_block", {"x0": x, "method": "ppga"}),
        (_published, "_block", {"x0": x, "method": "ppga-nl", "lam": lambda k: 0.1 / (k + 1)}),
    ],
)
@pytest.mark.slow
def test_each_block_compiles_to_one_graph(home, name, options, monkeypatch):
    block, calls = getattr(home, name), []
    monkeypatch.setattr(torch_engine, "_BLOCK", 5)  # tracing takes time in proportion
    monkeypatch.setattr(ppga, "PASSES_PER_BLOCK", 2)
    monkeypatch.setattr(
        home, name, lambda *args, **kwargs: calls.append((args, kwargs)) or block(*args, **kwargs)
    )
    tl.solve(A, b, **{"lam": 0.01, **options}, engine="torch", tol=0, max_iter=20)
    monkeypatch.setattr(torch_engine, "_BLOCK", 2 if name == "_pivot_block" else 5)
    args, kwargs = calls[0]
    torch.compiler.reset()
    with torch.no_grad():
        compiled = torch.compile(block, fullgraph=True, backend="eager")(*args, **kwargs)
        torch.testing.assert_close(compiled, block(*args, **kwargs))


@pytest.mark.parametrize(("dtype", "seed"), [(torch.float32, 2), (torch.float64, 3)])
def test_a_noisy_problem_takes_few_launches(dtype, seed):
    A, b, _ = (tensor.to(dtype) for tensor in tl.problems.gaussian(250, 500, 50, noise=0.01, seed=seed))
    with Launches() as count:
        solution = tl.solve(A, b, 0.01, engine="torch")
    assert solution.converged
    assert count.launches < 5000
