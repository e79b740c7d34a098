"""Where the user's own signals come from: the rows of an array, or the pictures in a folder."""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from torchl1l2.io.grey import PICTURE_SUFFIXES, find_pictures, read_grey
from torchl1l2.io.rows import StoredRows
from torchl1l2.io.source import ReadError, Source, describe

from ._checks import DataError

# Entries that are checked at the start, in about a second. Every later read is checked too.
_FIRST_LOOK = 2**26
_ENTRIES_PER_READ = 2**20
_FINGERPRINT_ROWS = 8


class Rows:
    """The rows of an array or of a file, in single precision.

    Args:
        array: A path, a tensor, or anything with a shape that takes an array of indices.
        name: The argument that it came as.
        variable: Its name in a file with several.
    """

    varies = False  # whether an index gives another signal each time

    def __init__(self, array: Any, name: str, variable: str | None = None) -> None:
        self._label = f"{name}: {array}" if _is_path(array) else name
        if _is_path(array):
            with _faults_of(name):
                array = StoredRows(Source(Path(array), variable))
        elif not hasattr(array, "shape"):
            raise TypeError(f"{name} must be a path, an array or a tensor, got {type(array).__name__}")
        if not 2 <= len(array.shape) <= 4 or 0 in array.shape:
            raise DataError(
                f"{self._label} must have shape (count, n), (count, height, width) or "
                f"(count, depth, height, width), got {tuple(array.shape)}"
            )
        self._array = array.numpy(force=True) if isinstance(array, Tensor) else array
        self.count, self.shape = int(array.shape[0]), tuple(map(int, array.shape[1:]))
        self._take_first_look()

    def take(self, indices: np.ndarray, generator: torch.Generator | None = None) -> Tensor:
        """`(len(indices), n)`."""
        rows = self._array[indices]
        rows = np.asarray(rows.toarray() if hasattr(rows, "toarray") else rows)
        if rows.dtype.kind not in "biufc":
            raise DataError(f"{self._label} holds values of type {rows.dtype}, not numbers")
        with np.errstate(over="ignore"):
            rows = rows.astype(np.complex64 if rows.dtype.kind == "c" else np.float32, order="C")
        rows = rows.reshape(len(indices), -1)
        is_bad = ~np.isfinite(rows).all(-1)
        if is_bad.any():
            raise DataError(
                f"{self._label} holds NaN, inf or a value beyond single precision, "
                f"in row {indices[is_bad][0]} (counted from 0)"
            )
        return torch.from_numpy(rows)

    def fingerprint(self) -> int:
        some = np.linspace(0, self.count - 1, _FINGERPRINT_ROWS).astype(np.int64)
        return zlib.crc32(self.take(some).numpy().tobytes())

    def _take_first_look(self) -> None:
        n = math.prod(self.shape)
        count, at_once = min(self.count, math.ceil(_FIRST_LOOK / n)), math.ceil(_ENTRIES_PER_READ / n)
        reads = (np.arange(start, min(start + at_once, count)) for start in range(0, count, at_once))
        if not sum(bool(self.take(indices).any()) for indices in reads) and count == self.count:
            raise DataError(f"{self._label} holds only zeros")


class Pictures:
    """The pictures in a folder, in grey, each cropped at random or resized."""

    def __init__(self, folder: Path, shape: Sequence[int] | None, fit: str) -> None:
        self._folder, self.names = folder.resolve(), find_pictures(folder)
        if not self.names:
            raise DataError(f"signals: {folder} holds no pictures ({', '.join(PICTURE_SUFFIXES)})")
        if shape is None or len(shape) != 2:
            raise DataError(
                f"shape must be the [height,width] to crop or resize the pictures to, got {shape}"
            )
        self.count, self.shape, self.varies = len(self.names), tuple(shape), fit == "crop"
        # Those of the first look are kept. Under random access, a cache gains nothing by replacing any.
        self._kept: list[np.ndarray] = []
        entries = 0
        while entries < _FIRST_LOOK and len(self._kept) < self.count:
            picture = self._read(len(self._kept))
            self._kept.append(self._fitted(picture))
            entries += picture.size

    def take(self, indices: np.ndarray, generator: torch.Generator | None = None) -> Tensor:
        """`(len(indices), height * width)`."""
        (height, width), crops = self.shape, []
        for index in indices:
            picture = self._kept[index] if index < len(self._kept) else self._fitted(self._read(index))
            top, left = (
                int(torch.randint(spare + 1, (), generator=generator))
                for spare in np.subtract(picture.shape, self.shape)
            )
            crops.append(picture[top : top + height, left : left + width])
        return torch.from_numpy(np.stack(crops)).flatten(1)

    def fingerprint(self) -> int:
        return zlib.crc32(os.fsencode("\n".join(self.names)))

    def _read(self, index: int) -> np.ndarray:
        path = self._folder / self.names[index]
        with _faults_of("signals"):
            picture = read_grey(path)
        if self.varies and np.less(picture.shape, self.shape).any():
            raise DataError(
                f"shape: {path} is {describe(picture.shape)}, too small for a crop of "
                f"{describe(self.shape)}; lower the shape, or set fit to resize"
            )
        return picture

    def _fitted(self, picture: np.ndarray) -> np.ndarray:
        if self.varies:
            return picture
        height, width = self.shape
        # Unlike sharper filters, this one stays within the picture's range of values.
        return np.asarray(ImageOps.fit(Image.fromarray(picture), (width, height), Image.Resampling.BILINEAR))


def open_signals(
    signals: Any, variable: str | None = None, shape: Sequence[int] | None = None, fit: str = "crop"
) -> Rows | Pictures:
    if isinstance(signals, (Rows, Pictures)):
        return signals
    if _is_path(signals) and Path(signals).is_dir():
        if variable is not None:
            raise DataError(f"signals_variable names an array in a file, but {signals} is a folder")
        return Pictures(Path(signals), shape, fit)
    rows = Rows(signals, "signals", variable)
    if fit != "crop":
        raise DataError("fit applies only to a folder of pictures")
    if shape is not None:
        if math.prod(shape) != math.prod(rows.shape):
            raise DataError(f"shape is {describe(shape)}, but each signal is {describe(rows.shape)}")
        rows.shape = tuple(shape)
    return rows


def _is_path(value: Any) -> bool:
    return isinstance(value, (str, os.PathLike))


@contextmanager
def _faults_of(name: str) -> Iterator[None]:
    try:
        yield
    except ReadError as error:
        raise DataError(f"{name}: {error}") from error
