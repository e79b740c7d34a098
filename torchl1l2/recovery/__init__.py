"""The signal, with nothing to tune. Start reading at `call.py`."""

from ._recover import Recoverer, Recovery, recover
from .problem import Method

__all__ = ["Method", "Recoverer", "Recovery", "recover"]
