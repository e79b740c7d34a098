"""A file as lines of text."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path
from typing import IO, Any

from .source import MAX_TEXT_BYTES, MAX_TEXT_LINES, Source

_NOT_TEXT = (
    "is not text, or is UTF-16 without a byte-order mark. Save it as UTF-8 CSV or as .npy, .npz, .mat, .pt, "
    ".h5 or .xlsx. Only text may be compressed, and its name must then end in .gz, .bz2, .xz or .zip"
)


def read_lines(source: Source) -> list[str]:
    from bs4 import UnicodeDammit

    source.check_bytes(source.path.stat().st_size, MAX_TEXT_BYTES)
    with _OPENERS.get(source.path.suffix.lower(), open)(source.path, "rb") as file:
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise source.error(f"is too large: the limit for text is {MAX_TEXT_BYTES:,} bytes, unpacked")
    # Legacy code pages agree on digits, so taking one for another can garble only the words.
    text = UnicodeDammit(raw, user_encodings=["utf-8", "cp1252", "latin-1"]).unicode_markup or ""
    if "\0" in text:
        raise source.error(_NOT_TEXT)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    check_lines(source, text.count("\n"))
    return text.split("\n")


def check_lines(source: Source, count: int) -> None:
    if count > MAX_TEXT_LINES:
        raise source.error(f"is too large: the limit for a table is {MAX_TEXT_LINES:,} lines")


def _only_member(path: Path, _: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
        if len(names) != 1:
            raise ValueError(f"it is an archive of {len(names)} files; unpack it")
        return archive.open(names[0])


_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open, ".zip": _only_member}
