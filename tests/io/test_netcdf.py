"""HDF5 datasets with netCDF's missing values and packing."""

import h5py
import numpy as np
import pytest

from torchl1l2.io.images import read_image
from torchl1l2.io.read import read_array
from torchl1l2.io.rows import StoredRows
from torchl1l2.io.source import ReadError, Source

NAN, DEFAULT = np.nan, 9.969209968386869e36


@pytest.fixture
def save(tmp_path):
    def save(values, dtype, attributes, fill=None, is_netcdf=False):
        with h5py.File(tmp_path / "b.h5", "w") as file:
            file.create_dataset("b", data=np.array(values, dtype), fillvalue=fill).attrs.update(attributes)
            if is_netcdf:
                file.attrs["_NCProperties"] = "version=2"
        return tmp_path / "b.h5"

    return save


@pytest.mark.parametrize(
    ("stored", "dtype", "attributes", "expected"),
    [
        ([1.5, DEFAULT], "f8", {"_FillValue": [DEFAULT]}, [1.5, NAN]),
        ([1.5, NAN], "f8", {"_FillValue": NAN}, [1.5, NAN]),
        ([1.5, -999.9], ">f4", {"missing_value": -999.9}, [1.5, NAN]),
        ([1.5, -99], "f4", {"missing_value": "-99"}, [1.5, NAN]),
        ([3, -1, -2, -3], "i4", {"_FillValue": -1, "missing_value": [-2, -3]}, [3, NAN, NAN, NAN]),
        ([3, 255], "u1", {"missing_value": -1}, [3, 255]),
        ([4, -2, 30000], "i2", {"scale_factor": [2], "add_offset": [0.5]}, [8.5, -3.5, 60000.5]),
        ([4, -9], "i2", {"add_offset": -13, "_FillValue": -9}, [-9, NAN]),
        ([0.5, DEFAULT], "f4", {"scale_factor": 1000.0, "_FillValue": DEFAULT}, [500, NAN]),
        ([-2, -1], "i1", {"_Unsigned": np.bytes_("true"), "scale_factor": 0.5, "_FillValue": -1}, [127, NAN]),
    ],
)
def test_attributes(save, stored, dtype, attributes, expected):
    found = read_array(Source(save(stored, dtype, attributes), allows_nan=True))[0]
    assert type(found) is np.ndarray
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("dtype", "fill", "is_netcdf", "is_missing"),
    [
        ("f4", DEFAULT, True, True),
        ("i2", -32767, True, True),
        ("u1", 255, True, False),
        ("f8", 0, True, False),
        ("f8", 1, False, False),
    ],
)
def test_a_fill_without_an_attribute(save, dtype, fill, is_netcdf, is_missing):
    found = read_array(Source(save([3, fill], dtype, {}, fill, is_netcdf), allows_nan=True))[0]
    np.testing.assert_array_equal(found, [3, NAN if is_missing else fill])


def test_an_image_with_missing_pixels_keeps_its_depth(save):
    image = read_image(Source(save([[7, 65535]], "u2", {"_FillValue": 65535}), allows_nan=True))
    assert image.depth == 16
    np.testing.assert_array_equal(image.values, [[7, NAN]])


def test_rows_for_training_are_unpacked_and_may_not_be_missing(save):
    packing = {"scale_factor": 0.5, "_FillValue": -9}
    assert StoredRows(Source(save([[1, 2], [3, 4]], "i2", packing)))[np.array([1])].tolist() == [[1.5, 2]]
    with pytest.raises(ReadError, match=r"holds -9, its mark for a missing value, first at index \[1, 0\]"):
        StoredRows(Source(save([[1, 2], [-9, 4]], "i2", packing)))


def test_netcdfs_own_extension(save):
    path = save([1, 2], "i2", {"scale_factor": 0.5})
    assert read_array(Source(path.rename(path.with_suffix(".nc"))))[0].tolist() == [0.5, 1]
