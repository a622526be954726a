"""Tiles, memory and tasks, worked out from shapes alone."""
