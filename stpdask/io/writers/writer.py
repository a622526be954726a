"""What every output format gives to the export pass."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout, Metadata, Window
from stpdask.base.raster.grid import Shape, ceil_div, round_up
from stpdask.io.writers.cf import STORED_NUMBERS
from stpdask.io.writers.losses import meanings

Mask = NDArray[np.bool_] | None
"""A tile's hidden samples. None only if the raster is not masked."""

TILE_SIDES = (512, 256, 128, 64, 32, 16)
TOP_LEVEL_SIDE = 512
"""A pyramid ends with the first level that is no larger than this."""


class UnsuitableError(Exception):
    """A format cannot hold the data. The text completes 'PNG cannot hold ...'."""


class Writer(ABC):
    """Workers `encode` tiles; the client may then `append` each result to the file, in C order.

    A writer pickles small. Making one touches nothing, and raises UnsuitableError if the data do not suit.
    """

    name: str
    suffixes: tuple[str, ...]
    folder = False
    appends = True
    """If not, `encode` writes the tile itself."""
    pyramid = False
    wide = False
    """Whether tiles should span as many columns as they can."""
    copies = 0.0
    """Memory that `encode` works in, in sizes of its tile, beside the tile and the result."""
    marked = False
    """Whether it keeps all metadata in a place of stpdask's own, which other programs do not read."""
    holds_mask = False
    """Whether other programs will see the mask as one."""

    def __init__(self, layout: Layout, metadata: Metadata) -> None:
        self.layout, self.metadata = layout, metadata
        self.axes = layout.axes
        """The order in which the file stores them."""

    def require_library(self) -> None:  # noqa: B027
        """Refuse before any work if an optional dependency is missing."""

    @property
    def has_one_packing(self) -> bool:
        """Whether it follows CF, which gives all slices one scale and offset."""
        return False

    @property
    def hole(self) -> int | float | None:
        """What hidden samples become where the format has no mask. None leaves them as they are."""
        if self.holds_mask or self.metadata.holes.background is not None:
            return self.metadata.holes.background
        if self.metadata.holes.nodata is None and self.layout.dtype.kind in "fc":
            return math.nan
        return self.metadata.holes.nodata

    def holds(self) -> set[str]:
        """Those of `losses.meanings` that other programs will find in the file."""
        return set()

    def notes(self) -> list[str]:
        """What the format has no place for."""
        held = self.holds()
        if not (lost := [words for name, words in meanings(self.metadata).items() if name not in held]):
            return []
        fate = "only stpdask will read back" if self.marked else "stay in the store alone"
        return [f"This {self.name} has no place for these, which {fate}: {'; '.join(lost)}"]

    def warnings(self) -> list[str]:
        """Of holes that will look like data, and values that will be misread."""
        is_misread = self.has_one_packing and len(self.metadata.packings) > 1
        return self._mask_warnings() + ([STORED_NUMBERS] if is_misread else [])

    def _mask_warnings(self) -> list[str]:
        if not self.metadata.holes.masked or self.holds_mask:
            return []
        if self.metadata.holes.background is not None:
            return [f"{self.name} cannot hold a mask, so other programs will show unscanned parts as glass"]
        if self.hole is not None:
            return []
        return [
            f"{self.name} cannot hold a mask, and no nodata value is set, so other programs will take the "
            "hidden samples for data; a .tif keeps the mask"
        ]

    @property
    def levels(self) -> list[Shape]:
        """The tensor at each resolution."""
        shapes = [self.layout.tensor_shape]
        while self.pyramid and max(shapes[-1][:2]) > TOP_LEVEL_SIDE:
            rows, columns, slices = shapes[-1]
            shapes.append((ceil_div(rows, 2), ceil_div(columns, 2), slices))
        return shapes

    def units(self) -> list[tuple[int, int]]:
        """Rows x columns of which a tile may be a multiple, best first."""
        rows, columns = (round_up(side, TILE_SIDES[-1]) for side in self.layout.tensor_shape[:2])
        return [(min(side, rows), min(side, columns)) for side in TILE_SIDES]

    def depth(self, wanted: int) -> int:
        """A number of slices near this one that a tile may have."""
        return self.layout.tensor_shape[2]

    @abstractmethod
    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        """Write whatever comes before the pixels."""

    @abstractmethod
    def encode(self, level: int, window: Window, pixels: NDArray[Any], mask: Mask) -> Any: ...

    @contextmanager
    def reopen(self, location: str) -> Iterator[Any]:
        """The file that `append` takes."""
        with Path(location).open("rb+") as file:
            file.seek(0, 2)
            yield file

    def append(self, file: Any, level: int, window: Window, encoded: Any) -> None:
        raise NotImplementedError

    def finish(self, location: str) -> None:  # noqa: B027
        """Whatever follows the last tile."""

    def late_warnings(self) -> list[str]:
        """Of what only the pixels could show, once they are written."""
        return []


def picture_colour(layout: Layout, metadata: Metadata) -> tuple[str, bool]:
    """The colour model of slices that are all one picture's samples, and whether the last is alpha."""
    slices = layout.tensor_shape[2]
    long = [axis for axis in layout.slice_axes if layout.size_of(axis) > 1]
    if slices > 4 or len(long) > 1 or (long and long[0] not in ("S", "C", layout.axes[-1])):
        raise UnsuitableError(f"{slices} slices along {' and '.join(long)}")
    if metadata.colour.model in ("cmyk", "lab"):
        return metadata.colour.model, metadata.colour.alpha is not None
    unlabelled = metadata.colour.model is None and layout.axes[-1] in long
    if slices % 2 == 0 and not (metadata.colour.alpha or unlabelled):
        raise UnsuitableError(f"{slices} bands of which none is alpha")
    return "gray" if slices < 3 else "rgb", slices % 2 == 0


def profile_for(metadata: Metadata, colour: str) -> bytes | None:
    """The ICC profile, if it describes this colour model. Readers reject one that does not."""
    icc = metadata.colour.icc
    return icc if icc and (metadata.colour.model or colour) == colour else None
