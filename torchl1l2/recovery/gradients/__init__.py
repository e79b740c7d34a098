"""The gradients of `Recoverer`. Start reading at `attachment.py`."""

from .attachment import attach_gradients
from .pinning import watch
from .replay import Recipe, Replay
from .shaped import ShapedRecipe
from .sparse import Notes, SparseRecipe

__all__ = ["Notes", "Recipe", "Replay", "ShapedRecipe", "SparseRecipe", "attach_gradients", "watch"]
