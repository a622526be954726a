"""What every reader gives to the passes."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

from stpdask.base.raster import Raster
from stpdask.base.raster.grid import Shape


class Source(Raster):
    """An input, with its pixels as a viewer shows them."""

    format: str
    """For people: 'tiled TIFF', 'OME-Zarr 0.5', 'NumPy array'."""
    notes: tuple[str, ...] = ()
    """Choices made in reading it, each naming the flag that makes another."""
    stream: Shape | None = None
    """A part of a chunk, such as a row or a frame, that is cheap if one thread reads them in order."""
    backwards: bool = False
    """Whether that order runs from the last part to the first."""
    advice: str = ""
    """What to do if one chunk is more than the memory budget."""
    variables: Mapping[str, tuple[tuple[int, ...], str]] = {}
    """The shape and type of each array of its file that --variable can name."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that changes when the pixels may have, so that finished work is never mixed with new."""

    def graph(self) -> Any:
        """The Dask array that computes the pixels, as rows x columns x slices. None if they are stored.

        With `metadata.masked`, its blocks are masked arrays.
        """
        return None
