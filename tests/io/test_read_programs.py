"""Files as MATLAB, Octave, h5py, spreadsheets and compressors write them."""

import bz2
import datetime
import gzip
import lzma
import re
import struct
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from test_read_formats import COMPLEX, REAL, matlab_hdf5

from torchl1l2.io import _text, _workbook, source
from torchl1l2.io.read import ReadError, read_array, read_matrix

FIXTURES = Path(__file__).parent / "fixtures"
SAVED = np.array([[0.5, 0, -3], [0, 0.25, 7]])
CUBE = np.arange(1, 13).reshape(2, 3, 2, order="F")
OCTAVE = {
    "real_matrix": SAVED,
    "complex_matrix": SAVED + 1j * SAVED[::-1],
    "single_matrix": SAVED,
    "single_complex": SAVED + 1j * SAVED[::-1],
    "integers": [[5, 2, 9], [4, 7, -1]],
    "booleans": SAVED > 0,
    "cube": CUBE,
    "complex_cube": CUBE * 1j,
    "sparse_matrix": SAVED,
    "sparse_complex": SAVED + 1j * SAVED[::-1],
    "sparse_booleans": SAVED > 0,
    "diagonal": 2 * np.eye(2, 3),
    "complex_diagonal": np.diag([1j, 2]),
    "row_permutation": np.eye(3)[[1, 2, 0]],
    "column_permutation": np.eye(3)[:, [1, 2, 0]],
    "range": [[0, 0.1, 0.2, 0.3]],
    "scalar": [[2.5]],
    "complex_scalar": [[1 - 2j]],
    "setup.A": SAVED,
    "setup.inner.b": [[1], [2]],
}


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_holds(path, expected, name=None):
    found = read_matrix(path, name)
    found = found.toarray() if scipy.sparse.issparse(found) else found
    assert found.shape == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-15)


def listed(path):
    with pytest.raises(ReadError, match="pick one by name: ") as error:
        read_matrix(path)
    return {entry.partition(" (")[0] for entry in str(error.value).partition("by name: ")[2].split(", ")}


@pytest.mark.parametrize("name", OCTAVE)
def test_octave_text(name):
    assert_holds(FIXTURES / "octave.txt", OCTAVE[name], name)


def test_octave_lists_its_arrays_and_nothing_from_cells_or_handles():
    assert listed(FIXTURES / "octave.txt") == OCTAVE.keys()
    assert read_matrix(FIXTURES / "octave.txt", "single_complex").dtype == np.complex64


def test_octave_text_named_mat():
    assert_holds(FIXTURES / "octave_ascii.mat", SAVED)


@pytest.mark.parametrize("form", ["binary", "hdf5", "zip"])
def test_octaves_other_formats_point_to_one_that_is_read(form):
    with pytest.raises(ReadError, match="save -v7"):
        read_matrix(FIXTURES / f"octave_{form}.mat")
    for name in ("setup.A", "setup.inner.b", "sparse_booleans"):
        assert_holds(FIXTURES / "octave_v7.mat", OCTAVE[name], name)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("matrix\n# rows: 2\n# columns: 2\n1 2\n3", "line 1: A is cut short or damaged"),
        ("sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n3 1 1.5", "A is cut short or damaged"),
        ("diagonal matrix\n# rows: 1000000\n# columns: 1000000\n1", "too large"),
        ("range\n0 1e12 1", "too large"),
        ("matrix\n# rows: 1\n# columns: 2\n1 NA", "holds NaN"),
    ],
)
def test_faulty_octave_text(body, message):
    Path("A.txt").write_text("# name: A\n# type: " + body)
    with pytest.raises(ReadError, match=message):
        read_matrix("A.txt")


def test_a_table_whose_comments_give_a_name_and_a_type_is_a_table():
    Path("A.txt").write_text("# name: run 3\n# type: calibration\n0.5 1.5\n0.2 2.5")
    assert_holds("A.txt", [[0.5, 1.5], [0.2, 2.5]])


def save_struct_v73(path, variables):
    with matlab_hdf5(path) as file:

        def add(group, members):
            for name, value in members.items():
                if isinstance(value, dict):
                    add(group.create_group(name), value)
                else:
                    group[name] = np.atleast_2d(0 if isinstance(value, str) else value).T
                kind = {dict: "struct", str: "char"}.get(type(value), "double")
                group[name].attrs["MATLAB_class"] = np.bytes_(kind)

        add(file, variables)
        file["#refs#/a"] = [[1.0]]  # what a cell holds


@pytest.mark.parametrize("save", [scipy.io.savemat, save_struct_v73], ids=["v7", "v7.3"])
def test_the_fields_of_a_struct(save, caplog):
    fields = {"A": REAL, "note": "text", "inner": {"b": REAL[:1]}}
    save("fields.mat", {"s": fields, "rate": 250.0})
    assert listed("fields.mat") == {"s.A", "s.inner.b", "rate"}
    assert_holds("fields.mat", REAL, "s.A")
    assert_holds("fields.mat", REAL[:1], "s.inner.b")
    save("one.mat", {"s": {"A": REAL}})
    assert_holds("one.mat", REAL)
    save("beside.mat", {"options": fields, "A": REAL.T})
    assert_holds("beside.mat", REAL.T)
    assert "took A, and none of the fields" in caplog.text


def element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8 * (kind != 15))


def opaque(name, class_name):
    """How MATLAB stores a string or a table: flags, three names, and a reference to its subsystem."""
    flags, shape = (
        (lambda kind: element(6, struct.pack("<2I", kind, 0))),
        element(5, struct.pack("<2i", 6, 1)),
    )
    reference = (
        flags(13) + shape + element(1, b"") + element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    )
    names = b"".join(element(1, text) for text in (name, b"MCOS", class_name))
    return element(15, zlib.compress(element(14, flags(17) + names + element(14, reference))))


def test_strings_and_tables_beside_an_array():
    scipy.io.savemat("A.mat", {"A": REAL}, do_compression=True)
    raw = Path("A.mat").read_bytes()
    Path("A.mat").write_bytes(raw[:128] + opaque(b"label", b"string") + raw[128:] + opaque(b"T", b"table"))
    assert_holds("A.mat", REAL)


def test_a_large_sparse_matrix_of_booleans():
    matrix = scipy.sparse.eye(20_000, 30_000, k=3, dtype=bool, format="csc")
    scipy.io.savemat("A.mat", {"A": matrix}, do_compression=True)
    assert (read_matrix("A.mat") != matrix).nnz == 0


def test_what_a_struct_unpacks_to_is_limited(monkeypatch):
    scipy.io.savemat("A.mat", {"s": {"A": np.zeros((200, 200))}}, do_compression=True)
    monkeypatch.setattr(source.Source.check_bytes, "__defaults__", (10**5,))
    with pytest.raises(ReadError, match="too large"):
        read_matrix("A.mat")


def test_plain_hdf5():
    with h5py.File("other.h5", "w") as file:
        file["secret"] = REAL
    with h5py.File("data.hdf5", "w") as file:
        file.create_dataset("run/A", data=COMPLEX, compression="gzip")
        file["run/mask"], file["remark"], file["run/loop"] = REAL > 0, "words", file["run"]
        file["elsewhere"] = h5py.ExternalLink("other.h5", "secret")
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(8, 8))
    assert listed("data.hdf5") == {"run/A", "run/mask", "huge"}
    assert_holds("data.hdf5", COMPLEX, "/run/A")
    assert_holds("data.hdf5", REAL > 0, "run/mask")
    with pytest.raises(ReadError, match="too large"):
        read_matrix("data.hdf5", "huge")
    with pytest.raises(ReadError, match=r"rename it to \.h5"):
        read_matrix(Path("other.h5").rename("other.mat"))
    assert_holds(Path("other.mat").rename("other.h5"), REAL)


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_a_compressed_table(suffix):
    pd.DataFrame(REAL).to_csv(f"A.csv.{suffix}")
    assert_holds(f"A.csv.{suffix}", REAL)


def test_compressed_matrix_market_of_unsigned_integers():
    matrix = np.array([[3, 0], [0, 200]], "u8")
    with gzip.open("A.mtx.gz", "wb") as file:
        scipy.io.mmwrite(file, scipy.sparse.coo_matrix(matrix), field="unsigned-integer")
    assert b"unsigned-integer" in gzip.decompress(Path("A.mtx.gz").read_bytes())
    assert_holds("A.mtx.gz", matrix)


@pytest.mark.parametrize(("packer", "name"), [(gzip, "A.gz"), (bz2, "A.bz2"), (lzma, "A.XZ")])
def test_faults_of_compressed_text(packer, name, monkeypatch):
    monkeypatch.setattr(_text, "MAX_TEXT_BYTES", 10_000)
    for content, message in [
        (packer.compress(b"1.5\n" * 5000), "too large"),
        (packer.compress(b"1.5\n" * 50)[:-9], "cannot be read"),
        (packer.compress(b"\x93NUMPY\1\0"), "Only text may be compressed"),
    ]:
        Path(name).write_bytes(content)
        with pytest.raises(ReadError, match=message):
            read_matrix(name)


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def test_a_sheet_with_a_title_a_margin_and_dates():
    days = [datetime.date(2024, 1, day) for day in (1, 2)]
    rows = [[None, day, *row] for day, row in zip(days, SAVED.tolist(), strict=True)]
    book = workbook(notes=[["no numbers"]], data=[["Run; 3, a|b"], [], [None, "day", "a", "b c", "d"], *rows])
    assert_holds(book, SAVED)
    assert_holds(book, SAVED[:, 1:2], "b c")


def test_a_name_picks_a_sheet_or_a_column_of_one():
    book = workbook(A=SAVED.tolist(), data=[["value", "weight"], [1.234, True], [2.5, False]])
    assert listed(book) == {"A", "data"}
    assert_holds(book, SAVED, "A")
    assert_holds(book, [[1.234], [2.5]], "data/value")
    assert_holds(book, [[1], [0]], "data/weight")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0.5, 1.5], [2.5, None], [3.5, 4.5]], "line 2, column 2: empty cell"),
        ([[0.5, 1.5], ["#DIV/0!", 2.5]], "line 2, column 1: '#DIV/0!' is not a number"),
        ([["=1+1"]], "formula in cell A1 of sheet 'data' was never computed; open the file"),
        ([[0.5, 1.5, "=A1+B1"], [2.5, 3.5, "=A2+B2"]], "formula in cell C1 "),
        ([["=1+1", "=2+2"], [2.5, 3.5]], "formula in cell A1 "),
        ([[0.5], [1.5], ["=A1"]], "formula in cell A3 "),
    ],
)
def test_a_fault_in_a_sheet(rows, message):
    with pytest.raises(ReadError, match=message):
        read_matrix(workbook(data=rows))


def with_saved_value(kind, value, asks_to_recalculate):
    """A column of 0.5, a formula and 1.5, with the formula's value as some program has saved it."""
    with (
        zipfile.ZipFile(workbook(data=[[0.5], ["=A1"], [1.5]])) as old,
        zipfile.ZipFile("b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            cell = f'<c r="A2" t="{kind}"><f>A1</f><v>{value}</v></c>'
            xml = re.sub('<c r="A2".*?</c>', cell, old.read(name).decode())
            new.writestr(name, xml if asks_to_recalculate else xml.replace('fullCalcOnLoad="1"', ""))
    return source.Source(Path("b.xlsx"), length=3, allows_nan=True, allows_gaps=True)


@pytest.mark.parametrize(
    ("kind", "value", "asks", "expected"),
    [("n", 7, False, 7), ("n", 7, True, 7), ("n", 0, False, 0), ("str", "", False, np.nan)],
)
def test_a_formula_gives_its_saved_value(kind, value, asks, expected):
    np.testing.assert_array_equal(
        read_array(with_saved_value(kind, value, asks))[0], [[0.5], [expected], [1.5]]
    )


@pytest.mark.parametrize(("value", "asks"), [("", False), (0, True)], ids=["nothing", "XlsxWriter's 0"])
def test_an_uncomputed_formula_is_neither_a_gap_nor_zero(value, asks):
    with pytest.raises(ReadError, match="formula in cell A2 "):
        read_array(with_saved_value("n", value, asks))


def test_uncomputed_formulas_matter_only_in_the_sheet_that_is_read():
    book = workbook(A=SAVED.tolist(), sums=[["=SUM(A!A1:C1)"]])
    assert listed(book) == {"A", "sums"}
    assert_holds(book, SAVED, "A")


def test_a_workbook_is_held_to_the_limits_of_text(monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1.5
    book.save("far.xlsx")
    with pytest.raises(ReadError, match="too large"):
        read_matrix("far.xlsx")
    with zipfile.ZipFile(workbook(data=[[1.5]]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(10**6))
    monkeypatch.setattr(_workbook, "MAX_TEXT_BYTES", 10**5)
    with pytest.raises(ReadError, match="too large"):
        read_matrix("book.xlsx")
