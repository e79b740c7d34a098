"""Reading some rows of an array, and pictures in grey."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from PIL import Image

from torchl1l2.io.grey import find_pictures, read_grey
from torchl1l2.io.rows import StoredRows
from torchl1l2.io.source import ReadError, Source

ARRAY = np.random.default_rng(0).normal(size=(300, 40))
SOME = np.array([299, 0, 7, 7])
# The name of the file and of the array in it, how to write it, and whether it can be mapped.
FILES = [
    ("plain.npy", None, lambda path: np.save(path, ARRAY), True),
    ("fortran.npy", None, lambda path: np.save(path, np.asfortranarray(ARRAY.astype(">f8"))), True),
    ("one.npz", None, lambda path: np.savez(path, ARRAY), True),
    ("two.npz", "x", lambda path: np.savez(path, y=-ARRAY, x=np.asfortranarray(ARRAY)), True),
    ("tensor.pt", None, lambda path: torch.save(torch.tensor(ARRAY), path), True),
    ("dict.pt", "x", lambda path: torch.save({"y": torch.ones(2), "x": torch.tensor(ARRAY)}, path), True),
    ("small.npz", None, lambda path: np.savez_compressed(path, ARRAY), False),
    (
        "sparse.npz",
        None,
        lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(ARRAY), False),
        False,
    ),
    ("sparse.pt", None, lambda path: torch.save(torch.tensor(ARRAY).to_sparse(), path), False),
    ("x.mat", "x", lambda path: scipy.io.savemat(path, {"x": ARRAY, "y": 1}), False),
    ("x.csv", None, lambda path: np.savetxt(path, ARRAY, delimiter=","), False),
]


@pytest.mark.parametrize(("file", "name", "write", "is_mapped"), FILES, ids=[case[0] for case in FILES])
def test_rows_of_each_format(file, name, write, is_mapped, tmp_path):
    write(tmp_path / file)
    pickled = pickle.dumps(StoredRows(Source(tmp_path / file, name)))
    rows = pickle.loads(pickled)
    assert rows.shape == ARRAY.shape
    np.testing.assert_array_equal(rows[SOME], ARRAY[SOME])
    assert (len(pickled) < ARRAY.nbytes / 10) == is_mapped


def test_a_mapped_file_may_be_past_the_limit_on_size(tmp_path, monkeypatch):
    monkeypatch.setattr("torchl1l2.io.source.MAX_ENTRIES", 100)
    np.save(tmp_path / "x.npy", np.ones((4000, 500), np.float32))
    tracemalloc.start()
    try:
        assert StoredRows(Source(tmp_path / "x.npy"))[SOME].sum() == 2000
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


def test_faults_are_named_as_by_the_whole_reader(tmp_path):
    np.save(tmp_path / "cut.npy", ARRAY)
    (tmp_path / "cut.npy").write_bytes((tmp_path / "cut.npy").read_bytes()[:-800])
    np.save(tmp_path / "objects.npy", np.array([[{}]]))
    np.savez(tmp_path / "objects.npz", np.array([[{}]]))
    np.savez(tmp_path / "two.npz", x=ARRAY, y=ARRAY)
    for file, message in [
        ("cut.npy", "cut short"),
        ("objects.npy", "not numbers"),
        ("objects.npz", "no array of numbers"),
        ("two.npz", "holds 2 arrays"),
        ("absent.npy", "No such file"),
    ]:
        with pytest.raises(ReadError, match=message):
            StoredRows(Source(tmp_path / file))


def test_pictures_are_found_at_any_depth_and_read_in_grey(tmp_path):
    colour = Image.fromarray(np.random.default_rng(0).integers(256, size=(5, 7, 3), dtype=np.uint8))
    (tmp_path / "a").mkdir()
    for name in ("b.PNG", "a/c.png", "._b.png"):
        colour.save(tmp_path / name)
    Image.fromarray(np.array([[0, 65535]], np.uint16)).save(tmp_path / "deep.png")
    (tmp_path / "notes.txt").touch()
    assert find_pictures(tmp_path) == ["a/c.png", "b.PNG", "deep.png"]
    np.testing.assert_allclose(255 * read_grey(tmp_path / "b.PNG"), colour.convert("L"), atol=0.51)
    assert read_grey(tmp_path / "deep.png").tolist() == [[0, 1]]
