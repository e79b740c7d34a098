import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from torchl1l2.engines.numba import _compiling, _runtime

pytestmark = pytest.mark.slow

KERNEL = """
from ._runtime import kernel
from .helpers import answer

@kernel
def run(argument):
    return answer()
"""
HELPERS = """
from collections import namedtuple
from ._runtime import helper

Argument = {name} = namedtuple("{name}", "value")

@helper
def answer():
    return {answer}
"""
USE_THE_KERNEL = """
import sys, types
sys.modules["torch"] = types.SimpleNamespace(Tensor=None)  # slow to import, and not used
from kernels.main import run
from kernels.helpers import Argument
print(run(Argument(0)), len(run.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    """A package of one kernel and one helper, around a copy of the runtime."""
    folder = tmp_path / "kernels"
    folder.mkdir()
    shutil.copy(_runtime.__file__, folder)
    shutil.copy(_compiling.__file__, folder)
    (folder / "__init__.py").touch()
    (folder / "main.py").write_text(KERNEL)
    (folder / "helpers.py").write_text(HELPERS.format(name="Old", answer=1))
    return folder


def use(package: Path):
    environment = os.environ | {"XDG_CACHE_HOME": str(package.parent / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-B", "-c", USE_THE_KERNEL]
    return subprocess.run(command, cwd=package.parent, env=environment, check=True, capture_output=True)


def answer_and_cache_hits(package: Path):
    return tuple(map(int, use(package).stdout.split()))


def test_compiling_is_announced_only_when_it_happens(package):
    assert [use(package).stderr.count(b"compiling") for _ in range(2)] == [1, 0]


@pytest.mark.skipif(sys.platform != "linux", reason="redirects the user's cache with XDG_CACHE_HOME")
def test_kernels_are_cached_when_the_package_is_read_only(package):
    (package / "__pycache__").touch()  # a file in the folder's place stops even root
    assert [answer_and_cache_hits(package) for _ in range(2)] == [(1, 0), (1, 1)]
    assert list((package.parent / "cache").rglob("*.nbi"))


@pytest.mark.parametrize(("name", "answer"), [("Old", 2), ("Renamed", 1)])
def test_an_edit_outside_the_kernels_own_file_recompiles_it(package, name, answer):
    assert answer_and_cache_hits(package) == (1, 0)
    (package / "helpers.py").write_text(HELPERS.format(name=name, answer=answer))
    assert answer_and_cache_hits(package) == (answer, 0)


@pytest.mark.parametrize("threads", [1, 3])
def test_an_index_error_in_a_kernel_reaches_the_caller(threads, monkeypatch):
    def faulty(first, last):
        if first <= 5 < last:
            raise IndexError("from the kernel")

    monkeypatch.setattr("torch.get_num_threads", lambda: threads)
    with pytest.raises(IndexError, match="from the kernel"):
        _runtime.run_threaded(faulty, 8, lambda watch: ())
