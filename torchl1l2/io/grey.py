"""Find the pictures in a folder, and read them in grey."""

from pathlib import Path

import numpy as np

from .images import read_image
from .source import Source

PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp")
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601, as in Pillow


def find_pictures(folder: Path) -> list[str]:
    """Their paths within the folder, at any depth, in an order that is the same on every system."""
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return sorted(
        path.as_posix()
        for path in paths
        if path.suffix.lower() in PICTURE_SUFFIXES and not any(part.startswith(".") for part in path.parts)
    )


def read_grey(path: Path) -> np.ndarray:
    """`(height, width)` in float32, from 0 to 1 if the file has 8 or 16 bits. Transparency is ignored."""
    picture = read_image(Source(path))
    grey = picture.values if picture.values.ndim == 2 else picture.values @ _LUMA
    return (grey if picture.depth is None else grey / (2**picture.depth - 1)).astype(np.float32)
