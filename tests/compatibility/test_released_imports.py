"""Import paths of the first release whose code now lives elsewhere."""

import pytest

from torchl1l2.cli.read import ReadError, read_matrix


def test_the_file_reader_is_still_under_cli(tmp_path):
    path = tmp_path / "A.csv"
    path.write_text("0.5,2\n3,4.5\n")
    assert read_matrix(path).tolist() == [[0.5, 2], [3, 4.5]]
    with pytest.raises(ReadError, match=r"missing\.npy"):
        read_matrix(tmp_path / "missing.npy")
