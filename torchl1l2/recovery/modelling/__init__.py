"""The stages assume white noise and the right A. Here other models compete. Start at `choice.py`."""

from .choice import best_model

__all__ = ["best_model"]
