"""Files written by the first release open whole and give the same outputs. See `released_cases.py`."""

import copy
import dataclasses
import pickle
import shutil
from pathlib import Path

import pytest
import released_cases as cases
import torch
from torch.testing import assert_close
from torchl1l2.train import main

import torchl1l2 as tl

FIXTURES = Path(__file__).parent / "fixtures"
EXPECTED = torch.load(FIXTURES / "expected.pt", weights_only=True)
A, COMPLEX_A, X = EXPECTED["A"], EXPECTED["complex_A"], EXPECTED["x"]


@pytest.fixture(scope="module")
def pickled():
    return torch.load(FIXTURES / "modules.pt", weights_only=False)


@pytest.fixture
def results():
    return pickle.loads((FIXTURES / "results.pkl").read_bytes())


@pytest.mark.parametrize("name", ["default", "plain", "without", "complex"])
def test_a_saved_network_gives_the_same_output(name):
    network = tl.LearnedPPGA.load(FIXTURES / f"saved_{name}.pt")
    assert torch.equal(network.A.matrix, COMPLEX_A if name == "complex" else A)
    assert_close(cases.output(network, X), EXPECTED[f"saved_{name}"])


@pytest.mark.parametrize("name", ["gaussian", "dct"])
def test_a_copy_of_a_pretrained_schedule_gives_the_same_output(name):
    """These two files are the ones that the release shipped. Their states load into today's, and back."""
    released, today = (
        tl.LearnedPPGA.load(FIXTURES / f"pretrained_{name}.pt", A),
        tl.LearnedPPGA.pretrained(A, name),
    )
    # An optimiser's stored state fits only the same list of parameters.
    assert list(dict(today.named_parameters())) == list(dict(released.named_parameters()))
    untrained = tl.LearnedPPGA(A)
    untrained.load_state_dict(today.state_dict())
    assert_close(cases.output(untrained, X), cases.output(today, X))
    today.load_state_dict(released.state_dict())
    for network in (released, today):
        assert_close(cases.output(network, X), EXPECTED[f"pretrained_{name}"])


def test_state_dicts_load_strictly_and_give_the_same_outputs():
    states = torch.load(FIXTURES / "state_dicts.pt", weights_only=True)
    # Other matrices, so that whatever is derived from A has to follow the state.
    modules = cases.modules(A.flip(-1), COMPLEX_A.flip(-1))
    modules["step_external"] = cases.modules(A, COMPLEX_A)[
        "step_external"
    ]  # its matrix is no part of the state
    assert modules.keys() == states.keys()
    for name, module in modules.items():
        assert module.state_dict().keys() == states[name].keys(), name
        module.load_state_dict(states[name], strict=True)
        assert_close({name: cases.output(module, X)}, {name: EXPECTED["modules"][name]})


@pytest.mark.parametrize("name", EXPECTED["modules"])
def test_a_pickled_module_works_as_a_new_one_does(name, pickled):
    module, new = pickled[name], cases.modules(A, COMPLEX_A)[name]
    assert (type(module), type(module.A), repr(module)) == (type(new), type(new.A), repr(new))
    assert_close(cases.output(module, X), EXPECTED["modules"][name])

    module = copy.deepcopy(module).double()
    new.load_state_dict(module.state_dict())
    module.load_state_dict(new.state_dict())
    assert_close(_gradients(module), _gradients(new))
    assert_close(module.A.H.to_dense(), new.A.H.to_dense())
    assert_close(module.A.norm(), new.A.norm())


def _gradients(module):
    x = X.clone().requires_grad_()
    return torch.autograd.grad(cases.output(module, x).abs().square().sum(), [x, *module.parameters()])


@pytest.mark.parametrize(("name", "kind"), [("recovery", "Recovery"), ("solution", "Solution")])
def test_a_pickled_result_keeps_its_fields_and_has_any_new_ones(name, kind, results):
    result = results[name]
    assert type(result) is getattr(tl, kind)
    today = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    assert_close({key: today[key] for key in EXPECTED[name]}, EXPECTED[name], rtol=0, atol=0)
    assert list(today)[: len(EXPECTED[name])] == list(EXPECTED[name])
    assert result.converged.tolist() == [True, True]


def test_a_pickled_history_and_status_keep_their_meaning(results):
    history = results["solution"].history
    assert type(history) is tl.History
    assert_close({key: getattr(history, key) for key in EXPECTED["history"]}, EXPECTED["history"])
    assert results["status"] is tl.Status.POOR_FIT


def test_the_model_of_a_training_run_gives_the_same_output():
    assert_close(cases.output(tl.LearnedPPGA.load(FIXTURES / "run/model.pt"), X.float()), EXPECTED["run"])


def test_a_training_run_resumes_to_the_same_model(tmp_path, monkeypatch, capsys):
    shutil.copytree(FIXTURES / "run", tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    main(["resume=run", f"trainer.steps={cases.RESUMED_STEPS}"])
    assert f"after {cases.RESUMED_STEPS} steps" in capsys.readouterr().out
    estimate = cases.output(tl.LearnedPPGA.load("run/model.pt"), X.float())
    # Training in float32 rounds differently on other processors, but far less than the new steps change.
    assert (estimate - EXPECTED["resumed"]).norm() < 0.01 * (EXPECTED["run"] - EXPECTED["resumed"]).norm()
