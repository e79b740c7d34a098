"""BART's arrays: complex64 values in a .cfl file, columns first, and their sizes in a .hdr file beside it."""

import math
from pathlib import Path

import numpy as np

from .source import Source, describe


def read_cfl(source: Source) -> np.ndarray:
    """Without the axes of length 1, as BART gives every array 16."""
    source.refuse_name()
    header = source.path.with_suffix(".hdr")
    if not header.is_file():
        raise source.error(f"needs its header {header.name} beside it")
    shape = [size for size in np.loadtxt(header, int, skiprows=1, max_rows=1, ndmin=1).tolist() if size != 1]
    source.check_size(shape)
    if source.path.stat().st_size != 8 * math.prod(shape):
        raise source.error(f"does not hold the {describe(shape)} values that {header.name} declares")
    return np.fromfile(source.path, "<c8").reshape(shape or 1, order="F")


def write_cfl(path: Path, x: np.ndarray) -> None:
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, x.shape))}\n")
    x.astype("<c8").T.tofile(path)
