"""All that is done to the measurements so that a prior can answer for white noise. Start at `layers.py`."""

from .data import Data, Found, checked_data
from .hints import is_white
from .layers import answer_data
from .parts import Shared
from .uncertainty import uncertainty_of

__all__ = ["Data", "Found", "Shared", "answer_data", "checked_data", "is_white", "uncertainty_of"]
