"""The stages for entries that are zero or non-zero together, and the last look at their answers."""

from .review import review
from .stages import passes_messages, stages_for

__all__ = ["passes_messages", "review", "stages_for"]
