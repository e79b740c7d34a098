"""`recover` with `max_nonzeros`: the best least-squares fit of at most k terms that can be found."""

from .driver import best_terms

__all__ = ["best_terms"]
