"""Writing a file without ever leaving half of one."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path of the same name, which replaces `path` only if the block succeeds.

    Any file that the block writes beside it, such as a header, moves with it. A file that is replaced passes
    on its permissions. Until then the new one is in a private folder.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    # A rename is atomic only within one file system, so the scratch folder sits beside the target.
    with tempfile.TemporaryDirectory(prefix=".torchl1l2-", dir=target.parent) as folder:
        scratch = Path(folder, Path(path).name)
        yield scratch
        moves = {new: Path(path).with_name(new.name).resolve() for new in {scratch, *Path(folder).iterdir()}}
        for new, old in moves.items():
            with new.open("rb+") as written:
                os.fsync(written.fileno())
            if old.is_file():
                _copy_permissions(old, new)
        for new, old in moves.items():
            os.replace(new, old)


def _copy_permissions(old: Path, new: Path) -> None:
    wanted, found = old.stat(), new.stat()
    if (found.st_uid, found.st_gid) != (wanted.st_uid, wanted.st_gid):
        with suppress(OSError):  # setting the group takes a member, and setting the owner takes root
            os.chown(new, -1, wanted.st_gid)
            os.chown(new, wanted.st_uid, -1)
    with suppress(PermissionError):  # a file system without permissions, such as FAT
        shutil.copystat(old, new)
        os.utime(new)  # copystat brought the old times along
        if new.stat().st_gid != wanted.st_gid:
            # Another group gets only what everybody had.
            everybody = wanted.st_mode & (wanted.st_mode >> 3) & 0o7
            new.chmod(wanted.st_mode & 0o700 | everybody << 3 | everybody)
