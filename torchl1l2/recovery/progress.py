"""The progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..core.driver import Progress, silent


@contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Progress]:
    if not shown:
        yield silent
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {n:.1f}/{total} [{elapsed}<{remaining}]"  # an image advances in fractions
    with tqdm(total=total, desc="recover", bar_format=layout, delay=0.5) as bar:
        yield lambda problems: bar.update(min(problems, total - bar.n))
