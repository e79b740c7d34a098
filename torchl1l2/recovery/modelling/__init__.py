"""Seek the support and the noise model together, for single entries of a matrix. Start at `choice.py`."""

from .choice import or_modelled

__all__ = ["or_modelled"]
