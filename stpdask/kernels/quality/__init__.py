"""Measuring how close a copy is to its source."""
