"""The arithmetic behind `solve` and `recover`."""
