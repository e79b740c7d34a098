"""The values of `Recoverer`'s gradients, against finite differences of `recover` and closed forms."""

import dataclasses

import pytest
import torch
from differenced import (
    ONES,
    ROWS,
    SHAPED_CASES,
    SPARSE_CASES,
    frames_in_double_precision,
    gradients,
    plainly,
    slopes,
)
from reference import normal
from stand_ins import set_thresholds
from torch.testing import assert_close

import torchl1l2 as tl

pytestmark = pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
CASES = SPARSE_CASES | SHAPED_CASES


@pytest.fixture(autouse=True)
def _short_cooling(monkeypatch):
    set_thresholds(monkeypatch, of_shapes=True, steps=4, small=1, longest=1.0, slowest_pace=0.5)


def some(*names):
    return pytest.mark.parametrize("case", [CASES[name] for name in names], ids=names)


@some(*CASES)
def test_the_answer_is_that_of_recover_and_its_slopes_are_the_differences(case):
    with frames_in_double_precision():
        recovery, grads = gradients(case)
        plain = plainly(case, case.weights, case.b)
        found, expected = slopes(case, grads, directions=1)
    assert (recovery.method == case.method).all()
    assert_close(vars(recovery), dataclasses.asdict(plain), rtol=0, atol=0)
    assert not recovery.noise.requires_grad
    assert_close(found, expected, rtol=case.tol, atol=1e-4)


@some("fit", "mean", "mean, tall", "intercept", "image, mask")
def test_either_input_may_be_a_constant(case):
    def gradient(which):
        inputs = [case.weights.clone(), case.b.clone()]
        for place in which:
            inputs[place].requires_grad_()
        tl.Recoverer(case.build(inputs[0]), effort=0, **case.options)(inputs[1]).x.square().sum().backward()
        return [inputs[place].grad for place in which]

    assert_close(gradient([0]) + gradient([1]), gradient([0, 1]))


def test_an_exact_fit_has_the_pseudo_inverse_of_its_columns():
    A, b, x = tl.problems.gaussian(20, 40, 3)
    expected = torch.zeros(40, 20).double()
    expected[x != 0] = A[:, x != 0].pinverse()
    assert_close(torch.autograd.functional.jacobian(lambda b: tl.Recoverer(A)(b).x, b), expected)


STEPS = torch.eye(4).double()[torch.arange(64) // 16]
BLOCKS = torch.eye(4).double()[2 * (torch.arange(8)[:, None] > 2) + (torch.arange(8) > 4)].flatten(0, 1)


@pytest.mark.parametrize(
    ("regions", "options"),
    [(BLOCKS, {"shape": (8, 8)}), (STEPS, {"transform": torch.eye(64).double().diff(dim=0)})],
    ids=["image", "given transform"],
)
def test_an_exact_signal_has_the_gradient_of_least_squares_on_its_regions(regions, options):
    A = ROWS[:32, :64].clone().requires_grad_()
    b = (A.detach() @ regions @ torch.tensor([0.0, 2.0, -1.0, 1.0]).double()).requires_grad_()
    recovery, fit = tl.Recoverer(A, **options)(b), regions @ (A @ regions).pinverse() @ b
    assert recovery.exact
    found, expected = (torch.autograd.grad(x @ normal(64), (A, b)) for x in (recovery.x, fit))
    assert_close(found, expected)


@some("fit, complex", "lasso", "mean", "mean, nonnegative", "mean, orthonormal rows")
def test_single_precision_agrees_with_double(case):
    def gradient(precision):
        recoverer = tl.Recoverer(torch.nn.Parameter(case.weights.clone()), effort=0, **case.options)
        recoverer.to(precision)(case.b.to(recoverer.A.dtype)).x.abs().square().sum().backward()
        return recoverer.A.matrix.grad

    single, double = gradient(torch.float32), gradient(torch.float64)
    assert (single - double).norm() < 1e-3 * double.norm()


@some(
    "fit",
    "mean, known noise",
    "mean, nonnegative",
    "mean, joint",
    "basis",
    "image, bounds",
    "image, gradient",
)
def test_degenerate_inputs_have_finite_gradients(case):
    weights = case.weights.clone()
    if weights.shape != ONES.shape:  # a zero column, a repeated column and a repeated row
        weights[:, 3], weights[:, 5], weights[1] = 0, weights[:, 6], weights[2]
    b = torch.stack(
        [torch.zeros_like(case.b), torch.ones_like(case.b), case.weights.new_tensor(1e-30) * case.b]
    )
    _, (for_A, for_b) = gradients(case._replace(weights=weights, b=b))
    assert for_A.isfinite().all()
    assert for_b.isfinite().all()
    assert not for_b[0].any()


def test_problems_of_different_kinds_get_their_own_gradients_in_any_chunks(monkeypatch):
    A = CASES["fit"].weights.clone().requires_grad_()
    b = torch.cat([CASES["fit"].b, CASES["mean"].b, 0 * CASES["fit"].b])[[0, 2, 4, 1, 3]].requires_grad_()
    recoverer, factors = tl.Recoverer(A, effort=0), normal(5, 60)
    expected = torch.autograd.grad(
        sum(recoverer(row).x @ own for row, own in zip(b, factors, strict=True)), (A, b)
    )
    for entries in (120, 2**16):
        monkeypatch.setattr("torchl1l2.autodiff.replay._CHUNK_ENTRIES", entries)
        assert_close(torch.autograd.grad((recoverer(b).x * factors).sum(), (A, b)), expected)


def test_a_sensing_matrix_is_learned():
    """The signals live on a third of the entries, which the rows have to find out."""

    def error(recoverer, seed):
        x = normal(16, 24, seed=seed) * (torch.arange(24) % 3 == 0)
        b = recoverer.A(x)
        return (recoverer(b + 0.05 * b.std() * normal(16, 10, seed=seed + 1)).x - x).square().mean()

    recoverer = tl.Recoverer(torch.nn.Parameter(normal(10, 24) / 3), effort=0)
    optimizer, before = torch.optim.Adam(recoverer.parameters(), 0.05), error(recoverer, 1000).item()
    for step in range(12):
        optimizer.zero_grad()
        error(recoverer, 2 * step + 1).backward()
        optimizer.step()
    assert error(recoverer, 1000) < before / 3
