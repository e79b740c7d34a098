"""What holds for every kind of network."""

import copy
import pickle

import pytest
import torch
from forms import COMPLEX_A, FORMS, A, N, measurements
from reference import normal
from torch.func import functional_call
from torch.testing import assert_close

import torchl1l2 as tl

pytestmark = pytest.mark.parametrize("form", FORMS)
MATRICES = pytest.mark.parametrize("matrix", [A, COMPLEX_A], ids=["real", "complex"])


@MATRICES
def test_problems_do_not_affect_one_another(form, matrix):
    network, b = FORMS[form](matrix), measurements(matrix)
    spoiled = network(torch.cat([b, torch.full_like(b[:1], torch.nan)]))
    assert_close(spoiled[1], network(b[1]))
    assert spoiled[-1].isnan().any()
    assert spoiled.is_complex() == (matrix.is_complex() and not (network.real or network.nonnegative))
    assert network(b[:0]).shape == (0, 2, N)
    assert torch.equal(network.trajectory(b)[-1], network(b))


def test_zero_gives_zero_and_finite_gradients(form):
    network = FORMS[form](A.float())
    b = torch.cat([torch.zeros(1, 2, len(A)), measurements(A).float()]).requires_grad_()
    x = network(b)
    assert not x[0].any()
    x.square().sum().backward()
    assert all(tensor.grad.isfinite().all() for tensor in [b, *network.parameters()])


@MATRICES
def test_gradients_match_finite_differences(form, matrix):
    network, b = FORMS[form](matrix), measurements(matrix)
    names = ["A.matrix", *dict(network.named_parameters())]
    values = [b, matrix, *(each.detach() + 0.1 * normal(*each.shape) for each in network.parameters())]

    def loss(b, *state):
        x = functional_call(network, dict(zip(names, state, strict=True)), b)
        return (x - normal(N)).abs().square().sum()

    leaves = [value.clone().requires_grad_() for value in values]
    gradients = torch.autograd.grad(loss(*leaves), leaves)
    for index, (value, gradient) in enumerate(zip(values, gradients, strict=True)):
        move = 1e-6 * torch.randn(
            value.shape, dtype=value.dtype, generator=torch.Generator().manual_seed(index)
        )
        ends = [loss(*values[:index], value + sign * move, *values[index + 1 :]) for sign in (1, -1)]
        assert_close((gradient.conj() * move).real.sum(), (ends[0] - ends[1]) / 2, rtol=1e-3, atol=1e-11)


def test_units_do_not_matter(form):
    if "plain" in form:
        pytest.skip("its values are tied to the units")
    b, x = measurements(A).float(), FORMS[form](A.float())(measurements(A).float())
    for factor in (1e-12, 1e12):
        assert_close(FORMS[form](factor * A.float())(factor * b), x, atol=1e-3, rtol=0)
        if "prior" not in form:
            assert_close(FORMS[form](A.float())(factor * b) / factor, x, atol=1e-3, rtol=0)


def test_one_matrix_per_problem(form):
    matrices, b = torch.stack([A, 2 * A.flip(1), A.flip(0)]), measurements(A)
    if "prior" in form:
        with pytest.raises(ValueError, match="one A for all"):
            FORMS[form](matrices)
        return
    expected = torch.stack([FORMS[form](matrix)(each) for matrix, each in zip(matrices, b, strict=True)])
    assert_close(FORMS[form](matrices.unsqueeze(1))(b), expected)


@MATRICES
def test_every_way_of_storing(form, matrix, tmp_path):
    network, b = FORMS[form](matrix), measurements(matrix)
    for parameter in network.parameters():
        parameter.data += 0.01
    network.save(tmp_path / "model.pt")
    fresh = FORMS[form](matrix.flip(1))
    fresh.load_state_dict(network.state_dict())
    copies = (
        tl.LearnedPPGA.load(tmp_path / "model.pt"),
        pickle.loads(pickle.dumps(network)),
        copy.deepcopy(network),
    )
    for other in (*copies, fresh):
        assert repr(other) == repr(network)
        assert_close(other(b), network(b))


def test_an_edit_of_A_is_followed(form):
    network, b = FORMS[form](A.clone()), measurements(A)
    network.A.matrix.data.copy_(A.flip(0))
    assert_close(network(b), FORMS[form](A.flip(0))(b))


@pytest.mark.slow
def test_transforms_graphs_and_other_devices(form):
    network, b = FORMS[form](A), measurements(A)
    expected, steps = network(b), []
    with network.step.register_forward_hook(lambda *_: steps.append(1)):
        assert_close(torch.vmap(network)(b), expected)
    assert len(steps) == network.layers
    torch.compiler.reset()
    assert_close(torch.compile(network, fullgraph=True, backend="eager")(b), expected)
    exported = torch.export.export(network, (b,), dynamic_shapes=({0: torch.export.Dim("batch")},)).module()
    assert_close(exported(b[:2]), expected[:2])
    assert network.to("meta")(b.to("meta")).shape == expected.shape  # so the host reads no value
