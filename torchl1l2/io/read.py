"""Read an array from a file, checking its size first and never running code from it."""

import io
import math
import os
import pickle
import warnings
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ._bart import read_cfl
from ._octave import is_octave, read_octave
from ._table import read_table
from ._text import read_lines
from .source import ReadError, Source, describe

__all__ = ["ReadError", "read_matrix"]


def read_matrix(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    hints: Collection[str] = (),
    flag: str | None = None,
    length: int | None = None,
) -> Any:
    """Read .npy, .npz, .mat, .pt, .cfl, HDF5, a workbook, Matrix Market, or text as Octave or a table has it.

    Args:
        path: The file. An unknown extension means text.
        name: The variable, dataset or sheet to take from a file with several, or a table's column.
        hints: For text, words that settle its layout, such as "index" or "decimal-comma".
        flag: The start of the options that error messages suggest, such as "--a".
        length: For measurements, how many each problem has. It helps to tell labels from data.

    Returns:
        A NumPy array or a SciPy CSR matrix of finite 32 or 64 bit floats, real or complex. Text is 2-D.

    Raises:
        ReadError: A `ValueError` that names the file and the fault.
    """
    return read_array(Source(Path(path), name, hints, flag, length))[0]


def read_array(source: Source) -> tuple[Any, np.dtype]:
    """What `read_matrix` returns, and the type that the file stores it in."""
    with source.reading():
        stored = _READERS.get(source.path.suffix.lower(), _read_text)(source)
        return _as_floats(source, stored), stored.dtype


def _as_floats(source: Source, array: Any) -> Any:
    if 0 in array.shape:
        raise source.error(f"holds an empty array ({describe(array.shape)})")
    if array.dtype.kind == "c":
        dtype = "complex64" if array.dtype.itemsize <= 8 else "complex128"
    else:
        dtype = "float32" if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else "float64"
    if isinstance(array, np.ndarray):
        array = values = np.ma.filled(np.asanyarray(array, dtype, order="C"), np.nan)
    else:
        if hasattr(array, "check_format"):
            array.check_format(full_check=True)  # SciPy's kernels trust the indices
        array = array.astype(dtype).tocsr()
        values = array.data
    check_finite(source, values, is_dense=values is array)
    return array


def check_finite(source: Source, values: np.ndarray, is_dense: bool = True) -> None:
    is_bad = np.isinf(values) if source.allows_nan else ~np.isfinite(values)
    if is_bad.any():
        place = f", first at index {np.argwhere(is_bad)[0].tolist()}" if is_dense else ""
        hint = source.missing_hint * bool(np.isnan(values[is_bad]).any())
        raise source.error(f"holds {'inf' if source.allows_nan else 'NaN or inf'}{place}{hint}")


def _read_text(source: Source) -> Any:
    lines = read_lines(source)
    # Whatever the extension: taken for a table, these two would pass as some other array.
    if next(filter(str.strip, lines), "").lstrip(" %").lower().startswith("matrixmarket"):
        from ._market import read_market

        return read_market(source, lines)
    if is_octave(lines):
        return read_octave(source, lines)
    if source.path.name.lower().removesuffix(".gz").endswith((".mtx", ".mm")):
        raise source.error("does not start with a %%MatrixMarket line")
    return read_table(source, lines)


def _read_mat(source: Source) -> Any:
    import h5py

    from ._hdf5 import OCTAVE_REMEDY, read_hdf5
    from ._matlab import read_mat

    with source.path.open("rb") as file:
        start = file.read(128)
    if h5py.is_hdf5(source.path):
        return read_hdf5(source)
    if start.startswith((b"Octave-1-", b"\x1f\x8b")):
        raise source.error(f"is in Octave's own binary format, or is compressed; {OCTAVE_REMEDY}")
    is_text = 0 not in start and not start.startswith(b"MATLAB")
    return _read_text(source) if is_text else read_mat(source)


def _read_hdf5(source: Source) -> Any:
    from ._hdf5 import read_hdf5

    return read_hdf5(source)


def _read_workbook(source: Source) -> Any:
    from ._workbook import read_workbook

    return read_workbook(source)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    start = io.BytesIO(file.read(2**14))  # a header may claim any length
    major, _ = np.lib.format.read_magic(start)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(start)
    return shape, dtype


def _read_npy(source: Source) -> np.ndarray:
    source.refuse_name()
    with source.path.open("rb") as file:
        shape, dtype = _npy_header(file)
    if dtype.kind not in "biufc":
        raise source.error(f"holds values of type {dtype}, not numbers")
    source.check_size(shape)
    if math.prod(shape) * dtype.itemsize > source.path.stat().st_size:
        raise source.error(f"is cut short: it is too small for the {describe(shape)} array that it declares")
    return np.load(source.path, allow_pickle=False)


def _read_npz(source: Source) -> Any:
    with zipfile.ZipFile(source.path) as archive:
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _npy_header(file)
        if {"format", "shape", "data"} <= headers.keys():
            return _read_sparse_npz(source, headers)
        name = source.pick({key: shape for key, (shape, dtype) in headers.items() if dtype.kind in "biufc"})
        source.check_size(headers[name][0])
        with archive.open(f"{name}.npy") as file:
            return np.lib.format.read_array(file, allow_pickle=False)


def _read_sparse_npz(source: Source, headers: Mapping[str, tuple[tuple[int, ...], np.dtype]]) -> Any:
    from scipy.sparse import load_npz

    source.refuse_name()
    for shape, dtype in headers.values():
        source.check_size(shape)
        source.check_bytes(math.prod(shape) * dtype.itemsize)
    matrix = load_npz(source.path)
    source.check_size(matrix.shape, matrix.data.size)
    return matrix


def _read_pt(source: Source) -> Any:
    import torch
    from scipy.sparse import coo_matrix

    from ..common.torch_internals import stored_entries

    source.check_bytes(source.path.stat().st_size)
    if zipfile.is_zipfile(source.path):
        with zipfile.ZipFile(source.path) as archive:
            source.check_bytes(sum(member.file_size for member in archive.infolist()))
    try:
        with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants():
            warnings.simplefilter("ignore")  # notices about pickle protocols and beta layouts
            content = torch.load(source.path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise source.error(
            "is damaged, or holds objects that could run code; save a tensor or a dict of tensors"
        ) from error
    if isinstance(content, torch.Tensor):
        source.refuse_name()
        tensor = content
    else:
        if not isinstance(content, Mapping):
            content = dict(enumerate(content)) if isinstance(content, (list, tuple)) else {}
        tensors = {str(key): value for key, value in content.items() if isinstance(value, torch.Tensor)}
        tensor = tensors[source.pick({key: value.shape for key, value in tensors.items()})]

    def to_numpy(values: torch.Tensor) -> np.ndarray:
        source.check_size(values.shape)  # with a stride of 0, a tiny file holds any shape
        narrow = values.is_floating_point() and values.element_size() < 4  # NumPy has no bfloat16
        return (values.float() if narrow else values).numpy(force=True)

    if tensor.layout == torch.strided:
        return to_numpy(tensor)
    source.check_size(tensor.shape, stored_entries(tensor))
    tensor = tensor.detach().to_sparse_coo().coalesce()
    return coo_matrix((to_numpy(tensor.values()), tuple(tensor.indices().numpy())), tuple(tensor.shape))


_READERS = {".npy": _read_npy, ".npz": _read_npz, ".mat": _read_mat, ".pt": _read_pt, ".pth": _read_pt}
_READERS[".cfl"] = read_cfl
_READERS |= dict.fromkeys((".h5", ".hdf5", ".hdf", ".nc"), _read_hdf5)
_READERS |= dict.fromkeys((".xlsx", ".xlsm"), _read_workbook)
ARRAY_SUFFIXES = (*_READERS, ".mtx", ".mm", ".csv", ".tsv", ".txt", ".dat", ".gz", ".bz2", ".xz", ".zip")
