"""The first release's path to the file reader."""

from ..io.read import ReadError, read_matrix

__all__ = ["ReadError", "read_matrix"]
