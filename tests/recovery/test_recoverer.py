import copy
import dataclasses
import pickle

import pytest
import torch
from reference import normal, relative_error
from torch.testing import assert_close

import torchl1l2 as tl

engines = pytest.mark.parametrize("engine", ["numba", "torch"])
A, b, x = tl.problems.gaussian(30, 60, 4, batch=3)
OTHER = tl.problems.gaussian_matrix(30, 60, seed=5)
noisy = b + 0.01 * normal(3, 30, seed=3)
dense = (normal(3, 60, seed=4) / torch.arange(1, 61)) @ A.T + 0.02 * normal(3, 30, seed=6)


def assert_same(found, expected):
    assert_close(dataclasses.asdict(found), dataclasses.asdict(expected), rtol=0, atol=0)


def used(A, **options):
    """A Recoverer that has all of its preparation behind it."""
    recoverer = tl.Recoverer(A, **options)
    recoverer(dense)
    return recoverer


@engines
@pytest.mark.parametrize("order", [1, -1])
def test_equals_recover_whatever_came_before(order, engine):
    recoverer = tl.Recoverer(A, engine=engine, effort=1)
    for data, noise in [(b[0], None), (dense, None), (noisy, 0.01), (b, 0), (dense[1], 0.02)][::order]:
        assert_same(recoverer(data, noise), tl.recover(A, data, noise=noise, engine=engine, effort=1))


@pytest.mark.parametrize("matrix", [A.float(), torch.stack([A, A, A]).float()], ids=["shared", "batched"])
def test_b_may_change_dtype_and_batch_shape(matrix):
    recoverer = tl.Recoverer(matrix, real=True)
    for data in (noisy.float(), noisy, noisy[0], noisy.expand(2, 3, 30), noisy + 0j, noisy.half(), noisy):
        assert_same(recoverer(data), tl.recover(matrix, data, real=True))
    assert recoverer(noisy.expand(0, 3, 30)).x.shape == (0, 3, 60)


@engines
def test_the_spectrum_is_computed_once(engine, monkeypatch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    recoverer = used(A, engine=engine)
    for data in (dense, noisy, dense[0]):
        recoverer(data)
    assert len(calls) == 1


def test_an_operator_is_turned_into_a_matrix_once():
    products = []
    operator = tl.operators.Functions(
        lambda x: products.append(x.numel() // 60) or x @ A.T,
        lambda y: products.append(y.numel() // 30) or y @ A,
        A.shape,
    )
    recoverer = used(operator)
    assert sum(products) >= 30
    products.clear()
    with torch.no_grad():
        recoverer(dense)
    assert sum(products) == 1


CHANGES = {
    "in place": lambda recoverer, matrix: matrix.copy_(OTHER),
    "through NumPy": lambda recoverer, matrix: matrix.numpy().__setitem__(..., OTHER.numpy()),
    "through .data": lambda recoverer, matrix: matrix.data.copy_(OTHER),
    "a new .data": lambda recoverer, matrix: setattr(recoverer.A.matrix, "data", OTHER.clone()),
    "a new operator": lambda recoverer, matrix: setattr(recoverer, "A", tl.operators.Dense(OTHER)),
    "load_state_dict": lambda recoverer, matrix: recoverer.load_state_dict(tl.Recoverer(OTHER).state_dict()),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_notices_a_changed_matrix(change):
    matrix = A.clone()
    recoverer = used(matrix)
    change(recoverer, matrix)
    assert_same(recoverer(dense), tl.recover(OTHER, dense))


def test_notices_one_changed_entry():
    matrix = A.clone()
    recoverer = used(matrix)
    matrix.numpy()[3, 1] += 1e-6
    assert_same(recoverer(dense), tl.recover(matrix, dense))


def test_notices_a_changed_closure():
    held = [A]
    recoverer = used(tl.operators.Functions(lambda x: x @ held[0].T, lambda y: y @ held[0], A.shape))
    held[0] = OTHER
    assert_close(recoverer(x @ OTHER.T).x, x)


def test_functional_call_swaps_the_matrix_for_one_call():
    recoverer = used(A)
    swapped = torch.func.functional_call(recoverer, tl.Recoverer(OTHER).state_dict(), (dense,))
    assert_same(swapped, tl.recover(OTHER, dense))
    assert_same(recoverer(dense), tl.recover(A, dense))


def test_follows_a_cast():
    recoverer = used(A.clone()).to(torch.float32)
    assert_same(recoverer(dense), tl.recover(A.float(), dense))
    assert_same(recoverer(dense.float()), tl.recover(A.float(), dense.float()))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))])
def test_a_copy_keeps_the_options_and_shares_nothing(duplicate):
    matrix = A.clone()
    twin = duplicate(used(matrix, noise=0.5, nonnegative=True))
    matrix.zero_()
    assert_same(twin(dense), tl.recover(A, dense, noise=0.5, nonnegative=True))


def test_what_was_prepared_is_not_stored():
    assert len(pickle.dumps(used(A))) < len(pickle.dumps(tl.Recoverer(A))) + 100


@engines
@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")], ids=["infer", "cast"])
def test_a_mode_changes_neither_its_own_call_nor_the_next(mode, engine):
    matrix, data = A.float(), dense.float()
    recoverer, expected = tl.Recoverer(matrix, engine=engine), tl.recover(matrix, data, engine=engine)
    with mode():
        assert_same(recoverer(data), expected)
    assert_same(recoverer(data), expected)


@pytest.mark.parametrize("default", [0.02, torch.tensor([0.02, 0.03, 0.04])])
def test_the_default_noise_gives_way_to_the_calls(default):
    recoverer = tl.Recoverer(A, noise=default)
    assert_same(recoverer(b, noise=0), tl.recover(A, b, noise=0))
    assert_same(recoverer(dense), tl.recover(A, dense, noise=default))


@pytest.mark.parametrize(
    ("option", "value", "error"),
    [("engine", "cuda", ValueError), ("effort", -1, ValueError), ("effort", 1.5, TypeError)],
)
def test_bad_options_are_refused_at_once(option, value, error):
    with pytest.raises(error, match=option):
        tl.Recoverer(A, **{option: value})


def test_a_refused_call_does_no_harm():
    matrix = A.clone()
    recoverer = used(matrix)
    with pytest.raises(ValueError, match="b must have shape"):
        recoverer(b[:, 1:])
    matrix[0, 0] = torch.nan
    with pytest.raises(ValueError, match="A must be finite"):
        recoverer(b)
    matrix.copy_(A)
    assert (relative_error(recoverer(b).x, x) < 1e-9).all()


@engines
def test_method_names_the_kind_of_answer(engine):
    data = torch.stack([b[0], noisy[0], A @ normal(60, seed=8)])
    recovery = tl.recover(A, data[None], engine=engine)
    sparse, shrunk = tl.Method.LEAST_SQUARES, tl.Method.POSTERIOR_MEAN
    assert recovery.method.tolist() == [[sparse, sparse, shrunk]]
    assert recovery.exact.tolist() == [[True, False, False]]
    assert (recovery.x[0, :2] != 0).equal(x[0].expand(2, -1) != 0)
    assert recovery.x[0, 2].count_nonzero() > 30
