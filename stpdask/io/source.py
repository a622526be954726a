"""What every reader gives to the passes."""

from abc import abstractmethod
from collections.abc import Mapping
from copy import copy
from typing import Any, Literal, NamedTuple

from stpdask.base.messages import Message
from stpdask.base.raster import Raster
from stpdask.base.raster.grid import Shape
from stpdask.io.versions import Versions

Rereading = Literal["fetches", "decodes", "computes"]
"""What reading a chunk again does: it takes it from memory, decodes it, or runs the caller's graph."""
MANY_FILES = 512
"""So many small files take some tenths of a second to open, which is worth a task of its own."""


class Caution(Message):
    """A note which is a warning for whoever makes a store or a copy of the input."""


class LeftOut(Caution):
    """A note which says that a part of the input is not read. No store can then stand for all of it."""


class Inverted(str):
    """A note which says that the file stores white as 0, and that its samples were turned to match."""


class Crop(NamedTuple):
    """Where a source lies in the larger one that it was cut from. Both are rows x columns x slices."""

    start: Shape
    whole: Shape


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
    portable: bool = False
    """Whether other processes can read it although it has no `locations`."""
    rereading: Rereading = "decodes"
    threaded: bool = False
    """Whether threads are known to decode its chunks side by side, with no lock between them."""
    provable: bool = True
    """Whether `fingerprint` stays the same while the pixels do. If not, it is new each time."""
    never_staged: bool = False
    """Whether the caller forbade a copy."""
    file_count: int = 1
    """How many files a read of all of it opens as images, each with a header to parse."""
    crop: Crop | None = None
    versions: Versions = Versions()
    """Of its files, as they were opened. A source that is made from another has the other's."""

    @abstractmethod
    def fingerprint(self) -> str:
        """Text that changes when the pixels may have, so that finished work is never mixed with new."""

    @property
    def cautions(self) -> list[str]:
        return [str(note) for note in self.notes if isinstance(note, Caution)]

    def for_tasks(self) -> "Source":
        """Return the source without its `versions`, which would otherwise travel with every task."""
        source = copy(self)
        source.versions = self.versions.forgotten()
        return source

    def rework(self) -> int:
        """How many times more work it is to read each chunk alone than all of them together."""
        return 1

    def snapshot(self) -> "Source":
        """Return a source that stays the same when the caller changes their array, where memory allows."""
        return self

    def graph(self) -> Any:
        """The Dask array that computes the pixels, as rows x columns x slices. None if they are stored.

        With `metadata.holes.masked`, its blocks are masked arrays.
        """
        return None

    def graph_as_given(self) -> Any:
        """Return the same array in the layout's own shape and order of axes, which takes no rechunking."""
        return None
