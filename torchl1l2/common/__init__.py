"""Helpers that know nothing of operators or recovery: argument checks, vector arithmetic, safe writing."""
