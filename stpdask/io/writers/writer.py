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


class TooManySlicesError(UnsuitableError):
    """A picture format cannot hold all these slices, but could hold fewer of them."""


class Writer(ABC):
    """Writes one format. Workers `encode` tiles; the client may `append` each to the file, in C order.

    A writer pickles small. Making one touches nothing, and raises UnsuitableError if the data do not suit.
    """

    name: str
    suffixes: tuple[str, ...]
    folder = False
    appends = True
    """Whether the client appends each encoded tile. If not, `encode` writes the tile itself."""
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
        self.layout = layout
        self.metadata = metadata
        self.axes = layout.axes
        """The axes in the order in which the file stores them."""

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
        """Return the keys of `losses.meanings` whose items other programs will find in the file."""
        return set()

    def notes(self) -> list[str]:
        """Return a note of the metadata that the format has no place for, if there are any."""
        held = self.holds()
        lost = [phrase for key, phrase in meanings(self.metadata).items() if key not in held]
        if not lost:
            return []
        fate = "only stpdask will read back" if self.marked else "stay in the store alone"
        return [f"This {self.name} has no place for these, which {fate}: {'; '.join(lost)}"]

    def warnings(self) -> list[str]:
        """Return warnings of holes that will look like data, and of values that will be misread."""
        warnings = self._mask_warnings()
        if self.has_one_packing and len(self.metadata.packings) > 1:
            warnings.append(STORED_NUMBERS)
        return warnings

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
        """The tensor's shape at each level of the pyramid, from the full resolution down."""
        shapes = [self.layout.tensor_shape]
        while self.pyramid and max(shapes[-1][:2]) > TOP_LEVEL_SIDE:
            rows, columns, slices = shapes[-1]
            shapes.append((ceil_div(rows, 2), ceil_div(columns, 2), slices))
        return shapes

    def units(self) -> list[tuple[int, int]]:
        """Return the rows x columns of which a tile may be a multiple, best first."""
        rows, columns = (round_up(side, TILE_SIDES[-1]) for side in self.layout.tensor_shape[:2])
        return [(min(side, rows), min(side, columns)) for side in TILE_SIDES]

    def depth(self, wanted: int) -> int:
        """Return a number of slices, near the wanted one, that a tile may have."""
        return self.layout.tensor_shape[2]

    @abstractmethod
    def start(self, location: str, unit: tuple[int, int], tile: Shape) -> None:
        """Write whatever comes before the pixels."""

    @abstractmethod
    def encode(self, level: int, window: Window, pixels: NDArray[Any], mask: Mask) -> Any: ...

    @contextmanager
    def reopen(self, location: str) -> Iterator[Any]:
        """Open the started file, and yield it in the form that `append` takes."""
        with Path(location).open("rb+") as file:
            file.seek(0, 2)
            yield file

    def append(self, file: Any, level: int, window: Window, encoded: Any) -> None:
        raise NotImplementedError

    def finish(self, location: str) -> None:  # noqa: B027
        """Write whatever follows the last tile."""

    def late_warnings(self) -> list[str]:
        """Return warnings of what only the pixels could show, once they are written."""
        return []


def picture_colour(layout: Layout, metadata: Metadata) -> tuple[str, bool]:
    """Return the colour model of the slices as one picture's samples, and whether the last is alpha.

    Raise TooManySlicesError if they are not the samples of one picture.
    """
    slices = layout.tensor_shape[2]
    colour = metadata.colour
    long_axes = [axis for axis in layout.slice_axes if layout.size_of(axis) > 1]
    may_be_samples = all(axis in ("S", "C", layout.axes[-1]) for axis in long_axes)
    if slices > 4 or len(long_axes) > 1 or not may_be_samples:
        raise TooManySlicesError(f"{slices} slices along {' and '.join(long_axes)}")
    if colour.model in ("cmyk", "lab"):
        return colour.model, colour.alpha is not None
    # Two or four samples can only be gray or RGB with alpha. A bare array's last axis is taken for that.
    needs_alpha = slices % 2 == 0
    is_unlabelled = colour.model is None and layout.axes[-1] in long_axes
    if needs_alpha and not (colour.alpha or is_unlabelled):
        raise TooManySlicesError(f"{slices} bands of which none is alpha")
    model = "gray" if slices < 3 else "rgb"
    return model, needs_alpha


def profile_for(metadata: Metadata, colour: str) -> bytes | None:
    """Return the ICC profile, if it describes this colour model. Readers reject one that does not."""
    described_model = metadata.colour.model or colour
    if metadata.colour.icc and described_model == colour:
        return metadata.colour.icc
    return None


def stored_bits(dtype: np.dtype[Any], bits_in_use: int | None, may_pack: bool) -> int:
    """Return the bits of a sample in a PNG or a TIFF.

    Both have 2- and 4-bit gray, which is used if the writer `may_pack`. Other depths keep their dtype, since
    few viewers unpack them.
    """
    if dtype.kind == "b":
        return 1
    if may_pack and bits_in_use in (2, 4):
        return bits_in_use
    return 8 * dtype.itemsize
