"""`joint` and `groups` in `recover`, against the known signal, its support's fit, and brute force."""

import math
from itertools import combinations

import numpy as np
import pytest
import pywt.data
import torch
from posed import lstsq
from reference import normal, total_error
from scipy.optimize import nnls
from stand_ins import never_form_operators

import torchl1l2 as tl
from torchl1l2 import operators


def signals(labels, active, sets, channels, dtype=torch.float64):
    """`(sets, channels, n)`, with `active` of the groups in use."""
    labels = labels.unique(return_inverse=True)[1]
    used = normal(sets, 1, int(labels.max()) + 1, seed=1).argsort(-1) < active
    return normal(sets, channels, len(labels), seed=2, dtype=dtype) * used[..., labels]


def oracle(A, b, x):
    best = torch.zeros_like(x)
    for found, data, truth in zip(best, b, x, strict=True):
        found[:, truth[0] != 0] = lstsq(A[:, truth[0] != 0], data.T).T
    return best


def whole_groups(x, labels):
    """Whether each group is zero in all its entries and channels, or in none."""
    return all(((x[..., labels == label] != 0).flatten(1).diff() == 0).all() for label in labels.unique())


UNEVEN = (7 * torch.arange(120) ** 2 // 2100 - 20)[normal(120).argsort()]
KINDS = {
    "channels": (24, torch.arange(100), 12, 8),
    "groups": (90, torch.arange(230) // 5, 10, 1),
    "both, uneven": (48, UNEVEN, 6, 3),
}
kinds = pytest.mark.parametrize(("m", "labels", "active", "channels"), KINDS.values(), ids=KINDS)


@kinds
@pytest.mark.parametrize("noise", [None, 0.01])
def test_it_comes_near_the_true_support_where_single_entries_fail(m, labels, active, channels, noise):
    A, x = tl.problems.gaussian_matrix(m, len(labels)), signals(labels, active, 8, channels)
    b = x @ A.T + 0.01 * normal(8, channels, m, seed=3)
    found = tl.recover(A, b, joint=True, groups=labels, noise=noise)
    assert (found.x - x).norm() < 1.25 * (oracle(A, b, x) - x).norm()
    assert whole_groups(found.x, labels)
    assert found.noise.mean() == pytest.approx(0.01, rel=0.2)
    assert torch.allclose(found.residual_norm, (found.x @ A.T - b).norm(dim=-1))
    assert not found.exact.any()
    assert torch.allclose(tl.recover(A, b[5], joint=True, groups=labels, noise=noise).x, found.x[5])


@kinds
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_exact_data(m, labels, active, channels, dtype):
    A, x = normal(m, len(labels), seed=4, dtype=dtype), signals(labels, active, 2, channels, dtype)
    found = tl.recover(A, x @ A.T, joint=True, groups=labels.numpy())
    assert total_error(found.x, x) < 300 * torch.finfo(dtype).eps
    assert torch.equal(found.x != 0, x != 0)
    assert found.exact.all()
    assert (found.noise == 0).all()


def test_a_duplicate_column_is_not_exact():
    A, x = tl.problems.gaussian_matrix(24, 60), signals(torch.arange(60), 5, 1, 4)[0]
    A[:, int((x[0] == 0).nonzero()[0])] = A[:, int(x[0].nonzero()[0])]
    found = tl.recover(A, x @ A.T, joint=True)
    assert found.residual_norm.max() < 1e-10
    assert not found.exact.any()


def test_the_units_of_a_channel_do_not_matter():
    A, x = tl.problems.gaussian_matrix(24, 100), signals(torch.arange(100), 10, 1, 6)[0]
    b, units = x @ A.T + 0.01 * normal(6, 24, seed=3), torch.tensor([[1e-20], [1], [0], [1e3], [1e20], [1]])
    found, plain = tl.recover(A, b * units, joint=True), tl.recover(A, b * (units > 0), joint=True)
    assert torch.allclose(found.x, plain.x * units, atol=0)
    assert total_error(plain.x, x * (units > 0)) < 0.03


@pytest.mark.parametrize("is_complex", [False, True])
def test_nonnegative_groups_are_fitted_as_by_nnls(is_complex):
    labels = torch.arange(200) // 5
    A = normal(30, 200, seed=4, dtype=torch.complex128) if is_complex else normal(60, 200, seed=4)
    x = (signals(labels, 5, 1, 2)[0] + 0.5).relu() * (signals(labels, 5, 1, 2)[0] != 0)
    b = x.to(A.dtype) @ A.T + 0.05 * normal(2, len(A), seed=3, dtype=A.dtype)
    found = tl.recover(A, b, groups=labels, joint=True, nonnegative=True, max_nonzeros=5)
    used = torch.isin(labels, labels[x.any(0)])
    A, b = (torch.cat([A.real, A.imag]), torch.cat([b.real, b.imag], 1)) if is_complex else (A, b)
    assert np.allclose(found.x[:, used], [nnls(A[:, used], data)[0] for data in b])
    assert (found.x[:, ~used] == 0).all()


def test_dependent_columns_in_a_group_get_the_shortest_values():
    levels = normal(8, 200, 3).argmax(-1)
    A, labels = torch.eye(3).double()[levels].transpose(0, 1).flatten(1), torch.arange(24) // 3
    x = torch.zeros(24).double()
    x[6:9] = torch.tensor([1.0, -3.0, 2.0])
    found = tl.recover(A, A @ x + 5 + 0.01 * normal(200, seed=3), groups=labels, intercept=True)
    assert total_error(found.x, x) < 0.03
    assert found.intercept == pytest.approx(5, abs=0.1)


@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
def test_a_signal_that_is_not_sparse_gets_the_posterior_mean():
    A = tl.problems.gaussian_matrix(40, 120)
    x = normal(6, 4, 120) / (1 + normal(6, 1, 120, seed=1).argsort(-1))
    found = tl.recover(A, x @ A.T, joint=True, noise=0)
    assert (found.method == tl.Method.POSTERIOR_MEAN).all()
    assert found.residual_norm.max() < 1e-9
    assert total_error(found.x, x) < 0.8 * total_error(tl.recover(A, x @ A.T, noise=0, effort=0).x, x)


@pytest.mark.parametrize("snapshots", [8, 40])
def test_close_coherent_sources_are_resolved(snapshots):
    angles = torch.arange(-90.0, 91).double().deg2rad()
    A = torch.exp(1j * math.pi * torch.arange(10)[:, None] * angles.sin())
    source = normal(6, snapshots, 1, dtype=torch.complex128)
    b = source * (A[:, 95] + 1j * A[:, 101]) + 0.1 * normal(6, snapshots, 10, seed=1, dtype=torch.complex128)
    strongest = tl.recover(A, b, joint=True).x.abs().sum(1).topk(2).indices.sort().values
    assert (strongest - torch.tensor([95, 101])).abs().max() <= 2


def test_groups_of_coherent_columns_do_as_well_as_single_entries():
    labels, A = torch.arange(512) // 2, tl.problems.dct_matrix(48, 512, oversampling=8)
    x = signals(labels, 5, 3, 1)[:, 0]
    assert total_error(tl.recover(A, x @ A.T, groups=labels).x, x) < 1e-8


@pytest.mark.parametrize("own_rows", [False, True])
def test_a_large_operator(own_rows, monkeypatch):
    never_form_operators(monkeypatch)
    A, labels = operators.DCT(1024, normal(1024) > 0.6), torch.arange(1024) // 4
    x = signals(labels, 30, 1, 3)[0]
    weights = normal(3, A.shape[0], seed=5) > -1.2 if own_rows else None
    found = tl.recover(A, A(x), joint=True, groups=labels, row_weights=weights)
    assert total_error(found.x, x) < 1e-9
    noisy = tl.recover(A, A(x) + 0.01 * normal(3, A.shape[0], seed=3), joint=True, groups=labels)
    assert total_error(noisy.x, x) < 0.035  # least squares on the true support has 0.026


def test_a_large_operator_with_coherent_columns(monkeypatch):
    never_form_operators(monkeypatch)
    A = operators.Convolution(600, torch.exp(-(torch.arange(-8.0, 9).double() ** 2) / 8))
    x = signals(torch.arange(600), 12, 1, 3)[0]
    found = tl.recover(A, A(x) + 0.002 * normal(3, 600, seed=3), joint=True)
    assert total_error(found.x, x) < 0.01


@pytest.mark.slow
def test_a_photograph_gets_no_sparse_fit(monkeypatch):
    never_form_operators(monkeypatch)
    picture = torch.tensor(pywt.data.camera()[::8, ::8] / 255).flatten()
    x, A = torch.stack([picture, picture**2]), operators.Mask(4096, normal(4096) > 0)
    T = operators.Wavelet((64, 64), "db4").H
    found, alone = (tl.recover(A, A(x), transform=T, joint=joint).x for joint in (True, False))
    assert total_error(found, x) < 1.01 * total_error(alone, x)


@pytest.mark.parametrize("seed", range(3))
def test_a_source_at_broadside_is_no_offset(seed):
    angles = torch.arange(-89.0, 90).double().deg2rad()
    A = (1j * torch.pi * torch.arange(16)[:, None] * angles.sin()).exp()
    b = normal(30, 2, seed=seed, dtype=A.dtype) @ A[:, [74, 89]].T + 0.03 * normal(
        30, 16, seed=9, dtype=A.dtype
    )
    found = tl.recover(A, b, joint=True)
    assert found.x.any(0).nonzero()[:, 0].tolist() == [74, 89]


def test_each_channel_has_its_own_matrix_rows_offset_and_outliers():
    A, x = normal(5, 50, 100, seed=4) / 7, signals(torch.arange(100), 10, 2, 5)
    present, wild = normal(2, 5, 50, seed=5) > -1, normal(2, 5, 50, seed=6) > 1.8
    b = torch.einsum("cmn,scn->scm", A, x) + normal(2, 5, 1) + 0.01 * normal(2, 5, 50, seed=3) + 5 * wild
    found = tl.recover(A, b, joint=True, row_weights=present, intercept=True, robust=True)
    assert total_error(found.x, x) < 0.03
    assert found.outliers[wild & present].all()
    assert torch.allclose(found.intercept, normal(2, 5), atol=0.02)


@pytest.mark.parametrize("kept", [1, 5, 8])
def test_a_short_channel_leaves_the_others_unharmed(kept):
    A, x = tl.problems.gaussian_matrix(24, 100), signals(torch.arange(100), 8, 1, 8)[0]
    weights = torch.ones(8, 24)
    weights[0, kept:] = 0
    with pytest.warns(tl.ConvergenceWarning, match="1 had too few measurements"):
        found = tl.recover(A, x @ A.T + 0.01 * normal(8, 24, seed=3), joint=True, row_weights=weights)
    assert total_error(found.x[1:], x[1:]) < 0.02
    assert found.converged.tolist() == [False] + [True] * 7


def test_a_sensor_that_is_bad_in_every_channel():
    A, x = tl.problems.gaussian_matrix(24, 100), signals(torch.arange(100), 8, 4, 8)
    b = x @ A.T + 0.01 * normal(4, 8, 24, seed=3)
    b[..., 3] += 3 * normal(4, 8, seed=4)
    assert total_error(tl.recover(A, b, joint=True, robust=True).x, x) < 0.02


@pytest.mark.parametrize(("channels", "correlation"), [(3, 1.0), (8, 0.9), (50, 0.5)])
def test_noise_that_the_channels_have_in_common(channels, correlation):
    A, x = tl.problems.gaussian_matrix(60, 120), signals(torch.arange(120), 6, 4, channels)
    noise = correlation**0.5 * normal(4, 1, 60, seed=3) + (1 - correlation) ** 0.5 * normal(4, channels, 60)
    b = x @ A.T + 0.01 * noise
    assert (tl.recover(A, b, joint=True).x - x).norm() < 1.3 * (oracle(A, b, x) - x).norm()


@pytest.mark.parametrize("is_given", [False, True])
def test_channels_of_a_large_operator_keep_their_own_noise_with_their_own_rows(is_given, monkeypatch):
    never_form_operators(monkeypatch)
    A, x = operators.DCT(1024, normal(1024) > 0.3), signals(torch.arange(1024), 15, 1, 2)[0]
    noise, present = torch.tensor([0.001, 0.1]).double(), normal(2, A.shape[0], seed=5) > -1.5
    b = A(x) + noise[:, None] * normal(*present.shape, seed=3)
    found = tl.recover(A, b, joint=True, row_weights=present, noise=noise if is_given else None)
    assert torch.allclose(found.noise, noise, rtol=0.15)
    assert ((found.x - x).norm(dim=-1) < 12 * noise).all()  # the true support gives about 7


def test_outliers_beside_groups():
    labels, A = torch.arange(230) // 5 * 3, tl.problems.gaussian_matrix(100, 230)
    x, wild = signals(labels, 7, 4, 1)[:, 0], normal(4, 100, seed=6) > 1.6
    found = tl.Recoverer(A, groups=labels.tolist(), robust=True)(x @ A.T + 2 * wild)
    assert total_error(found.x, x) < 1e-9
    assert torch.equal(found.outliers, wild)


def test_coefficients_of_a_basis_share_a_support():
    A, T, coefficients = normal(24, 64), operators.DCT(64), signals(torch.arange(64), 12, 1, 8)[0]
    x = T.adjoint(coefficients)
    assert total_error(tl.recover(A, x @ A.T, transform=T, joint=True).x, x) < 1e-9


@pytest.mark.parametrize("m", [12, 60])
def test_the_best_few_groups_come_near_brute_force(m):
    labels, A, b = (
        torch.arange(16) // 2,
        normal(m, 16, seed=4),
        normal(10, 3, m) * torch.tensor([[1], [5], [0.1]]),
    )
    found = tl.recover(A, b, joint=True, groups=labels, max_nonzeros=3)
    masks = [torch.isin(labels, torch.tensor(some)) for some in combinations(range(8), 3)]
    supports = [A[:, mask] for mask in masks]
    least = [min((columns @ lstsq(columns, data.T) - data.T).norm() for columns in supports) for data in b]
    assert (found.x.any(1).sum(-1) == 6).all()
    assert found.residual_norm.norm(dim=-1).sum() < 1.05 * sum(least)
    for x, data, residual in zip(found.x, b, found.residual_norm.norm(dim=-1), strict=True):
        used = x.any(0)  # no exchange of one group does better
        near = [A[:, mask] for mask in masks if (mask & used).sum() >= 4]
        assert residual < min((C @ lstsq(C, data.T) - data.T).norm() for C in near) + 1e-9


@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_generous_limit_is_not_filled_with_what_rounding_or_known_noise_explains(noise):
    A, x = tl.problems.gaussian_matrix(30, 80), signals(torch.arange(80), 4, 1, 5)[0]
    b = x @ A.T + (noise or 0) * normal(5, 30, seed=3)
    assert torch.equal(tl.recover(A, b, joint=True, max_nonzeros=9, noise=noise).x != 0, x != 0)


def test_pure_noise_seldom_gets_a_group():
    A, b = tl.problems.gaussian_matrix(30, 90), normal(100, 4, 30)
    found = tl.recover(A, b, joint=True, groups=torch.arange(90) // 3, max_nonzeros=5, noise=1.0)
    assert found.x.flatten(1).any(-1).sum() <= 16


def test_single_entries_are_the_ordinary_call():
    A, b, _ = tl.problems.gaussian(30, 80, 4, noise=0.01, batch=3)
    found = tl.recover(A, b.unsqueeze(1), joint=True, groups=torch.arange(80).flip(0))
    assert torch.equal(found.x[:, 0], tl.recover(A, b).x)


def test_an_offset_that_groups_can_imitate_is_mended_and_a_wrong_noise_level_is_warned_of():
    A, x = tl.problems.gaussian_matrix(80, 160), signals(torch.arange(160), 6, 1, 3)[0]
    b = x @ A.T + 0.01 * normal(3, 80, seed=3)
    for offset in (0.05, 0.2, 5):
        assert total_error(tl.recover(A, b + offset, joint=True).x, x) < 0.02
    with pytest.warns(tl.ConvergenceWarning, match="lower noise"):
        tl.recover(A, b, joint=True, noise=0.05)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"groups": torch.arange(19)}, ValueError, r"one label for each entry of x, shape \(20,\)"),
        ({"groups": torch.ones(20)}, TypeError, "integer labels"),
        ({"groups": [[0, 1], [2]]}, TypeError, "groups must be"),
        ({"joint": True}, ValueError, r"\(..., channels, m\)"),
        ({"joint": True, "intercept": True}, ValueError, r"\(..., channels, m\)"),
        ({"max_nonzeros": 0}, ValueError, "max_nonzeros must be at least 1"),
        (
            {"max_nonzeros": 3, "transform": operators.DCT(20), "nonnegative": True},
            ValueError,
            "fill in its coefficients",
        ),
        ({"max_nonzeros": 2.0}, TypeError, "max_nonzeros must be an integer"),
        ({"groups": torch.arange(20), "shape": 20}, ValueError, "groups cannot be combined with shape"),
        ({"max_nonzeros": 3, "transform": operators.Gradient(20)}, ValueError, "orthonormal basis"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        tl.recover(normal(10, 20), normal(10), **options)
