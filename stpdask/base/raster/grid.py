"""A window cut into tiles, indexed without listing them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from stpdask.base.raster import Window

Shape = tuple[int, int, int]


def ceil_div(count: int, size: int) -> int:
    return -(-count // size)


def round_up(count: int, unit: int) -> int:
    return ceil_div(count, unit) * unit


def clipped(shape: Shape, limit: Shape) -> Shape:
    rows, columns, slices = map(min, shape, limit)
    return rows, columns, slices


def share(count: int, parts: int, index: int) -> range:
    """Return one of `parts` nearly equal runs of range(count)."""
    return range(index * count // parts, (index + 1) * count // parts)


def within(inner: Window, outer: Window) -> Window:
    """Return where a window lies in an array that holds `outer`."""
    return Window(*(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True)))


@dataclass(frozen=True)
class Grid:
    """The parts of `window` that fall in each tile, in C order. Tiles are aligned to the tensor's origin.

    >>> [tile.shape for tile in Grid(Window.whole((5, 4, 3)), (4, 4, 3))]
    [(4, 4, 3), (1, 4, 3)]
    """

    window: Window
    tile: Shape

    @classmethod
    def over(cls, shape: Shape, tile: Shape) -> "Grid":
        return cls(Window.whole(shape), tile)

    @property
    def counts(self) -> Shape:
        rows, columns, slices = (
            ceil_div(part.stop, size) - part.start // size
            for part, size in zip(self.window, self.tile, strict=True)
        )
        return rows, columns, slices

    def __len__(self) -> int:
        return math.prod(self.counts)

    def index_of(self, part: Window) -> int:
        """Return the index of the tile in which a window starts."""
        index = 0
        for own, span, size, count in zip(self.window, part, self.tile, self.counts, strict=True):
            index = index * count + span.start // size - own.start // size
        return index

    def __iter__(self) -> Iterator[Window]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Window:
        _, columns, slices = self.counts
        place = (index // (columns * slices), index // slices % columns, index % slices)
        parts = []
        for part, size, step in zip(self.window, self.tile, place, strict=True):
            start = (part.start // size + step) * size
            parts.append(slice(max(start, part.start), min(start + size, part.stop)))
        return Window(*parts)
