"""Write recovered signals."""

import os
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ._bart import write_cfl

SIGNAL_FORMATS = (".npy", ".mat", ".csv", ".cfl")
PLOT_FORMATS = (".png", ".pdf", ".svg")


def check_output(path: Path, flag: str, formats: Collection[str], inputs: Collection[Path] = ()) -> None:
    """Raise now what would otherwise fail only after the work is done."""
    folder = path.resolve().parent
    if path.suffix.lower() not in formats:
        raise ValueError(f"{flag} must end in one of {', '.join(formats)}, got {path}")
    if not folder.is_dir():
        raise ValueError(f"{flag}: the folder {folder} does not exist")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise ValueError(f"{flag}: the folder {folder} is not writable")
    if path.exists() and any(path.samefile(other) for other in inputs):
        raise ValueError(f"{flag} would overwrite the input {path}")


def write_signals(path: Path, x: np.ndarray, name: str = "x") -> None:
    """Write `x` as `name` in .mat, and but for .cfl with all its digits. A vector becomes a column."""
    suffix = path.suffix.lower()
    if suffix == ".cfl":
        write_cfl(path, x)
        return
    with path.open("wb") as file:  # given a name, the libraries would add to an upper-case extension
        if suffix == ".npy":
            np.save(file, x)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(file, {name: x}, oned_as="column")
        else:
            for row in x.reshape(len(x), -1):
                file.write((",".join(map(_spell, row.tolist())) + "\n").encode())


def _spell(value: float | complex) -> str:
    if isinstance(value, bool):
        return str(int(value))
    return f"{value.real}{value.imag:+}j" if isinstance(value, complex) else repr(value)
