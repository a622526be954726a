"""Compiling inner loops with Numba, and keeping their machine code."""
