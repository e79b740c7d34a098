"""Read the files of the `recover` command, and check them against one another."""

from typing import Any, NamedTuple

import numpy as np

from ..io.read import read_array, read_matrix
from ..io.source import MAX_ENTRIES, Source, describe
from ._request import MISSING_HINT, Request

_LARGEST_LABEL = 2**53  # from here on, the readers' float64 can merge two labels


class Problems(NamedTuple):
    """A flat batch of problems, and how its file laid them out.

    Attributes:
        A: The matrix, dense or sparse.
        b: `(batch, m)`, with 0 where a measurement is missing.
        weights: `(m,)` or `(batch, m)`, if there are any.
        groups: `(n,)` integers, if there are any.
        batch_shape: The batch's axes in the file; none for one problem.
        in_columns: Whether each problem was a column.
    """

    A: Any
    b: np.ndarray
    weights: np.ndarray | None
    groups: np.ndarray | None
    batch_shape: tuple[int, ...]
    in_columns: bool

    @property
    def full_weights(self) -> np.ndarray:
        """A weight for each entry of `b`."""
        return np.broadcast_to(True if self.weights is None else self.weights, self.b.shape)

    def laid_out(self, vectors: np.ndarray) -> np.ndarray:
        """One vector for each problem, arranged like the measurements in their file."""
        vectors = vectors.reshape(*self.batch_shape, -1)
        return vectors.T if self.in_columns else vectors


def read_problems(request: Request) -> Problems:
    A = read_matrix(request.a_file, request.a_name, hints=request.a_text, flag="--a")
    if A.ndim != 2:
        raise ValueError(f"{request.a_file}: A must be a matrix, got shape {A.shape}")
    m, n = A.shape
    stored = read_array(request.b_source(m))[0]
    if n == 1 and request.a_name == request.b_name and request.a_file.samefile(request.b_file):
        raise ValueError(f"{request.a_file} gave one vector as both A and b; pass --a-name and --b-name")
    b, in_columns = _orient(request, stored, A.shape)
    batch_shape, b = b.shape[:-1], b.reshape(-1, m)
    if request.joint and not batch_shape:
        raise ValueError(f"--joint needs several problems to share a support, but {request.b_file} holds one")

    is_missing, weights = np.isnan(b), None
    if source := request.weights_source(m):
        weights = _read_weights(source, m, stored.shape, in_columns)
    if is_missing.any():
        weights, b = _without_missing(request, weights, is_missing), np.where(is_missing, 0, b)
    if weights is not None:
        _check_weights(request, np.broadcast_to(weights, b.shape))
    source = request.groups_source(n)
    return Problems(A, b, weights, _read_labels(source, n) if source else None, batch_shape, in_columns)


def _orient(request: Request, b: Any, shape: tuple[int, int]) -> tuple[np.ndarray, bool]:
    """The measurements as `(..., m)`, and whether the file held a batch as columns."""
    m, n = shape
    fits = {"rows": b.shape[-1:] == (m,), "columns": b.ndim == 2 and b.shape[0] == m}
    if b.ndim == 2 and request.batch:
        fits = {request.batch: fits[request.batch]}
    if not any(fits.values()):
        asked = f", with one problem in each of its {request.batch}," if request.batch else ""
        hint = f"; {request.a_file} may be transposed" if n in b.shape and n != m else ""
        if not hint and request.b_source(m).allows_gaps and max(b.shape, default=m) < m:
            hint = "; if an empty line at either end of a text file is a missing measurement, write NaN there"
        raise ValueError(
            f"A is {m} x {n}, so each problem needs {m} measurements, "
            f"but {request.b_file}{asked} is {describe(b.shape)}{hint}"
        )
    if sum(fits.values()) == 2 and m > 1:
        raise ValueError(
            f"{request.b_file} is {m} x {m}, so each row or each column could be one problem; "
            "pass --batch rows or --batch columns"
        )
    problems = int(np.prod(b.shape)) // m
    if problems * max(m, n) > MAX_ENTRIES:
        raise ValueError(
            f"the batch is too large: {problems:,} problems of {m} x {n} need more than the limit of "
            f"{MAX_ENTRIES:,} entries; split {request.b_file}"
        )
    b = _dense(b)
    if problems == 1:
        return b.reshape(m), False
    return (b, False) if fits.get("rows") else (b.T, True)


def _read_weights(source: Source, m: int, b_shape: tuple[int, ...], in_columns: bool) -> np.ndarray:
    weights = read_array(source)[0]
    if weights.dtype.kind == "c":
        raise source.error("weights must be real, but these are complex")
    if _is_vector(weights, m):
        return _dense(weights).reshape(m)
    if weights.shape != b_shape:
        hint = "; they may be transposed" if weights.shape == b_shape[::-1] else ""
        raise source.error(
            f"the weights must be one vector of {m}, or {describe(b_shape)} like b, "
            f"but they are {describe(weights.shape)}{hint}"
        )
    return _dense(weights.T if in_columns else weights).reshape(-1, m)


def _without_missing(request: Request, weights: np.ndarray | None, is_missing: np.ndarray) -> np.ndarray:
    """Weights that are 0 wherever a measurement is missing."""
    if weights is None:
        return ~is_missing
    if request.skip_missing:
        return np.where(is_missing, 0, weights)
    if (is_needed := is_missing & (weights != 0)).any():
        raise ValueError(
            f"{request.b_file}: {_first(is_needed)} is missing, but its weight is not 0{MISSING_HINT}"
        )
    return weights


def _check_weights(request: Request, weights: np.ndarray) -> None:
    if (is_bad := ~(weights >= 0)).any():
        raise ValueError(
            f"{request.row_weights}: weights must be 0 or more, but that of {_first(is_bad)} is "
            f"{weights[is_bad][0]:g}"
        )
    counts = np.count_nonzero(weights, axis=-1)
    if counts.min() <= request.intercept:
        left = "only one, which --intercept takes" if counts.min() else "none"
        raise ValueError(
            f"without the measurements that are missing or have a weight of 0, "
            f"problem {counts.argmin() + 1} of {len(counts)} has {left}"
        )


def _read_labels(source: Source, n: int) -> np.ndarray:
    labels, stored_type = read_array(source)
    if not _is_vector(labels, n):
        raise source.error(
            f"x has {n} entries, so --groups needs one row or column of {n} labels, "
            f"but this is {describe(labels.shape)}"
        )
    if stored_type.kind in "bc":
        raise source.error(f"labels must be integers, but these are {stored_type}")
    labels = _dense(labels).reshape(n)
    for is_bad, rule in ((labels % 1 != 0, "integers"), (abs(labels) >= _LARGEST_LABEL, "within 2^53 of 0")):
        if is_bad.any():
            raise source.error(
                f"labels must be {rule}, but label {is_bad.argmax() + 1} is {labels[is_bad][0]}"
            )
    return labels.astype(np.int64)


def _is_vector(array: Any, length: int) -> bool:
    return array.shape in ((length,), (1, length), (length, 1))


def _dense(array: Any) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.toarray()


def _first(is_marked: np.ndarray) -> str:
    """Where the first mark is in a `(batch, m)` array, counted from 1."""
    problem, measurement = np.argwhere(is_marked)[0] + 1
    return f"measurement {measurement}" + f" of problem {problem}" * (len(is_marked) > 1)
