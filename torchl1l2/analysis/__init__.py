"""Signals that are sparse in a transform: `recover` with `shape` or `transform`. Start at `stages.py`."""
