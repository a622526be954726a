"""Bare arrays: in memory, in NumPy's files, or as raw bytes."""
