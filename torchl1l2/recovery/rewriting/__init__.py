"""`intercept`, `row_weights` and `robust`, which turn a problem into an ordinary one on other rows."""

from .call import Kept, rewritten_call

__all__ = ["Kept", "rewritten_call"]
