"""What every reader gives to the passes."""

from abc import abstractmethod

from stpdask.base.raster import Raster


class Source(Raster):
    """An input, with its pixels as a viewer shows them."""

    format: str
    """For people: 'tiled TIFF', 'OME-Zarr 0.5', 'NumPy array'."""
    notes: tuple[str, ...] = ()
    """Choices made in reading it, each naming the flag that makes another."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that changes when the pixels may have, so that finished work is never mixed with new."""
