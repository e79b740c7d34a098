"""The prior, the exchanges and the filters, each against what it should compute."""

import itertools

import numpy as np
import pytest
import scipy.ndimage
import torch
from forms import SIGNALS, A
from reference import normal, total_error
from sklearn.datasets import load_digits
from torch.testing import assert_close

import torchl1l2 as tl
from benchmarks._measures import psnr
from benchmarks._pictures import WORKLOADS, photograph
from benchmarks.baselines.imaging import total_variation
from torchl1l2.nn._exchanges import _fits
from torchl1l2.nn._filters import FilterBank
from torchl1l2.nn._least_squares import damped_least_squares

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


@DTYPES
def test_the_guide_is_the_posterior_mean_of_the_clusters(dtype):
    matrix = normal(5, 12, dtype=dtype)
    signals = normal(300, 12, seed=1, dtype=dtype).cumsum(-1) + 2 * normal(3, 12, seed=2).repeat(100, 1)
    network = tl.LearnedPPGA(matrix, 1).fit_prior(signals)
    clusters, b = network.prior.clusters, signals[:4] @ matrix.T
    means, odds = [], []
    for mean, scales, directions, share in zip(*clusters.state_dict().values(), strict=True):
        covariance = torch.diag(scales.square()) + directions.T @ directions.conj()
        gram, deviation = matrix @ covariance @ matrix.mH, b - matrix @ mean
        solved = torch.linalg.solve(gram, deviation.T).T
        # Student's density, with 4 degrees of freedom.
        cost = (5 + 4) * (4 + torch.linalg.vecdot(deviation, solved).real).log() + gram.slogdet()[1]
        means.append(mean + solved @ (covariance @ matrix.mH).T)
        odds.append(share.log() - cost * (1 if dtype.is_complex else 0.5))
    expected = (torch.stack(odds).softmax(0).unsqueeze(-1) * torch.stack(means)).sum(0)
    assert len(means) == 3
    assert_close(network.prior.guide(network.A, network._current_frame("prior"), b).centre, expected)


@DTYPES
def test_one_cluster_has_the_mean_and_nearly_the_covariance_of_the_signals(dtype):
    signals = normal(90, 6, dtype=dtype) @ normal(6, 6, seed=1, dtype=dtype) + 3
    clusters = tl.LearnedPPGA(normal(3, 6), 1).fit_prior(signals).prior.clusters
    covariance = (
        torch.diag(clusters.scales[0].square()) + clusters.directions[0].T @ clusters.directions[0].conj()
    )
    assert_close(clusters.means[0], signals.mean(0))
    assert_close(covariance.diagonal().real, signals.var(0, correction=0), rtol=1e-2, atol=0)
    assert total_error(covariance, signals.T.cov(correction=0)) < 0.2


@pytest.mark.parametrize("m", [24, 48])
@torch.no_grad()
def test_a_prior_beats_the_best_linear_estimate_of_digits(m):
    digits = torch.tensor(np.random.default_rng(0).permutation(load_digits().data))
    training, x, matrix = digits[:1500], digits[1500:], normal(m, 64, seed=m)
    b, mean, covariance = x @ matrix.T, training.mean(0), training.T.cov()
    linear = (
        mean
        + torch.linalg.solve(matrix @ covariance @ matrix.T, b - matrix @ mean, left=False)
        @ matrix
        @ covariance
    )
    found = tl.LearnedPPGA(matrix, nonnegative=True).fit_prior(training)(b)
    assert total_error(found, x) < 10 ** (-2 / 20) * total_error(linear, x)


@pytest.mark.parametrize(("count", "offset", "snr_db"), [(5, 0, 200), (1000, 100, 10), (1000, 1e4, 30)])
@torch.no_grad()
def test_few_signals_or_much_noise_do_no_worse_than_the_mean(count, offset, snr_db):
    digits, matrix = torch.tensor(load_digits().data) + offset, normal(24, 64)
    training, x = digits[:count], digits[-50:]
    b = x @ matrix.T
    b += b.square().mean().sqrt() * 10 ** (-snr_db / 20) * normal(*b.shape, seed=1)
    found = tl.LearnedPPGA(matrix).fit_prior(training)(b)
    assert total_error(found, x) < 1.1 * total_error(training.mean(0), x)


def test_signals_that_are_all_alike_make_a_usable_prior():
    x = torch.arange(30.0, dtype=A.dtype)
    assert_close(tl.LearnedPPGA(A, 4).fit_prior(x.repeat(200, 1))(A @ x), x, atol=0.1, rtol=0)


@DTYPES
def test_the_fits_of_an_exchange_are_ridge_regressions(dtype):
    columns, target, ridge = normal(9, 5, dtype=dtype), normal(9, seed=1, dtype=dtype), torch.tensor(0.3)
    gram, products = columns.mH @ columns, columns.mH @ target
    subsets = torch.tensor(list(itertools.combinations(range(5), 3)))
    found = _fits(gram.flatten(), products, ridge, subsets, lambda source, index: source[index])
    for subset, values, explained, volume in zip(subsets, *found, strict=True):
        system = gram[subset][:, subset] + ridge * torch.eye(3)
        assert_close(values, torch.linalg.solve(system, products[subset]))
        assert_close(explained, torch.vdot(products[subset], values).real)
        assert_close(volume, system.det().real)


def test_damped_least_squares_reaches_the_ridge_solution_and_stays():
    matrix, b = normal(4, 9) / 3, normal(4, seed=1)
    expected = torch.linalg.solve(matrix.T @ matrix + 0.2 * torch.eye(9, dtype=b.dtype), matrix.T @ b)
    assert_close(damped_least_squares(tl.operators.Dense(matrix), b, 0.2, 12), expected)


@pytest.mark.parametrize("grid", [(37,), (9, 12), (5, 8, 7)], ids=str)
@pytest.mark.parametrize("parts", [1, 3])
def test_the_first_filters_take_all_but_the_local_mean_of_faint_detail(grid, parts):
    """Far below the thresholds the bank is linear: the identity, less the mean of the windows."""
    bank, y = FilterBank(8, len(grid)).double(), 1e-4 * normal(2, parts, *grid)
    triangle = np.convolve(*[np.ones(bank.taps) / bank.taps] * 2)
    smooth = y.numpy()
    for axis in range(2, y.ndim):
        smooth = scipy.ndimage.convolve1d(smooth, triangle, axis, mode="reflect")
    over_phases = torch.stack([bank(layer, y) for layer in range(8)]).mean(0)
    assert_close(over_phases, y - torch.from_numpy(smooth), atol=1e-9, rtol=0)


@torch.no_grad()
def test_untrained_filters_match_total_variation_on_a_photograph():
    x = photograph("ascent", 128)
    operator, b = WORKLOADS["25% of Fourier samples"].measure(x, 3)
    network = tl.LearnedPPGA(operator, shape=(128, 128), real=True)
    assert psnr(network(b), x) > psnr(total_variation(operator, b, (128, 128), 3e-4, 150), x)
    assert_close(network(operator(x + 5)), network(b) + 5, atol=0.03, rtol=0)


@torch.no_grad()
def test_channels_may_come_first_or_last_or_as_joint_signals():
    mask, x = normal(10, 12) > 0, normal(3, 10, 12, seed=1).cumsum(1)
    first, last = (
        tl.operators.Mask((3, 10, 12), mask.expand(3, -1, -1)),
        tl.operators.Mask((10, 12, 3), mask[..., None].expand(-1, -1, 3)),
    )
    found = tl.LearnedPPGA(first, 3, shape=(3, 10, 12))(first(x.flatten())).view(3, 10, 12)
    other = tl.LearnedPPGA(last, 3, shape=(10, 12, 3))(last(x.movedim(0, -1).flatten())).view(10, 12, 3)
    assert_close(other.movedim(-1, 0), found)
    one = tl.operators.Mask((10, 12), mask)
    joint, alone = (tl.LearnedPPGA(one, 3, shape=(10, 12), joint=flag) for flag in (True, False))
    b = one(x.flatten(1))
    assert_close(joint(b[:1].expand(3, -1)), alone(b[:1]).expand(3, -1), atol=1e-5, rtol=0)
    assert not torch.allclose(joint(b), alone(b), atol=1e-3)


def test_filters_move_to_another_size_but_not_to_other_axes(tmp_path):
    path, large = tmp_path / "model.pt", tl.operators.Identity((12, 10))
    tl.LearnedPPGA(A, 2, shape=(5, 6), nonnegative=True).save(path)
    network = tl.LearnedPPGA.load(path, large, shape=(12, 10))
    assert (network.shape, network.nonnegative) == ((12, 10), True)
    for options, message in [
        ({}, "give their shape"),
        ({"shape": 120}, "as many long axes"),
        ({"layers": 3}, "each option"),
    ]:
        with pytest.raises(ValueError, match=message):
            tl.LearnedPPGA.load(path, large, **options)


@pytest.mark.parametrize("kind", [tl.operators.Mask, tl.operators.FFT, tl.operators.Gradient])
@pytest.mark.slow
def test_filters_on_an_operator_export_for_any_batch_size(kind):
    operator = kind((6, 6)) if kind is tl.operators.Gradient else kind((6, 6), normal(6, 6) > 0)
    network, b = tl.LearnedPPGA(operator, 1, shape=(6, 6), real=True), operator(normal(4, 36).float())
    exported = torch.export.export(network, (b,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(exported.module()(b[:3]), network(b[:3]))


def test_learn_A_trains_a_copy():
    matrix = A.clone()
    network = tl.LearnedPPGA.pretrained(matrix, learn_A=True)
    x = tl.problems.sparse_signals(30, 3, batch=4)
    (network(x @ A.T + 0.01) - x).square().sum().backward()
    torch.optim.SGD(network.parameters(), 0.1).step()
    assert not torch.allclose(network.A.matrix, A)
    assert torch.equal(matrix, A)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: tl.LearnedPPGA(tl.operators.DCT(8), learn_A=True), ValueError, "needs a dense matrix"),
        (lambda: tl.LearnedPPGA(A, joint=1), TypeError, "joint must be True or False"),
        (lambda: tl.LearnedPPGA(A, joint=True)(A[:, 0]), ValueError, "channels"),
        (lambda: tl.LearnedPPGA(A, shape=(4, 4)), ValueError, "the 30 entries"),
        (lambda: tl.LearnedPPGA(A, shape=30, plain=True), ValueError, "no filters"),
        (lambda: tl.LearnedPPGA(A, shape=30, without=["ratio"]), ValueError, "shape is given"),
        (lambda: tl.LearnedPPGA(A, shape=30, exchanges=True), ValueError, "needs the default form"),
        (lambda: tl.LearnedPPGA(A, shape=30).fit_prior(SIGNALS), ValueError, "needs the default form"),
        (lambda: tl.LearnedPPGA(A).fit_prior(SIGNALS.T), ValueError, r"shape \(count, 30\)"),
        (lambda: tl.LearnedPPGA(A).fit_prior(0 * SIGNALS), ValueError, "not all be zero"),
        (lambda: tl.LearnedPPGA(A).fit_prior(SIGNALS / 0), ValueError, "signals must be finite"),
        (lambda: tl.LearnedPPGA(A, real=True).fit_prior(1j * SIGNALS), ValueError, "these are complex"),
        (lambda: tl.LearnedPPGA(tl.operators.DCT(8192)).fit_prior(normal(2, 8192)), ValueError, "too large"),
        (lambda: tl.LearnedPPGA.pretrained(A, shape=30), ValueError, "no other has filters"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_prior_does_not_spoil_signals_that_are_truly_sparse():
    A, b, x = tl.problems.gaussian(40, 100, 5, noise=1e-3, batch=50)
    examples = tl.problems.sparse_signals(100, 5, batch=500, seed=9)
    plain, fitted = tl.LearnedPPGA.pretrained(A), tl.LearnedPPGA.pretrained(A).fit_prior(examples)
    assert (fitted(b) - x).norm() < 1.5 * (plain(b) - x).norm()
