"""Reading several boxes of one window, for as little decoding as the source's chunks allow."""

from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import NDArray

from stpdask.base.grid import Grid, within
from stpdask.base.raster import Raster, Window


def read_boxes(source: Raster, boxes: Sequence[Window]) -> Iterator[NDArray[Any]]:
    """One at a time, unless they share so many chunks that the box around them all is cheaper."""
    around = Window(
        *(
            slice(min(s.start for s in spans), max(s.stop for s in spans))
            for spans in zip(*boxes, strict=True)
        )
    )
    if sum(len(Grid(box, source.chunks)) for box in boxes) <= len(Grid(around, source.chunks)):
        return (source.read(box) for box in boxes)
    pixels = source.read(around)
    return (pixels[within(box, around)] for box in boxes)
