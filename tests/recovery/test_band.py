"""Short convolutions and banded matrices, against the same matrices written out and against known signals."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import torch
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.noise import Whitening
from torchl1l2.operators import Convolution, Sparse
from torchl1l2.recovery.rows.mapping import Rows

DECAY = np.pad(0.85 ** np.arange(30), (29, 0))
RICKER = (1 - (np.arange(-15, 16) / 3) ** 2) * np.exp(-((np.arange(-15, 16) / 3) ** 2) / 2)


def diagonals(m, n, seed=0):
    random = np.random.default_rng(seed)
    matrix = scipy.sparse.diags_array(
        list(random.normal(size=(12, max(m, n)))[:, : min(m, n)]), offsets=np.arange(-6, 6), shape=(m, n)
    )
    return Sparse(matrix.multiply(np.arange(n) != 20))  # with a column of zeros


BANDS = {
    "causal": lambda n: Convolution(n, DECAY),
    "full": lambda n: Convolution(n, RICKER, mode="full"),
    "valid": lambda n: Convolution(n, RICKER[3:], mode="valid"),
    "sparse": lambda n: diagonals(n + 7, n),
}


def spike_train(A, noise, seed=0, batch=None):
    n = A.shape[1]
    x = tl.problems.sparse_signals(n, n // 80, batch=batch, seed=seed)
    x = x.sign() * (1 + x.abs()) * (torch.arange(n) > 30) * (torch.arange(n) < n - 30)
    b = A(x)
    return b + noise * torch.randn(b.shape, dtype=b.dtype, generator=torch.Generator().manual_seed(seed)), x


def error(found, x):
    return float((found - x).norm() / x.norm())


def oracle_error(A, b, x):
    columns = A(torch.eye(len(x), dtype=x.dtype)[x != 0]).T
    return error(torch.linalg.lstsq(columns, b[:, None]).solution[:, 0], x[x != 0])


@pytest.mark.parametrize("mapped", ["as given", "intercept", "all"])
@pytest.mark.parametrize("name", BANDS)
def test_a_band_has_the_operators_gram_matrix(name, mapped):
    A = BANDS[name](160)
    whitening = Whitening.white(torch.zeros(A.shape[0], dtype=torch.float64))
    if mapped == "all":
        weights, reflections = torch.arange(A.shape[0]).double() % 7, whitening.reflections.clone()
        reflections[:2] = torch.tensor([0.5, -0.3])
        whitening = whitening._replace(weights=weights, reflections=reflections, terms=torch.tensor([3]))
    if mapped == "intercept":
        whitening = whitening._replace(terms=torch.tensor([1]))
    A = A if mapped == "as given" else Rows.of(whitening, None).compose(A)
    band, matrix = A._band(), A.to_dense(dtype=torch.float64).numpy()
    written = np.zeros((band.rows, 160))
    for j, values in enumerate(np.broadcast_to(band.values, (160, band.width))):
        rows = band.first[j] + np.arange(band.width)
        is_inside = (rows >= 0) & (rows < band.rows)
        written[rows[is_inside], j] = values[is_inside]
    assert_close(written.T @ written - band.taken.T @ band.taken, matrix.T @ matrix)


def test_what_wraps_around_or_is_scattered_has_no_band():
    scattered = scipy.sparse.random_array((160, 160), density=0.05, rng=0)
    for A in (
        Convolution(160, RICKER, mode="circular"),
        Convolution((16, 10), np.ones((3, 3))),
        Sparse(scattered),
    ):
        assert A._band() is None


@pytest.mark.parametrize(
    "options",
    [
        {"damping": 0.0},
        {"damping": 0.0, "eps": 0.3},
        {"damping": 0.0, "nonnegative": True, "weights": 1 + np.arange(240) % 3},
        {},
        {"damping": 0.5},
        {"eps": 0.3},
        {"radius": 1.0},
    ],
    ids=lambda options: ", ".join(options),
)
@pytest.mark.parametrize("name", BANDS)
def test_solve_does_as_well_as_on_the_matrix(name, options, monkeypatch):
    monkeypatch.setattr("torchl1l2.core.sensing.SMALL_OPERATOR", 0)
    A = BANDS[name](240)
    b, _ = spike_train(A, 0.03, batch=2)
    found = tl.solve(A, b, 0.2, **options)
    reference = tl.solve(A.to_dense(dtype=b.dtype), b, 0.2, **options)
    assert found.converged.all()
    assert_close(
        found.objective, reference.objective, rtol=1e-6 if options.get("damping") == 0 else 0.02, atol=0
    )


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", BANDS)
def test_exact_data_is_recovered_exactly(name, dtype):
    A = BANDS[name](3000).to(dtype)
    _, x = spike_train(A, 0, batch=2)
    x[1] = 0
    found = tl.recover(A, A(x.to(dtype)))
    assert error(found.x, x) < 100 * torch.finfo(dtype).eps ** 0.8
    assert found.exact.all() or dtype == torch.float32


@pytest.mark.parametrize("name", BANDS)
def test_noisy_spikes_come_near_the_oracle(name):
    A = BANDS[name](3000)
    b, x = spike_train(A, 0.01)
    found = tl.recover(A, b)
    assert error(found.x, x) < 1.3 * oracle_error(A, b, x)
    assert_close(float(found.noise), 0.01, rtol=0.1, atol=0)


@pytest.mark.filterwarnings("ignore::torchl1l2.ConvergenceWarning")
def test_spikes_too_dense_to_resolve_get_no_fit_that_cancels():
    A, random = Convolution(3000, bell(3)), np.random.default_rng(0)
    x = torch.tensor(random.choice([-1.0, 0.0, 1.0], 3000, p=[0.06, 0.88, 0.06]))
    assert error(tl.recover(A, random.normal(A(x), 0.02)).x, x) < 1


def bell(width):
    return np.exp(-((np.arange(-4 * width, 4 * width + 1) / width) ** 2) / 2)


@pytest.mark.parametrize("options", [{}, {"max_nonzeros": 60}], ids=str)
def test_close_spikes_under_a_smooth_kernel_are_resolved(options):
    A, x = Convolution(3000, bell(6)), torch.zeros(3000, dtype=torch.float64)
    x[50::150], x[57::150], x[66::150] = 2.0, 1.5, -1.0
    b = np.random.default_rng(0).normal(A(x), 0.003)
    assert error(tl.recover(A, b, **options).x, x) < 0.01


def test_solve_comes_to_rest_under_a_very_smooth_kernel():
    A = Convolution(3000, bell(15))
    b, x = spike_train(A, 0.01)
    assert tl.solve(A, b + A(x.abs() - x), 0.1, max_iter=1000).converged


def test_noise_alone_gives_next_to_nothing():
    b = np.random.default_rng(0).normal(size=20_000)
    found = tl.recover(Convolution(20_000, RICKER), b)
    assert found.residual_norm > 0.97 * np.linalg.norm(b)


def test_a_trace_with_a_baseline_gaps_and_only_positive_spikes():
    A = BANDS["causal"](3000)
    b, x = spike_train(A, 0.05)
    b, x = b + A(x.abs() - x) + 4, x.abs()
    weights = (torch.arange(3000) % 11 > 0) | (x + x.roll(-1) != 0)  # or a spike's time is in doubt
    found = tl.recover(A, b.where(weights, torch.nan), nonnegative=True, intercept=True, row_weights=weights)
    assert error(found.x, x) < 0.15
    assert_close(float(found.intercept), 4.0, rtol=0, atol=0.01)


@pytest.mark.parametrize("fault", ["offset", "drift", "hum"])
def test_noise_that_is_not_white_is_modelled(fault):
    A, time = BANDS["causal"](3000), torch.arange(3000)
    b, x = spike_train(A, 0.01)
    faults = {"offset": 1.0, "drift": time / 3000, "hum": 0.3 * (0.9 * time).sin()}
    found = tl.recover(A, b + faults[fault])
    assert found.noise_model != tl.NoiseModel.WHITE
    assert error(found.x, x) < 3 * oracle_error(A, b, x)


def test_gradients_are_those_of_least_squares():
    A = BANDS["full"](3000)
    b, x = spike_train(A, 0.01)
    found = tl.Recoverer(A)(b.requires_grad_()).x
    inverse = torch.linalg.pinv(A(torch.eye(3000, dtype=x.dtype)[x != 0]).T)
    assert_close(torch.autograd.grad(found @ x, b)[0], x[x != 0] @ inverse, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_an_estimates_gradients_are_its_differences(nonnegative):
    kernel, generator = torch.tensor(DECAY), torch.Generator().manual_seed(0)
    x = torch.randn(2100, dtype=torch.float64, generator=generator).abs() ** 5
    b, push, probe = torch.randn(3, 2100, dtype=torch.float64, generator=generator)
    b = b + Convolution(2100, kernel)(x)

    def result(step):
        A = Convolution(2100, kernel * (1 + step * torch.linspace(0, 1, len(kernel)).double()))
        found = tl.Recoverer(A, nonnegative=nonnegative, noise_model="white")(b + step * push)
        assert found.method == tl.Method.POSTERIOR_MEAN
        return found.x @ probe

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    difference = (result(step.detach() + 1e-7) - result(step.detach() - 1e-7)) / 2e-7
    assert_close(torch.autograd.grad(result(step), step)[0], difference, rtol=1e-3, atol=0)


@pytest.mark.parametrize("mode", ["same", "full", "valid"])
@pytest.mark.parametrize("kernel", [RICKER, RICKER[1:] + 1j * DECAY[-30:], np.arange(300.0)], ids=len)
def test_a_long_recording_is_convolved_as_by_scipy(kernel, mode):
    x = np.random.default_rng(0).normal(size=(2, 5003))
    A = Convolution(5003, kernel, mode=mode)
    y = A(x)
    assert_close(y.numpy(), scipy.signal.convolve(x, kernel[None], mode))
    assert_close(A.adjoint(y).real.flatten() @ torch.tensor(x).flatten(), y.abs().square().sum())


def test_a_dense_signal_under_a_long_band_is_not_taken_for_correlated_noise():
    A, x = Convolution(3000, DECAY), tl.problems.sparse_signals(3000, 3000)
    found = tl.recover(A, A(x) + 0.1 * tl.problems.sparse_signals(3000, 3000, seed=1))
    assert (found.x - x).norm() < 0.7 * x.norm()


@pytest.mark.parametrize("n", [200, 3000])
def test_an_answer_beyond_the_range_of_its_type_is_refused(n):
    b, _ = spike_train(Convolution(n, DECAY), 0.0)
    with pytest.raises(ValueError, match=r"x is too large for torch\.float32"):
        tl.recover(Convolution(n, 1e-15 * DECAY.astype("f4")), 1e30 * b.float())


def test_a_long_band_that_is_too_small_to_square_is_not_called_zero():
    with pytest.raises(ValueError, match="too small to square"):
        tl.recover(Convolution(3000, 1e-25 * DECAY.astype("f4")), torch.ones(3000))
