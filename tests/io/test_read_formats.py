import io
import os
import struct
import zipfile
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from torchl1l2.common.files import atomic_write
from torchl1l2.io.read import ReadError, read_matrix
from torchl1l2.io.write import write_signals

REAL = np.array([[0.5, 0.0, -3.0], [0.0, 1 / 3, 7.0]])
COMPLEX = REAL + 1j * REAL[::-1]
HUGE = (10**6, 10**6)


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def matlab_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        yield file
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_v73(path, matrix):
    def stored(values):
        is_complex = np.iscomplexobj(values)
        return np.rec.fromarrays([values.real, values.imag], names="real,imag") if is_complex else values

    with matlab_hdf5(path) as file:
        if scipy.sparse.issparse(matrix):
            file["A/data"] = stored(matrix.data)
            file["A/ir"], file["A/jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
            file["A"].attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        else:
            file["A"] = stored(matrix.T)
        file["A"].attrs["MATLAB_class"] = np.bytes_("double")
        file["remark"] = np.array([[104], [105]], "u2")
        file["remark"].attrs["MATLAB_class"] = np.bytes_("char")


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"shape": shape, "fortran_order": False, "descr": "<f8"})
    return file.getvalue()


DENSE = {
    "plain.npy": np.save,
    "fortran_big_endian.npy": lambda path, A: np.save(path, A.astype(A.dtype.newbyteorder(">"), "F")),
    "one.npz": lambda path, A: np.savez_compressed(path, A=A, remark="words"),
    "v4.mat": lambda path, A: scipy.io.savemat(path, {"A": A}, format="4"),
    "v7.mat": lambda path, A: scipy.io.savemat(path, {"A": A, "remark": "words"}, do_compression=True),
    "v73.mat": save_v73,
    "tensor.pt": lambda path, A: torch.save(torch.nn.Parameter(torch.tensor(A)), path),
    "dict.pt": lambda path, A: torch.save({"A": torch.tensor(A.conj()).conj(), "epoch": 3}, path),
    "array.mtx": scipy.io.mmwrite,
    "savetxt.txt": np.savetxt,
}
SPARSE = {
    "sparse.npz": scipy.sparse.save_npz,
    "v7.mat": DENSE["v7.mat"],
    "v73.mat": save_v73,
    "sparse.pt": lambda path, A: torch.save(torch.tensor(A.toarray()).to_sparse(), path),
    "coordinate.mtx": scipy.io.mmwrite,
}


@pytest.mark.parametrize("matrix", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("name", DENSE)
def test_dense_formats(name, matrix):
    DENSE[name](name, matrix)
    result = read_matrix(Path(name).rename(name.upper()))
    assert result.dtype == matrix.dtype
    np.testing.assert_array_equal(result, matrix)


@pytest.mark.parametrize("matrix", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("name", SPARSE)
def test_sparse_formats(name, matrix):
    SPARSE[name](name, scipy.sparse.csc_matrix(matrix))
    np.testing.assert_array_equal(read_matrix(name).toarray(), matrix)


def test_v73_agrees_with_v7_on_files_that_matlab_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not (folder / "testhdf5_7.4_GLNX86.mat").exists():
        pytest.skip("this SciPy ships without its test files")
    expected = scipy.io.loadmat(folder / "testdouble_7.4_GLNX86.mat")["testdouble"]
    np.testing.assert_array_equal(read_matrix(folder / "testhdf5_7.4_GLNX86.mat"), expected, strict=True)


@pytest.mark.parametrize("name", DENSE)
def test_a_truncated_file_is_refused(name):
    DENSE[name](name, REAL)
    os.truncate(name, os.path.getsize(name) * 55 // 100)
    with pytest.raises(ReadError, match=name):
        read_matrix(name)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("both.npz", lambda path, arrays: np.savez(path, **arrays)),
        ("both.mat", scipy.io.savemat),
        ("both.pt", lambda path, arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path)),
    ],
)
def test_a_name_picks_among_several_arrays(name, save):
    save(name, {"Phi": REAL, "y": REAL[:1]})
    np.testing.assert_array_equal(read_matrix(name, "y"), REAL[:1])
    for wrong in (None, "A"):
        with pytest.raises(ReadError, match=r"--a-name: Phi \(2 x 3\), y \(1 x 3\)"):
            read_matrix(name, wrong, flag="--a")


@pytest.mark.parametrize(
    ("saved", "read"),
    [(torch.bool, "f8"), (torch.int16, "f8"), (torch.bfloat16, "f4"), (torch.float32, "f4")],
)
def test_values_become_floats_of_32_or_64_bits(saved, read):
    torch.save(torch.eye(2, dtype=saved), "A.pt")
    np.testing.assert_array_equal(read_matrix("A.pt"), np.eye(2, dtype=read), strict=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("array real general\n2 2\n1\n2\n3\n4", [[1, 3], [2, 4]]),
        ("array real symmetric\n2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n2 2\n5", [[0, -5], [5, 0]]),
        ("coordinate complex hermitian\n2 2 1\n2 1 1 2", [[0, 1 - 2j], [1 + 2j, 0]]),
        ("coordinate pattern symmetric\n% remark\n\n2 2 2\n1 1\n2 1", [[1, 1], [1, 0]]),
        ("coordinate integer general\n1 2 2\n1 1 1.5\n1 2 +1E+02", [[1.5, 100]]),
    ],
)
def test_matrix_market_forms_under_any_extension(text, expected):
    Path("A.txt").write_text("%%MatrixMarket matrix " + text, encoding="utf-8-sig")
    assert scipy.sparse.csr_matrix(read_matrix("A.txt")).toarray().tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coordinate real general\n2 2 1\n1 1 1,5", "could not convert string '1,5'"),
        ("coordinate real general\n2 2 1\n1 1 1 2", "3 columns but 4"),
        ("coordinate real general\n2 2 1\n1 1.5 1", "'1.5' to int"),
        ("coordinate real general\n2 2 1\n0 1 1", "Line 3: Row index out of bounds"),
        ("coordinate real symmetric\n2 2 2\n1 2 5\n2 1 5", "both sides of the diagonal"),
        ("array real symmetric\n2 2\n1\n2", "declares 3 entries but holds 2"),
        ("array real general\n1000000 1000000\n1", "too large"),
        ("coordinate real general\n9 9 99999999999\n1 1 1", "too large"),
        ("coordinate real general\n99999999999 9 1\n1 1 1", "too large"),
    ],
)
def test_faulty_matrix_market(text, message):
    Path("A.mtx").write_text("%%MatrixMarket matrix " + text)
    with pytest.raises(ReadError, match=message):
        read_matrix("A.mtx")


def test_small_files_that_declare_huge_arrays_are_refused():
    Path("A.npy").write_bytes(npy_header(HUGE))
    with zipfile.ZipFile("A.npz", "w") as archive:
        archive.writestr("A.npy", npy_header(HUGE))
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.coo_matrix((10**11, 5)))
    torch.save(torch.zeros(1).expand(HUGE), "A.pt")
    with matlab_hdf5("v73.mat") as file:
        file.create_dataset("A", HUGE, "f8", chunks=(8, 8))
    scipy.io.savemat("v7.mat", {"A": REAL})
    Path("v7.mat").write_bytes(
        Path("v7.mat").read_bytes().replace(struct.pack("2i", 2, 3), struct.pack("2i", *HUGE))
    )
    for name in ("A.npy", "A.npz", "sparse.npz", "A.pt", "v73.mat", "v7.mat"):
        with pytest.raises(ReadError, match=r"too large.*the limit is"):
            read_matrix(name)


class MakesFolder:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_loading_runs_no_code():
    torch.save(MakesFolder(), "A.pt")
    np.save("A.npy", np.array([MakesFolder()]))
    np.savez("A.npz", A=np.array([MakesFolder()]))
    for name, message in [
        ("A.pt", "could run code"),
        ("A.npy", "not numbers"),
        ("A.npz", "no array of numbers"),
    ]:
        with pytest.raises(ReadError, match=message):
            read_matrix(name)
    assert not Path("ran").exists()


def test_unusable_contents_are_named():
    np.save("nan.npy", [[1.0, 2.0], [np.nan, 3.0]])
    np.save("empty.npy", np.zeros((0, 3)))
    np.savez("indices.npz", format="csr", shape=[1, 2], data=[1.0], indices=[99], indptr=[0, 1])
    with h5py.File("plain.mat", "w") as file:
        file["A"] = REAL
    for name, message in [
        ("nan.npy", r"NaN or inf, first at index \[1, 0\]"),
        ("empty.npy", "empty array"),
        ("indices.npz", "must be < 2"),
        ("plain.mat", "HDF5 but not MATLAB's"),
        ("absent.npy", "No such file"),
    ]:
        with pytest.raises(ReadError, match=f"{name}: .*{message}"):
            read_matrix(name)


@pytest.mark.parametrize("suffix", [".npy", ".MAT", ".csv"])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("shape", [(40,), (40, 2), (2, 40), (40, 5)])
def test_what_is_written_reads_back_the_same(suffix, dtype, shape):
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape) * 10.0 ** rng.integers(-20, 20, shape) * (rng.random(shape) < 0.3)
    x = (x + 1j * x[::-1] if "c" in dtype else x).astype(dtype)
    x.flat[:2] = 0, 1
    write_signals(Path("x" + suffix), x)
    np.testing.assert_array_equal(read_matrix("x" + suffix).squeeze(), x)
    if suffix == ".csv":
        np.testing.assert_array_equal(np.loadtxt("x.csv", dtype, delimiter=","), x)


def test_barts_files():
    values = np.arange(6, dtype="<c8") * 1j
    Path("k.cfl").write_bytes(values.tobytes())
    with pytest.raises(ReadError, match=r"needs its header k\.hdr"):
        read_matrix("k.cfl")
    Path("k.hdr").write_text("# Dimensions\n1 2 3 1 1 \n# Command\nphantom -k k\n")
    found = read_matrix("k.cfl")
    assert found.tolist() == [[0, 2j, 4j], [1j, 3j, 5j]]
    with atomic_write("x.cfl") as scratch:
        write_signals(scratch, found)
    assert (Path("x.cfl").read_bytes(), Path("x.hdr").read_text()) == (
        values.tobytes(),
        "# Dimensions\n2 3\n",
    )
    Path("k.cfl").write_bytes(values[:-1].tobytes())
    with pytest.raises(ReadError, match="does not hold the 2 x 3 values"):
        read_matrix("k.cfl")
