import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchl1l2 as tl

USE_A_KERNEL = """
import numpy as np
from torchl1l2.engines.numba._stepwise import invert_column_norms
invert_column_norms(np.ones((1, 2, 2)), np.empty((1, 2)))
print(len(invert_column_norms.stats.cache_hits))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="redirects the user's cache with XDG_CACHE_HOME")
def test_kernels_are_cached_when_the_package_is_read_only(tmp_path):
    package = shutil.copytree(
        Path(tl.__file__).parent, tmp_path / "torchl1l2", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "engines" / "numba" / "__pycache__").touch()  # a file in the folder's place stops even root
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", USE_A_KERNEL]
    assert [int(subprocess.check_output(command, cwd=tmp_path, env=environment)) for _ in range(2)] == [0, 1]
    assert list((tmp_path / "cache").rglob("*.nbi"))
