import numpy as np
import pytest
import torch
from posed import lstsq, unit
from reference import normal
from torch.testing import assert_close

import torchl1l2 as tl
from torchl1l2.core.linalg import Padded
from torchl1l2.core.sensing import Sensing
from torchl1l2.operators import DCT, FFT, Dense, Functions

MATRICES = {
    "wide": normal(12, 30) * 2 ** normal(30, seed=1),
    "tall": normal(30, 12),
    "rank-deficient": normal(12, 7) @ normal(7, 30, seed=1),
    "one per problem": normal(3, 12, 30),
    "complex": normal(12, 30, dtype=torch.complex128),
    "complex and tall": normal(3, 30, 12, dtype=torch.complex128),
}
GENERAL = unit(normal(40, 120))
OPERATORS = {
    "orthonormal rows": DCT(64, normal(64) > 0),
    "complex orthonormal rows": FFT(64, normal(64) > 0),
    "general": Functions(lambda x: x @ GENERAL.T, lambda y: y @ GENERAL, (40, 120)),
}
INDEX = torch.tensor([[0, 5, 11], [7, 7, 2], [3, 1, 9]])
matrices = pytest.mark.parametrize("name", MATRICES)
FORMS = MATRICES | OPERATORS
every_form = pytest.mark.parametrize("name", FORMS)
with_known_spectrum = pytest.mark.parametrize("name", [name for name in FORMS if name != "general"])


def case(name):
    """A fresh Sensing, each of three problems' matrices, and their measurements."""
    A = Dense(MATRICES[name]) if name in MATRICES else OPERATORS[name]
    b = normal(3, A.shape[0], seed=2, dtype=torch.complex128 if A.is_complex else torch.float64)
    return Sensing.of(A, b), A.to_dense(dtype=b.dtype).expand(3, -1, -1), b


def times(A, x):
    return (A @ x.unsqueeze(-1))[..., 0]


@matrices
def test_column_scales(name):
    sensing, A, _ = case(name)
    assert_close(sensing.column_scale.expand(3, -1), 1 / A.norm(dim=-2))
    assert_close(sensing.unit.matrix.expand_as(A), unit(A))
    assert_close(sensing.uniform.matrix.expand_as(A), A * sensing.n**0.5 / A.norm(dim=(1, 2), keepdim=True))


def test_column_scales_where_squares_leave_the_range():
    A, lengths = unit(normal(9, 4)), torch.tensor([1e-200, 0, 1, 1e200], dtype=torch.float64)
    scale = Sensing.of(Dense(A * lengths), A).column_scale[0]
    assert scale.tolist() == pytest.approx([1e200, 0, 1, 1e-200], abs=0)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_with_even_columns_has_one_scale_for_all(name):
    sensing, A, _ = case(name)
    assert sensing.column_scale.item() == pytest.approx(sensing.n**0.5 / A[0].norm().item(), rel=0.25)
    assert_close(sensing.explicit_if_small().matrix, A[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_an_operator_with_uneven_columns_has_a_scale_for_each(dtype):
    lengths = (10 ** normal(120, seed=1).clamp(-2, 2) * (torch.arange(120) % 7 > 0)).to(dtype)
    sensing = Sensing.of(Dense((GENERAL.to(dtype) * lengths).mH).H, lengths)
    found = sensing.unit.A.to_dense(dtype=dtype).norm(dim=0)
    assert sensing.matrix is None
    assert not sensing.column_scale[0, ::7].any()
    assert ((found[lengths != 0] - 1).abs() < 0.6).all()


def test_a_probed_spectrum_has_about_the_moments_of_the_matrix():
    A = unit(normal(300, 600))
    spectrum = Sensing.of(Dense(A.T).H, A).spectrum
    for function in (torch.ones_like, torch.square, lambda values: 1 / (values + 0.1)):
        expected = function(torch.linalg.eigvalsh(A @ A.T)).sum().item()
        assert (spectrum.counts * function(spectrum.values)).sum() == pytest.approx(expected, rel=0.15)
    b, variance, noise_variance = normal(2, 300, seed=1), torch.ones(2, 1), torch.full((2, 1), 0.1)
    whitened = spectrum.whiten(b, variance, noise_variance)
    assert ((whitened @ A @ A.T + 0.1 * whitened - b).norm(dim=-1) <= 0.1 * b.norm(dim=-1)).all()


def test_probes_find_a_tight_frame_flat():
    frame = torch.cat([torch.eye(64), DCT(64).to_dense(dtype=torch.float64)], 1)
    spectrum = Sensing.of(Dense(frame.T).H, frame).spectrum
    assert spectrum.is_known
    assert spectrum.values.item() == pytest.approx(2)


def test_an_operator_with_coherent_columns_has_their_coherence():
    A = unit(tl.problems.dct_matrix(200, 1000, oversampling=10))
    expected = (A[:, 1:] * A[:, :-1]).sum(0).square().median().item()
    assert Sensing.of(Dense(A.T).H, A).coherence.item() == pytest.approx(expected, abs=0.03)


def test_a_large_operator_stays_one():
    assert Sensing.of(DCT(4096), normal(1)).explicit_if_small().matrix is None


@every_form
@pytest.mark.parametrize("index", [INDEX, INDEX.repeat(1, 5)], ids=["few", "many"])
def test_columns(name, index):
    sensing, A, _ = case(name)
    assert_close(sensing.columns(index), torch.stack([A[i][:, index[i]].T for i in range(3)]))


@every_form
def test_cosines(name):
    sensing, A, _ = case(name)
    others = unit(A) if name in MATRICES else A * sensing.column_scale
    expected = (unit(A).mH @ others).abs().take_along_dim(INDEX.unsqueeze(-1), 1)
    assert_close(sensing.cosines(INDEX), expected)


@matrices
def test_coherence(name):
    sensing, A, _ = case(name)
    expected = (unit(A).mH @ unit(A)).triu(1).abs().square().amax((1, 2))
    assert_close(sensing.coherence[:, 0].expand(3), expected)


def test_coherence_passes_over_exact_copies():
    A = normal(12, 10)
    assert_close(Sensing.of(Dense(torch.cat([A, -2 * A], 1)), A).coherence, Sensing.of(Dense(A), A).coherence)


@every_form
@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_least_squares(name, ridge):
    sensing, A, b = case(name)
    column = normal(3, 2, 12).argsort()[..., :4]
    used = torch.tensor([[True, True, True, True], [True, False, True, False]]).expand(3, -1, -1)
    value, energy = sensing.least_squares(Padded(column, used), b, ridge)
    assert not value[~used].any()
    for i, chain in np.ndindex(3, 2):
        part = A[i][:, column[i, chain][used[i, chain]]]
        identity = torch.eye(part.shape[1], dtype=A.dtype)
        expected = lstsq(torch.cat([part, ridge**0.5 * identity]), torch.cat([b[i], 0 * identity[0]]))
        assert_close(value[i, chain][used[i, chain]], expected)
        assert_close(energy[i, chain, 0], (part @ expected - b[i]).norm() ** 2)


@with_known_spectrum
def test_whiten(name):
    sensing, A, b = case(name)
    spectrum, A = sensing.unit.spectrum, A * sensing.column_scale.unsqueeze(-2)
    variance, noise_variance = normal(2, 3, 1).exp()
    covariance = variance[..., None] * A @ A.mH + noise_variance[..., None] * torch.eye(sensing.m)
    expected = torch.linalg.solve(covariance, b[..., None])[..., 0]
    found = spectrum.whiten(spectrum.rotate(b), variance, noise_variance)
    # Neither of these depends on the coordinates.
    tolerance = 1e-9
    gradient = times(A.mH, expected)
    assert (spectrum.A.adjoint(found) - gradient).norm() < tolerance * gradient.norm()
    assert_close(found.norm(dim=-1), expected.norm(dim=-1), rtol=tolerance, atol=0)


@every_form
def test_least_norm(name):
    sensing, A, b = case(name)
    spectrum, A = sensing.unit.spectrum, A * sensing.column_scale.unsqueeze(-2)
    assert_close(spectrum.least_norm(spectrum.rotate(b)), torch.stack(list(map(lstsq, A, b))))


@every_form
def test_energies_have_the_moments_of_the_matrix(name):
    sensing, A, b = case(name)
    spectrum, A = sensing.unit.spectrum, A * sensing.column_scale.unsqueeze(-2)
    values, energies = spectrum.energies(b)
    assert spectrum.counts.sum().item() == pytest.approx(sensing.m)
    for power in range(4):
        expected = (b.conj() * times((A @ A.mH).matrix_power(power), b)).sum(-1).real
        assert_close((energies * values**power).sum(-1), expected, rtol=1e-9, atol=0)


def test_only_an_operator_whose_rows_are_not_orthogonal_has_an_estimated_spectrum():
    assert [name for name in FORMS if not case(name)[0].unit.spectrum.is_known] == ["general"]


@matrices
def test_eigenvalues_rank_and_null_energy(name):
    sensing, A, b = case(name)
    spectrum, rank = sensing.spectrum, np.linalg.matrix_rank(A[0].numpy())
    values = spectrum.values.repeat_interleave(spectrum.counts[0].long(), -1).sort().values
    assert_close(values.expand(3, -1), torch.from_numpy(np.linalg.eigvalsh((A @ A.mH).numpy())))
    assert (spectrum.resolved.sum(-1) == rank).all()
    assert spectrum.has_full_rank == (rank == sensing.m)
    outside = b - times(A, torch.stack(list(map(lstsq, A, b))))
    assert_close(spectrum.null_energy(b)[:, 0], outside.norm(dim=-1) ** 2)


@every_form
def test_what_depends_on_A_alone_is_kept(name):
    sensing, _, _ = case(name)
    for attribute in ("column_norm", "column_scale", "unit", "uniform", "spectrum", "coherence"):
        assert getattr(sensing, attribute) is getattr(sensing, attribute)


def test_some_of_the_problems_inherit_what_is_known(monkeypatch):
    sensing, A, _ = case("one per problem")
    some = torch.tensor([2, 0])
    fresh = Sensing.of(Dense(A[some]), A)
    expected, _ = fresh.unit.spectrum.values, (sensing.unit.spectrum, sensing.coherence)
    monkeypatch.delattr(torch.linalg, "eigh")
    part = sensing.take(some)
    assert_close(part.unit.spectrum.values, expected)
    assert_close(part.coherence, fresh.coherence)


@pytest.mark.parametrize("name", ["wide", "one per problem", "complex"])
def test_the_covariance_gives_the_gaussian_likelihood(name):
    sensing, A, b = case(name)
    covariance, A = sensing.unit.covariance(0.01), unit(A)
    expected = 0.01 * torch.eye(12) + 0.99 * 12 / 30 * A @ A.mH
    assert_close(covariance.log_volume[:, 0].expand(3), expected.slogdet()[1], rtol=0, atol=1e-4)
    misfit = torch.linalg.vecdot(b, torch.linalg.solve(expected, b)).real
    assert_close(covariance.whiten(b).norm(dim=-1) ** 2, misfit, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["tall", "rank-deficient", "general"])
def test_dependent_rows_and_operators_are_left_to_the_spectrum(name):
    assert case(name)[0].unit.covariance(0.01) is None


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_gram_matrix_that_is_put_together_from_blocks(dtype):
    A = normal(150, 531, dtype=dtype)
    assert_close(Sensing.of(Dense(A), A).gram, (A.mH @ A).T)
