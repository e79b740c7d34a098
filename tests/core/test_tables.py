"""Tables and object arrays as input."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import torch

import torchl1l2 as tl
from torchl1l2.common.tensors import as_tensor


@pytest.fixture
def pd():
    return pytest.importorskip("pandas")


@pytest.fixture
def frame(pd):
    random = np.random.default_rng(0)
    kinds = ["float64", "Float64", "Float32", "Int64", "UInt8", "bool", "boolean"]
    return pd.DataFrame({kind: pd.Series(random.integers(0, 2, 40)).astype(kind) for kind in kinds})


def test_a_frame_of_mixed_columns(pd, frame):
    x = torch.tensor([0, 2, 0, -1, 0, 0, 3.0], dtype=torch.float64)
    b = pd.Series(frame.to_numpy(float) @ x.numpy(), dtype="Float64")
    torch.testing.assert_close(tl.recover(frame, b).x, x)
    torch.testing.assert_close(tl.solve(frame, pd.DataFrame([b]).astype("Float64"), 1e-9).x[0], x)


@pytest.mark.parametrize("column", ["Float64", "Int64", "boolean"])
def test_a_missing_value_is_named(pd, frame, column):
    whole = frame.copy()
    frame.loc[3, column] = pd.NA
    for name, A, b in [("A", frame, np.ones(40)), ("b", whole, frame[column])]:
        with pytest.raises(ValueError, match=f"{name} must be finite.*missing"):
            tl.recover(A, b)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ([True, np.True_], [1.0, 1.0]),
        ([1, 2**70], [1.0, 2.0**70]),
        ([np.float32(0.5), False, Fraction(1, 4), Decimal("1.5")], [0.5, 0.0, 0.25, 1.5]),
        ([1, 2j, np.True_], [1, 2j, 1]),
        ([1.0, None], [1.0, np.nan]),
    ],
)
def test_objects_that_are_numbers(entries, expected):
    found = as_tensor(np.array(entries, object), "b")
    torch.testing.assert_close(found, torch.from_numpy(np.array(expected)), equal_nan=True)


@pytest.mark.parametrize("entry", ["1.5", b"1", np.timedelta64(1, "s"), np.datetime64("2020"), {}])
def test_objects_that_are_not(entry):
    with pytest.raises(TypeError, match=f"b must hold only numbers.*{type(entry).__name__}"):
        as_tensor(np.array([1.0, entry], object), "b")


@pytest.mark.parametrize("mask", [[False, True, True], [1, 2]])
def test_a_mask_of_objects(mask):
    assert tl.operators.Mask(3, np.array(mask, object))(torch.arange(3.0)).tolist() == [1, 2]
