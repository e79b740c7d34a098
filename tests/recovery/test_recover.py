import itertools

import pytest
import pywt
import scipy.sparse
import torch
from reference import complex_problem, normal, oracle_error, relative_error
from sklearn.linear_model import LassoCV, orthogonal_mp

import torchl1l2 as tl
from benchmarks._measures import psnr
from benchmarks._signals import PATCH_NOISE, patches
from torchl1l2.cli._demo import ecg_problem

engines = pytest.mark.parametrize("engine", ["numba", "torch"])
A, b, x = tl.problems.gaussian(40, 120, 6, batch=3)


def stacked(make, count):
    return [torch.stack(field) for field in zip(*(make(seed=seed) for seed in range(count)), strict=True)]


def assert_exact(recovery, x, tolerance=1e-9):
    assert recovery.exact.all()
    assert recovery.converged.all()
    assert not recovery.noise.any()
    assert (relative_error(recovery.x, x) < tolerance).all()
    assert torch.equal(recovery.x != 0, x != 0)


AWKWARD = {
    "plain": (A, x),
    "columns of very different norms": (A * 10 ** (3 * normal(120)), x / 10 ** (3 * normal(120))),
    "zero columns": (torch.cat([A, 0 * A], 1), torch.cat([x, 0 * x], 1)),
    "repeated rows": (A.repeat(3, 1), x),
    "0/1 mask": ((A > 0).double(), x),
    "large common mean": (A + 10, x),
    "square": (A[:, :40], tl.problems.sparse_signals(40, 15)),
    "tall, dense signal": (A[:, :25], normal(25)),
    "large enough for blocks": (tl.problems.gaussian_matrix(200, 600), tl.problems.sparse_signals(600, 40)),
}


@engines
@pytest.mark.parametrize("problem", AWKWARD.values(), ids=AWKWARD)
def test_exact_data(problem, engine):
    A, x = problem
    assert_exact(tl.recover(A, x @ A.T, engine=engine), x)


@engines
@pytest.mark.parametrize(("of_A", "of_b"), [(torch.float32, torch.float32), (torch.float64, torch.float32)])
def test_exact_data_in_32_bits(of_A, of_b, engine):
    recovery = tl.recover(A.to(of_A), b.to(of_b), noise=0, engine=engine)
    assert recovery.x.dtype == of_A
    assert_exact(recovery, x, 1e-5)


@engines
def test_the_search_finds_what_the_first_fit_misses(engine):
    A, b, x = stacked(lambda seed: tl.problems.dct(32, 256, 9, oversampling=3, decades=1, seed=seed), 12)
    without, found = (tl.recover(A, b, effort=effort, engine=engine) for effort in (0, 12))
    assert found.exact.sum() >= without.exact.sum() + 4
    assert (relative_error(found.x, x)[found.exact] < 1e-8).all()


@engines
def test_equal_amplitudes_which_defeat_greedy_fits(engine):
    A, x = tl.problems.gaussian_matrix(200, 600), tl.problems.sparse_signals(600, 58, decades=0)
    greedy = orthogonal_mp(A.numpy(), (A @ x).numpy(), n_nonzero_coefs=100)
    assert relative_error(torch.from_numpy(greedy), x) > 0.5
    assert_exact(tl.recover(A, A @ x, engine=engine), x)


@engines
def test_nonnegativity_extends_the_reach(engine):
    A, x = tl.problems.gaussian_matrix(100, 200), tl.problems.sparse_signals(200, 52, decades=0).abs()
    assert not tl.recover(A, A @ x, effort=3).exact
    assert_exact(tl.recover(A, A @ x, nonnegative=True, effort=3, engine=engine), x)
    assert (tl.recover(A, A @ x + 0.1 * normal(100), nonnegative=True, effort=1, engine=engine).x >= 0).all()


def test_an_exact_answer_is_the_sparsest_by_brute_force():
    A, b, _ = tl.problems.gaussian(7, 14, 3, batch=10)
    recovery = tl.recover(A, b)
    assert recovery.exact.all()
    for data, found in zip(b, recovery.x, strict=True):
        fitting = [
            list(columns)
            for columns in itertools.combinations(range(14), 3)
            if torch.linalg.svdvals(torch.column_stack([A[:, columns], data]))[-1] < 1e-10
        ]
        assert fitting == [found.nonzero()[:, 0].tolist()]


@engines
def test_an_answer_that_is_not_unique_is_not_exact(engine):
    doubled = torch.cat([A, A], 1)
    recovery = tl.recover(doubled, b, effort=2, engine=engine)
    assert not recovery.exact.any()
    torch.testing.assert_close(recovery.x.unflatten(-1, (2, -1)).sum(-2), x)
    # With each row four times over, any 10 columns fit, although 10 is well under 40.
    repeated = A[:10].repeat(4, 1)
    assert not tl.recover(repeated, normal(3, 120) @ repeated.T, effort=2, engine=engine).exact.any()


@engines
def test_a_residual_worn_down_by_chance_is_not_exact(engine):
    # A quarter of the rows repeat, so that a greedy fit can come close to the rank.
    A = tl.problems.gaussian_matrix(90, 200)[torch.arange(120) % 90].float()
    x = torch.stack([compressible(200, seed) for seed in range(8)]).float()
    assert not tl.recover(A, x @ A.T, effort=0, engine=engine).exact.any()


@pytest.mark.filterwarnings("ignore:.*entries that cancel")  # as some failed searches' do
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_wrong_answer_is_exact_on_very_coherent_matrices(dtype):
    A, b, x = stacked(lambda seed: tl.problems.dct(48, 512, 10, oversampling=20, decades=3, seed=seed), 30)
    recovery = tl.recover(A.to(dtype), b.to(dtype), effort=2)
    assert recovery.exact.any()
    assert (relative_error(recovery.x, x)[recovery.exact] < 1e-3).all()


@engines
@pytest.mark.parametrize("noise", [0.01, None])
def test_noisy_coherent_spikes_reach_the_oracle(noise, engine):
    A, b, x = stacked(
        lambda seed: tl.problems.dct(48, 400, 7, oversampling=10, decades=2, noise=0.01, seed=seed), 8
    )
    recovery = tl.recover(A, b, noise=noise, effort=15, engine=engine)
    oracle = torch.stack([oracle_error(*problem) for problem in zip(A, b, x, strict=True)])
    assert ((recovery.x - x).norm(dim=-1) < 1.01 * oracle).sum() >= 7
    assert not recovery.exact.any()
    assert recovery.noise.median() == pytest.approx(0.01, rel=0.2)
    torch.testing.assert_close(recovery.residual_norm, ((A @ recovery.x[..., None])[..., 0] - b).norm(dim=-1))


def compressible(n, seed):
    return (normal(n, seed=seed).sign() / torch.arange(1, n + 1))[normal(n, seed=seed + 100).argsort()]


SIGNALS = {
    "dense": (lambda seed: tl.problems.sparse_signals(128, 32, seed=seed), 0.1),
    "compressible": (lambda seed: compressible(128, seed), 0.0),
}


@engines
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("signal", "noise"), SIGNALS.values(), ids=SIGNALS)
def test_beats_a_cross_validated_lasso(signal, noise, engine):
    A, x = tl.problems.gaussian_matrix(70, 128), torch.stack([signal(seed) for seed in range(5)])
    b = x @ A.T + noise * normal(5, 70, seed=9)
    lasso = [torch.from_numpy(LassoCV(fit_intercept=False).fit(A.numpy(), data.numpy()).coef_) for data in b]
    for given in (noise, None):
        recovery = tl.recover(A, b, noise=given, effort=2, engine=engine)
        assert relative_error(recovery.x, x).mean() < 0.95 * relative_error(torch.stack(lasso), x).mean()
        assert given != 0 or (recovery.residual_norm < 1e-10).all()


@pytest.mark.parametrize("in_large_units", [False, True])
def test_short_columns_in_a_shrinkage_estimate(in_large_units):
    A, x = tl.problems.gaussian_matrix(70, 128), torch.stack([compressible(128, seed) for seed in range(4)])
    lengths = torch.where(torch.arange(128) % 2 == 0, 1.0, 1e-3).double()
    # Either those entries are 1,000 times larger to match, or the measurements barely see them.
    truth = x / lengths if in_large_units else x * (lengths == 1)
    found = tl.recover(A * lengths, (truth * lengths) @ A.T + 0.01 * normal(4, 70), effort=0).x
    assert relative_error(found, truth).mean() < 0.45


def test_a_large_sparse_matrix_beats_the_lasso_at_its_best_lam():
    A = scipy.sparse.random(
        1500, 3000, density=0.01, random_state=0, data_rvs=lambda size: normal(size).sign().numpy()
    )
    x = compressible(3000, 0)
    b = torch.from_numpy(A @ x.numpy()) + 0.01 * normal(1500, seed=3)
    lassos = tl.solve(A, b.expand(5, -1), 0.02 * 2.0 ** torch.arange(5), damping=0, tol=1e-2).x
    recovery = tl.recover(A, b, effort=0)
    assert recovery.method == tl.Method.POSTERIOR_MEAN
    assert relative_error(recovery.x, x) < relative_error(lassos, x).min()


@engines
def test_a_barely_tall_matrix_with_a_dense_signal_is_as_good_as_least_squares(engine):
    A, x = normal(12, 10, seed=1), normal(40, 10, seed=2)
    b = x @ A.T + 0.01 * normal(40, 12, seed=3)
    least_squares = torch.linalg.lstsq(A, b.T).solution.T
    found = tl.recover(A, b, effort=1, engine=engine).x
    assert (relative_error(found, x) < 1.5 * relative_error(least_squares, x)).all()


def test_exact_data_is_fitted_through_an_operator_that_says_nothing_of_its_rows():
    cosine = tl.operators.DCT(1500)
    frame = tl.operators.Functions(
        lambda x: cosine(x[..., :1500]) + x[..., 1500:],
        lambda y: torch.cat([cosine.adjoint(y), y], -1),
        (1500, 3000),
    )
    b = frame(compressible(3000, 0))
    assert relative_error(frame(tl.recover(frame, b, noise=0, effort=0).x), b) < 1e-10


@engines
def test_noisy_patches_are_denoised_better_than_by_omp_and_coded_sparsely_given_the_noise(engine):
    A, b, clean = patches("ascent", 150, seed=1)
    codes = torch.from_numpy(orthogonal_mp(A.numpy(), b.T.numpy(), tol=64 * (1.15 * PATCH_NOISE) ** 2).T)
    blind, told = (tl.recover(A, b, noise=noise, effort=0, engine=engine).x for noise in (None, PATCH_NOISE))
    assert min(psnr(blind @ A.T, clean, 255), psnr(told @ A.T, clean, 255)) > psnr(codes @ A.T, clean, 255)
    assert told.count_nonzero() < 3 * codes.count_nonzero()


def test_the_ecg_beats_basis_pursuit():
    x = torch.from_numpy(pywt.ravel_coeffs(pywt.wavedec(pywt.data.ecg() * 1.0, "db4", "periodization", 5))[0])
    A = tl.problems.gaussian_matrix(256, 1024, seed=3)
    pursuit = tl.solve(A, A @ x, 1e-4, damping=0).x
    assert relative_error(tl.recover(A, A @ x, effort=1).x, x) < relative_error(pursuit, x) / 2**0.5


def test_an_ecg_does_not_pass_for_sparse():
    problems = [ecg_problem(seed=seed) for seed in range(12)]
    A, b = (torch.stack(field) for field in zip(*(problem[:2] for problem in problems), strict=True))
    assert (tl.recover(A, b, effort=0).method == tl.Method.POSTERIOR_MEAN).all()


def test_complex():
    A, b, x = complex_problem(40, 120, 10)
    assert_exact(tl.recover(A, b), x)
    noisy = tl.recover(A, b + 0.02 * normal(2, 40, seed=5, dtype=A.dtype), effort=2)
    assert (relative_error(noisy.x, x) < 0.02).all()
    assert noisy.noise.mean() == pytest.approx(0.02, rel=0.25)
    dense = compressible(120, 0) * normal(120, dtype=A.dtype).sgn()
    assert relative_error(tl.recover(A, A @ dense, effort=1).x, dense) < 0.35


@engines
def test_real_signal_from_complex_measurements(engine):
    A, x = normal(30, 120, dtype=torch.complex128), tl.problems.sparse_signals(120, 20, decades=1)
    b = A @ x.to(A.dtype)
    assert_exact(tl.recover(A, b, real=True, engine=engine), x)
    noisy = tl.recover(A, b + 0.1 * normal(30, seed=1, dtype=A.dtype), real=True, effort=1, engine=engine)
    assert noisy.noise == pytest.approx(0.1, rel=0.3)


@pytest.mark.parametrize(
    ("transform", "options"),
    [("DCT", {}), ("DCT", {"nonnegative": True}), ("FFT", {}), ("FFT", {"real": True})],
)
def test_matrix_free(transform, options):
    A = getattr(tl.operators, transform)(8192, normal(8192) > 0.67)
    x = tl.problems.sparse_signals(8192, 200, batch=2).abs()
    recovery = tl.recover(A, A(x), **options)
    assert_exact(recovery, x.to(recovery.x.dtype))


def test_matrix_free_with_noise():
    A, x = tl.operators.DCT(8192, normal(8192) > 0.67), tl.problems.sparse_signals(8192, 100, decades=1)
    recovery = tl.recover(A, A(x) + 0.01 * normal(A.shape[0], seed=1))
    assert torch.equal(recovery.x != 0, x != 0)
    assert recovery.noise == pytest.approx(0.01, rel=0.1)


@engines
def test_zero_data_and_empty_batches(engine):
    assert not tl.recover(A, 0 * b, engine=engine).x.any()
    assert tl.recover(A, b[:0].expand(2, 0, 40), engine=engine).x.shape == (2, 0, 120)


def test_an_impossible_noise_level_is_reported():
    A, b, _ = tl.problems.gaussian(60, 10, 3, noise=0.2, batch=2)
    with pytest.warns(tl.ConvergenceWarning, match="1 of 2 .* raise noise"):
        recovery = tl.recover(A, b, noise=torch.tensor([0.2, 0.001]))
    assert recovery.status.tolist() == [tl.Status.CONVERGED, tl.Status.POOR_FIT]


def test_progress_counts_every_problem_once(monkeypatch):
    from tqdm.auto import tqdm

    steps = []
    monkeypatch.setattr(tqdm, "update", lambda bar, done: steps.append(done))
    tl.recover(A, torch.cat([b, b + 0.01 * normal(3, 40), normal(1, 40)]), effort=1, progress=True)
    assert sum(steps) == 7


@engines
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"b": b[:, :-1]}, r"b must have shape \(..., 40\)"),
        ({"b": b * torch.nan}, "b must be finite"),
        ({"A": A / (A > 0)}, "A must be finite"),
        ({"A": torch.stack([A, 0 * A, A])}, "A .* all zero"),
        ({"noise": -1}, "noise must be non-negative"),
        ({"effort": -1}, "effort must be at least 0"),
        ({"b": b.clone().requires_grad_()}, "not differentiable: use Recoverer"),
    ],
)
def test_bad_input(arguments, message, engine):
    with pytest.raises(ValueError, match=message):
        tl.recover(**{"A": A, "b": b, "engine": engine} | arguments)


def test_inputs_that_require_grad_are_fine_without_autograd():
    with torch.no_grad():
        assert_exact(tl.recover(torch.nn.Parameter(A), b.clone().requires_grad_()), x)
