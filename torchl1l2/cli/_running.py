"""What the commands that call `recover` share: the device, and warnings in terms of their options."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..solution import ConvergenceWarning

_AS_FLAGS = {
    r"\b(raise|lower|give|set) noise": r"\1 --noise",
    r"\bmax_nonzeros\b": "--max-nonzeros",
    r", and use mode='valid'.*": "",  # `image deblur` always does
}


def find_device(name: str, dtypes: tuple[torch.dtype, ...]) -> torch.device:
    try:
        for dtype in dtypes:
            torch.zeros(1, dtype=dtype, device=name).cpu()
    except Exception as error:  # each backend has its own way to say that it is missing
        reason = str(error).partition("\n")[0].partition(". ")[0]
        raise ValueError(f"--device {name} cannot be used: {reason}") from error
    return torch.device(name)


@contextmanager
def convergence_causes() -> Iterator[dict[str, list[int]]]:
    """Hold back each `ConvergenceWarning`. Afterwards the dict maps their causes to the problems affected."""
    causes: dict[str, list[int]] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        yield causes
    for warning in caught:
        if isinstance(warning.message, ConvergenceWarning):
            for text, problems in warning.message.problems.items():
                causes[_with_flags(text)] = problems
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


def _with_flags(text: str) -> str:
    for keyword, flag in _AS_FLAGS.items():
        text = re.sub(keyword, flag, text)
    return text
