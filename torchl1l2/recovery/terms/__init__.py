"""The stages for the best least-squares fit of at most k terms."""

from .stages import as_answer, stages_for

__all__ = ["as_answer", "stages_for"]
