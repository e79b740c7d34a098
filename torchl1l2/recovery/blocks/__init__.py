"""The stages for entries that are zero or non-zero together."""

from .stages import passes_messages, stages_for
from .verdict import verdict

__all__ = ["passes_messages", "stages_for", "verdict"]
