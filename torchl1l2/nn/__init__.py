"""Layers and networks."""

from ._clusters import room_for_clusters as room_for_clusters  # for training; not part of the API
from ._schedule import AdaptiveSchedule as AdaptiveSchedule  # likewise
from .layer import L1L2Layer
from .learned import LearnedPPGA

__all__ = ["L1L2Layer", "LearnedPPGA"]
