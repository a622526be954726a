"""Zarr arrays, groups and OME-Zarr."""
