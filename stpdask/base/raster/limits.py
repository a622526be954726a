"""The largest array that is taken from a source or a store."""

MAX_AXES = 16
MAX_SIDE = 2**31 - 1
MAX_BYTES = 10**15
