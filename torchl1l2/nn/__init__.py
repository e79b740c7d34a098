"""Layers and networks."""

from ._schedule import AdaptiveSchedule as AdaptiveSchedule  # for training; not part of the API
from .layer import L1L2Layer
from .learned import LearnedPPGA

__all__ = ["L1L2Layer", "LearnedPPGA"]
