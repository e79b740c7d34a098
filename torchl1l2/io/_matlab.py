"""MATLAB files: up to v7 through SciPy, v7.3 through HDF5."""

import warnings
from typing import Any

import h5py
import numpy as np
import scipy.io
from scipy.sparse import csc_matrix

from .source import Source

_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC = {"double", "single", "logical", "sparse", *_INTEGERS}


def read_mat(source: Source) -> Any:
    with source.path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"# "):
        raise source.error("is in Octave's text format; save it with `save -v7`")
    if h5py.is_hdf5(source.path):
        return _read_hdf5(source, has_banner=start == b"MATLAB")
    variables = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(source.path)}
    name = source.pick(
        {key: shape for key, (shape, kind) in variables.items() if kind in _NUMERIC and key[:2] != "__"}
    )
    shape, kind = variables[name]
    # The listing omits a sparse matrix's count of entries, but the format caps them at 4 GiB.
    source.check_size(shape, 0 if kind == "sparse" else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # either of SciPy's sparse classes will do
        return scipy.io.loadmat(source.path, variable_names=[name])[name]


def _read_hdf5(source: Source, has_banner: bool) -> Any:
    with h5py.File(source.path, "r") as file:
        nodes = _members(file)
        shapes = {name: shape for name, node in nodes.items() if (shape := _shape(node)) is not None}
        name = source.pick(shapes)
        node = nodes[name]
        if not has_banner and "MATLAB_class" not in node.attrs:
            raise source.error("is HDF5 but not MATLAB's, so its rows cannot be told from its columns")
        if 0 in shapes[name]:
            return np.empty((0, 0))
        if isinstance(node, h5py.Dataset):
            return _values(source, node).T  # MATLAB stores columns first
        source.check_size(shapes[name], 0)
        parts = _members(node)
        if "data" not in parts:  # a matrix of zeros
            return csc_matrix(shapes[name])
        rows, starts = (_values(source, parts[key]).astype(np.int64) for key in ("ir", "jc"))
        return csc_matrix((_values(source, parts["data"]), rows, starts), shapes[name])


def _members(group: h5py.Group) -> dict[str, Any]:
    """A group's own members; links could lead into other files."""
    return {key: group[key] for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)}


def _shape(node: Any) -> tuple[int, ...] | None:
    """The shape that MATLAB shows, or None if the variable is not numeric."""
    kind = node.attrs.get("MATLAB_class", "double")
    if (kind.decode() if isinstance(kind, bytes) else kind) not in _NUMERIC:
        return None
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
    if not isinstance(node, h5py.Dataset):
        return None
    return (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]


def _values(source: Source, dataset: h5py.Dataset) -> np.ndarray:
    if dataset.external or dataset.is_virtual:
        raise source.error("keeps its data in other files, which are not read")
    is_complex = dataset.dtype.names == ("real", "imag")
    if not is_complex and dataset.dtype.kind not in "biufc":
        raise source.error(f"holds values of type {dataset.dtype}, not numbers")
    source.check_size(dataset.shape[::-1])
    source.check_bytes(dataset.size * dataset.dtype.itemsize)
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if is_complex else values
