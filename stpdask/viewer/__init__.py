"""A store in the browser, and as OME-Zarr, from a server on loopback."""

from stpdask.viewer.command import Viewer, view

__all__ = ["Viewer", "view"]
