"""Filling holes, and removing outliers and noise."""
