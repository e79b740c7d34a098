"""`Recoverer` among torch's features: what it follows, what it keeps, and what it refuses."""

from functools import partial

import pytest
import torch
from differenced import COMPRESSIBLE, GAINS, NOISY, SHAPED_CASES, SPARSE_CASES, A, limited
from emulated import DEVICE, emulated_device
from stand_ins import never_form_operators, set_thresholds, shorten_message_passing
from torch import nn
from torch.autograd import forward_ad, grad
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.operators import Dense, Diagonal, Functions, Sparse

pytestmark = pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
B = torch.stack([NOISY[0], COMPRESSIBLE[0]])  # one gets a fit, and one the posterior mean
either_way = pytest.mark.parametrize("options", [{}, {"intercept": True}], ids=["plain", "rewritten"])


def leaf(tensor):
    return tensor.clone().requires_grad_()


def loss(A, b=B, **options):
    return tl.Recoverer(A, effort=0, **options)(b).x.square().sum()


def closure(matrix):
    return Functions(lambda x: x @ matrix.T, lambda y: y @ matrix, tuple(matrix.shape))


FORMS = {
    "a closure": lambda gains: closure(gains[:, None] * A),
    "a closure and a tensor of its own": lambda gains: (
        Diagonal(gains.sqrt()) @ closure(gains.sqrt()[:, None] * A)
    ),
    "a tensor twice": lambda gains: Diagonal(root := gains.sqrt()) @ Diagonal(root) @ A,
    "a tensor and its source": lambda gains: Diagonal(gains.square()) @ Diagonal(1 / gains) @ A,
    "a sparse matrix": lambda gains: Diagonal(gains) @ Sparse(A.to_sparse()),
}


@pytest.mark.parametrize("build", FORMS.values(), ids=FORMS)
@either_way
def test_every_form_of_A_gets_the_matrixs_gradient(build, options):
    inputs = leaf(GAINS), leaf(B)
    expected = grad(loss(inputs[0][:, None] * A, inputs[1], **options), inputs)
    assert_close(grad(loss(build(inputs[0]), inputs[1], **options), inputs), expected, rtol=1e-5, atol=1e-6)


def test_a_large_closure_gets_the_gradient_of_a_large_module(monkeypatch):
    never_form_operators(monkeypatch)
    gains = leaf(GAINS)
    found, expected = (
        grad(loss(own, B[1]), gains) for own in (FORMS["a closure"](gains), Diagonal(gains) @ A)
    )
    assert_close(found, expected, rtol=1e-4, atol=1e-5)


@either_way
def test_functional_call(options):
    matrix, recoverer = leaf(A), tl.Recoverer(nn.Parameter(A.flip(0)), effort=0, **options)
    found = torch.func.functional_call(recoverer, {"A.matrix": matrix}, (B,)).x.square().sum()
    assert_close(grad(found, matrix), grad(loss(matrix, **options), matrix))


@either_way
def test_earlier_calls_and_modes_leave_no_trace(options):
    recoverer, b = tl.Recoverer(nn.Parameter(A.float()), effort=0, **options), leaf(B.float())
    inputs = recoverer.A.matrix, b
    expected = grad(loss(*inputs, **options), inputs)
    with torch.inference_mode():
        recoverer(b)
    for mode in (partial(torch.autocast, "cpu"), partial(torch.autograd.set_detect_anomaly, True)):
        with mode():
            assert_close(grad(recoverer(b).x.square().sum(), inputs), expected, rtol=0.05, atol=0.05)
    assert_close(grad(recoverer(b).x.square().sum(), inputs), expected)


@pytest.mark.parametrize("view", [torch.Tensor.detach, torch.Tensor.data.__get__], ids=["in place", ".data"])
@pytest.mark.parametrize("build", [Dense, closure])
@either_way
def test_a_changed_A_is_detected(view, build, options):
    matrix = leaf(A)
    found = loss(build(matrix), **options)
    view(matrix)[3] *= 2
    with pytest.raises(RuntimeError, match="modified"):
        found.backward()


def test_other_changes_are_harmless():
    b, noise = leaf(B), torch.full((2,), 0.02).double()
    expected = grad(loss(A, b, noise=noise), b)
    recoverer = tl.Recoverer(A, effort=0)
    recovery = recoverer(b, noise)
    found = recovery.x.square().sum()
    for tensor in (b.data, noise, recovery.method, recovery.exact):
        tensor.fill_(1)
    recoverer.A.matrix = A.flip(0)
    recoverer(COMPRESSIBLE)
    assert_close(grad(found, b, retain_graph=True), expected)
    assert_close(grad(found, b), expected)


def test_effort_adds_nothing_to_what_autograd_holds():
    def saved(effort):
        sizes, b = [], leaf(COMPRESSIBLE)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            x = tl.Recoverer(A, effort=effort)(b).x
            held = sum(sizes)
            x.sum().backward()
        return held, sum(sizes)

    assert saved(0) == saved(5)
    assert saved(0)[0] == A.numel() + COMPRESSIBLE.numel()


@pytest.mark.parametrize("build", [Dense, closure])
@either_way
def test_second_derivatives_are_refused(build, options):
    inputs = leaf(A), leaf(NOISY)
    x = tl.Recoverer(build(inputs[0]), **options)(inputs[1]).x
    for first in grad(x.sum(), inputs, create_graph=True):
        for source in inputs:
            with pytest.raises(RuntimeError, match="no second derivatives"):
                grad(first.square().sum(), source, retain_graph=True)


def test_forward_mode_and_vmap_are_refused():
    recoverer, b = tl.Recoverer(A), leaf(NOISY[0])
    with forward_ad.dual_level(), pytest.raises(ValueError, match="forward-mode"):
        recoverer(forward_ad.make_dual(b, b))
    with pytest.raises(RuntimeError, match="one at a time"):
        grad(recoverer(b).x, b, torch.eye(60).double(), is_grads_batched=True)


def test_a_learned_transform_is_refused():
    with pytest.raises(ValueError, match="transform requires grad"):
        loss(A, leaf(B), transform=nn.Parameter(torch.eye(60)))


def test_an_overflow_reaches_the_inputs():
    inputs = leaf(A), leaf(B)
    incoming = torch.ones(2, 60).double()
    incoming[1, 0] = torch.inf
    for_A, for_b = grad(tl.Recoverer(inputs[0], effort=0)(inputs[1]).x, inputs, incoming)
    assert not for_A.isfinite().all()
    assert for_b.isfinite().all(-1).tolist() == [True, False]


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"shape": 60}, {"groups": torch.arange(60) // 2}])
def test_an_empty_batch(options):
    matrix = leaf(A)
    assert not grad(loss(matrix, B[:0], **options), matrix)[0].any()


@pytest.mark.skipif(torch.__version__ < "2.13", reason="the list of complex operations is that of 2.13")
@pytest.mark.parametrize(
    "name",
    [
        "fit, complex",
        "robust",
        "mean, complex",
        "mean, tall",
        "mean, cross-validated",
        "image, blur",
    ],
)
@pytest.mark.slow
def test_on_a_device(name, monkeypatch):
    """As in tests/core/test_device_support.py. A second turn of a loop brings no new operation."""
    shorten_message_passing(monkeypatch, blocks=1)
    set_thresholds(monkeypatch, smoothing_steps=2, longest_path=1, solver_steps=40)
    set_thresholds(monkeypatch, of_shapes=True, steps=2, small=1, longest=1.0, slowest_pace=1.0)
    case = (SPARSE_CASES | SHAPED_CASES)[name]
    singles = [
        tensor.cfloat() if tensor.is_complex() else tensor.float() for tensor in (case.weights, case.b)
    ]

    def gradient(device):
        inputs = [leaf(tensor.to(device)) for tensor in singles]
        recoverer = tl.Recoverer(case.build(inputs[0]), effort=0, engine="torch", **case.options)
        with limited(case):
            found = grad(recoverer(inputs[1]).x.abs().square().sum(), inputs)
        return torch.cat([part.flatten() for part in found]).cpu()

    expected = gradient("cpu")
    with emulated_device() as device:
        found = gradient(DEVICE)
    assert not device.faults, "\n".join(sorted(device.faults))
    assert (found - expected).norm() <= 0.02 * expected.norm()
