"""Reading several tiles of one window, for as little decoding as the source's chunks allow."""

from collections.abc import Iterator, Sequence

from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import Grid, within
from stpdask.kernels.coding import SourceTile
from stpdask.kernels.samples.kept import Kept


def read_tiles(source: Raster, kept: Kept, boxes: Sequence[Window]) -> Iterator[SourceTile]:
    """One at a time, unless they share so many chunks that the box around them all is cheaper."""
    around = Window(
        *(
            slice(min(s.start for s in spans), max(s.stop for s in spans))
            for spans in zip(*boxes, strict=True)
        )
    )
    apart = sum(len(Grid(box, source.chunks)) for box in boxes) <= len(Grid(around, source.chunks))
    reads = [(box, [box]) for box in boxes] if apart else [(around, list(boxes))]
    for outer, inner in reads:
        pixels = source.read(outer)
        mask = source.mask(outer) if source.metadata.holes.masked else None
        for place in (within(box, outer) for box in inner):
            hidden = None if mask is None else mask[place]
            yield SourceTile(pixels[place], source.metadata, hidden, kept.find(pixels[place]))
