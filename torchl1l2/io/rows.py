"""Read some rows of an array, which may be far larger than memory."""

import struct
import zipfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .read import read_array
from .source import Source

_ZIP_HEADER = struct.Struct("<26xHH")  # ends with the lengths of the name and the extra field, which follow


class StoredRows:
    """An array in any format of `read_matrix`, to be indexed along its first axis.

    A .npy file, an uncompressed .npz file and a dense tensor in a .pt file are memory-mapped, and have no
    limit on their size. Each read maps the file anew, so that the pages it touched do not stay with the
    process, and a pickled copy holds no data. Their values are not checked. Other files are read whole.
    """

    def __init__(self, source: Source) -> None:
        self._map = _mapper(source)
        self._whole = None if self._map else read_array(source)[0]
        self.shape: tuple[int, ...] = self._array().shape

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        rows = self._array()[indices]
        return np.asarray(rows) if isinstance(rows, np.ndarray) else rows.toarray()

    def _array(self) -> Any:
        return self._map() if self._map else self._whole


def _mapper(source: Source) -> Callable[[], np.ndarray] | None:
    """None for a file that cannot be mapped. If that is for a fault, `read_array` goes on to name it."""
    with suppress(Exception):
        mapper = partial(_MAPPERS[source.path.suffix.lower()], source.path.resolve(), source.name)
        if mapper().dtype.kind in "biufc":
            return mapper
    return None


def _map_npy(path: Path, name: str | None) -> np.ndarray:
    return _pick({None: np.lib.format.open_memmap(path, "r")}, name)


def _map_npz(path: Path, name: str | None) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        member = _pick({info.filename.removesuffix(".npy"): info for info in archive.infolist()}, name)
        if member.compress_type != zipfile.ZIP_STORED or "format.npy" in archive.namelist():
            raise ValueError("compressed, or a sparse matrix")
    with path.open("rb") as file:
        file.seek(member.header_offset)
        file.seek(sum(_ZIP_HEADER.unpack(file.read(_ZIP_HEADER.size))), 1)
        np.lib.format.read_magic(file)
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(file)
        if dtype.hasobject:
            raise ValueError("not numbers")
        return np.memmap(file, dtype, "r", file.tell(), shape, "F" if is_fortran else "C")


def _map_pt(path: Path, name: str | None) -> np.ndarray:
    import torch

    with torch.sparse.check_sparse_tensor_invariants():
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    return _pick(content if isinstance(content, dict) else {None: content}, name).detach().numpy()


def _pick(arrays: dict[Any, Any], name: str | None) -> Any:
    return next(iter(arrays.values())) if name is None and len(arrays) == 1 else arrays[name]


_MAPPERS = {".npy": _map_npy, ".npz": _map_npz, ".pt": _map_pt, ".pth": _map_pt}
