"""Every prior meets every kind of noise, and every option on the rows, with no code written for the pair."""

import pytest
import torch
from reference import normal, total_error
from stand_ins import never_form_operators
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2 import NoiseModel

M, N = 100, 128
A, ROWS, T = normal(M, N, seed=1) / M**0.5, torch.arange(M).double(), tl.operators.DCT(N)
LABELS = torch.arange(N) // 2
SPARSE = (1 + normal(2, N, seed=2).abs()) * torch.isin(LABELS, torch.tensor([3, 20, 41]))
SMOOTH = (torch.arange(N) / 12 + normal(2, 1)).sin() / 2
OPERATOR = tl.operators.Functions(lambda x: x @ A.T, lambda y: y @ A, A.shape)

# Each has its signals and its options.
PRIORS = {
    "spikes": (SPARSE, {}),
    "spikes under an operator": (SPARSE, {"A": OPERATOR}),
    "nonnegative": (SPARSE, {"nonnegative": True}),
    "terms": (SPARSE, {"max_nonzeros": 6}),
    "groups": (SPARSE, {"groups": LABELS}),
    "joint": (SPARSE, {"joint": True}),
    "bounds and a total": (SPARSE, {"bounds": (0, SPARSE.max()), "total": SPARSE.sum(-1)}),
    "bounded groups": (
        SPARSE,
        {"bounds": (0, SPARSE.max()), "groups": LABELS, "joint": True, "max_nonzeros": 3},
    ),
    "basis": (T.adjoint(SPARSE), {"transform": T}),
    "shape": (SMOOTH, {"shape": N}),
}
# Each has its flag, and what it adds to a little white noise.
NOISES = {
    "offset": (NoiseModel.BASELINE, lambda clean: 3.0),
    "drift": (NoiseModel.BASELINE, lambda clean: 2 * (ROWS / M) ** 2 - 1),
    "outliers": (NoiseModel.OUTLIERS, lambda clean: 20.0 * (ROWS % 40 == 7)),
    "hum": (NoiseModel.CORRELATED, lambda clean: 0.3 * (0.9 * ROWS).sin()),
}
priors = pytest.mark.parametrize(("x", "options"), PRIORS.values(), ids=PRIORS)


@pytest.fixture(autouse=True)
def _operators_stay(monkeypatch, request):
    if "operator" in request.node.name:
        never_form_operators(monkeypatch)


def measured(x):
    return x @ A.T + 0.003 * normal(2, M, seed=3)


def recovered(b, options, **more):
    return tl.recover(**{"A": A, "b": b, "effort": 0, **options, **more})


@priors
def test_a_prior_answers_white_noise_in_any_units(x, options):
    b = measured(x)
    found = recovered(b, options)
    assert total_error(found.x, x) < 0.01
    assert (found.noise_model == NoiseModel.WHITE).all()
    assert_close(found.residual_norm, (found.x @ A.T - b).norm(dim=-1))
    assert_close(found.noise, torch.full_like(found.noise, 0.003), rtol=0.5, atol=0)
    scaled = options | {"A": 1e-6 * options.get("A", A)}
    assert total_error(recovered(1e-6 * b, scaled).x, found.x) < 1e-3


@priors
@pytest.mark.parametrize(("kind", "added"), NOISES.values(), ids=NOISES)
def test_each_kind_of_noise_is_found_under_each_prior(x, options, kind, added):
    found = recovered(measured(x) + added(x @ A.T), options)
    assert (found.noise_model & kind).all()
    assert total_error(found.x, x) < 3 * total_error(recovered(measured(x), options).x, x)


@priors
def test_noise_that_grows_can_be_imposed_under_each_prior(x, options):
    b = x @ A.T * (1 + 0.05 * normal(2, M, seed=4)) + 1e-4 * normal(2, M, seed=3)
    found = recovered(b, options, noise_model="proportional")
    assert (found.noise_model == NoiseModel.PROPORTIONAL).any()
    assert total_error(found.x, x) < 0.9 * total_error(recovered(b, options, noise_model="white").x, x)


@priors
def test_all_options_on_the_rows_combine_with_each_prior(x, options):
    clean = x @ A.T + 1
    level = float(clean.quantile(0.9))
    b = (measured(x) + 1).clamp(max=level) - 5.0 * (ROWS == 50)
    known = {"intercept": True, "robust": True, "row_weights": ROWS >= 5, "clipped": (None, level)}
    found = recovered(b.masked_fill(ROWS < 5, torch.nan), options, **known)
    assert total_error(found.x, x) < 3 * total_error(recovered(measured(x), options).x, x)
    assert found.outliers[:, 50].all()
    assert_close(found.intercept, torch.ones(2).double(), atol=0.01, rtol=0)


@priors
def test_an_empty_batch(x, options):
    options = {name: value for name, value in options.items() if name != "total"}
    assert recovered(torch.zeros(0, 2, M).double(), options, clipped=(0, 1)).x.shape == (0, 2, N)
