"""What can be looked at: the result, its source and their difference, each as a pyramid of tiles."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.api.results.display import levels_of, sketch_of
from stpdask.api.showing.look import samples_of
from stpdask.api.showing.painting import holes_in, shades_of
from stpdask.base.raster import Metadata, Raster, Window
from stpdask.base.raster.grid import Grid, ceil_div, round_up, within
from stpdask.cluster.blas import one_blas_thread
from stpdask.kernels.samples.downsampling import Cells, colour_samples
from stpdask.kernels.samples.holes import find_holes
from stpdask.kernels.samples.means import CellMeans, cell_reduce
from stpdask.plan.tiles import choose_tile
from stpdask.store.model import Model

SMALLEST_SIDE, LARGEST_SIDE = 256, 1024
"""The limits of a tile's side. Between them it follows the store's tiles, so that none is decoded twice."""
RUN_BYTES = 2**22
"""Slices that the store decodes together are kept together, up to this size, so that sliders are quick."""
PIECE_SIDE = 4096
"""A coarse tile of the result is made from squares of this many pixels, and can be given up after each."""
PIECE_SAMPLES = 2**21
"""A source is read at full size, in pieces of this many samples, and can be given up after each too."""
VOTING_SIDE = 1024
"""Codes are counted in squares of this many pixels, since a vote takes up to 100 bytes a sample."""


class Tile(NamedTuple):
    picture: str
    """'result', 'source' or 'error'; or 'sketch', a quicker result that only the page is given."""
    level: int
    row: int
    column: int
    first: int
    """Its first slice."""


class Patch(NamedTuple):
    """Decoded rows x columns x slices."""

    pixels: NDArray[Any]
    holes: NDArray[np.bool_] | None

    @property
    def nbytes(self) -> int:
        if self.holes is None:
            return self.pixels.nbytes
        return self.pixels.nbytes + self.holes.nbytes

    def cut(self, *index: Any) -> "Patch":
        if self.holes is None:
            return Patch(self.pixels[index], None)
        return Patch(self.pixels[index], self.holes[index])


class Scene:
    """The pictures of one store, which it decodes a tile at a time."""

    def __init__(self, model: Model, source: Raster | None = None, holes: Metadata | None = None) -> None:
        """`holes` says which samples of the source have no value, where it does not say so itself."""
        self.model = model
        self.source = source
        self._holes = holes or Metadata()
        self.levels = levels_of(model)
        self.samples = samples_of(model)
        self.pictures: tuple[str, ...] = ("result", "sketch")
        if source:
            self.pictures += ("source", "error")
        sketch = sketch_of(model)
        self._sketches = None if sketch is model else levels_of(sketch)
        side = 2 ** (max(model.chunks[:2]) - 1).bit_length()  # the store's, rounded up to a power of two
        self.sides = [min(max(side >> n, SMALLEST_SIDE), LARGEST_SIDE) for n in range(len(self.levels))]
        """The side of a tile at each level."""

    def warm_up(self) -> None:
        """Load the decoder, so that the first tile comes sooner and an unreadable store is met now."""
        for level in self.levels[:2]:
            level.read(Window.whole((1, 1, 1)))

    def tile(self, picture: str, level: int, row: int, column: int, index: int) -> Tile | None:
        """Return the tile that holds slice `index`, or None if there is no such place."""
        if picture not in self.pictures or not 0 <= level < len(self.levels):
            return None
        rows, columns, slices = self.levels[level].layout.tensor_shape
        side = self.sides[level]
        if not (0 <= row * side < rows and 0 <= column * side < columns and 0 <= index < slices):
            return None
        if picture == "sketch" and not (level and self._sketches):
            picture = "result"
        return Tile(picture, level, row, column, index - index % self._depth(picture, level))

    def decode(self, tile: Tile, proceed: Callable[[], None]) -> Patch:
        """Return a tile's pixels. `proceed` is called between pieces, and raises if they are not wanted."""
        side = self.sides[tile.level]
        starts = (tile.row * side, tile.column * side, tile.first)
        sizes = (side, side, self._depth(tile.picture, tile.level))
        ends = self.levels[tile.level].layout.tensor_shape
        window = Window(*(slice(a, min(a + n, end)) for a, n, end in zip(starts, sizes, ends, strict=True)))
        with one_blas_thread():
            if tile.picture == "source":
                return self._source(window, tile.level, proceed)
            if tile.picture == "error":
                return self.errors(window, tile.level, proceed)
            levels = self.levels
            if tile.picture == "sketch" and self._sketches:
                levels = self._sketches
            return _in_pieces(levels[tile.level], window, max(1, PIECE_SIDE >> tile.level), proceed)

    def _depth(self, picture: str, level: int) -> int:
        """Return how many slices a tile holds. The samples of one pixel are never parted."""
        together = 1
        if picture not in ("source", "error"):
            slice_bytes = self.sides[level] ** 2 * self.model.layout.dtype.itemsize
            together = max(1, min(self.model.chunks[2], RUN_BYTES // slice_bytes))
        return round_up(together, self.samples.depth)

    def _source(self, window: Window, level: int, proceed: Callable[[], None]) -> Patch:
        """Return the source as the store is shown at this level: codes by a vote, and all else by means."""
        assert self.source
        if not (level and self.model.has_codes):
            return self._source_means(window, level, proceed)
        dtype = self.source.layout.dtype
        samples = math.gcd(colour_samples(self.model.layout, self.model.metadata), window.shape[2])
        pixels = np.empty(window.shape, dtype)
        valid = np.zeros(window.shape, bool)
        side = max(1, VOTING_SIDE >> level)
        for cells in Grid(window, (side, side, window.slices.stop)):
            area = self._area(cells, level)
            votes = Cells(area.shape, 2**level, dtype, self.model.metadata, samples)
            for piece, (original, holes) in self._originals(area, self.source, proceed):
                part = within(piece, area)
                if holes is None:
                    holes = np.zeros(original.shape, bool)
                votes.add((part.rows.start, part.columns.start, 0), original, holes.view(np.uint8))
                _raise_cells(valid[within(cells, window)], ~holes, part, 2**level)
            pixels[within(cells, window)] = votes.pixels()
        return Patch(pixels, ~valid)

    def _source_means(self, window: Window, level: int, proceed: Callable[[], None]) -> Patch:
        """Return the source's mean in each cell. A cell is a hole if none of its samples has a value."""
        assert self.source
        area = self._area(window, level)
        size = 2**level
        dtype = self.source.layout.dtype
        means = CellMeans(area.shape, size, dtype) if level else None
        pixels = np.empty(window.shape, dtype)
        valid = np.zeros(window.shape, bool)
        for piece, (original, holes) in self._originals(area, self.source, proceed):
            part = within(piece, area)
            if means:
                codes = None if holes is None else holes.view(np.uint8)
                means.add((part.rows.start, part.columns.start, 0), original, codes=codes)
            else:
                pixels[part] = original
            if holes is None:
                valid[tuple(slice(a.start // size, ceil_div(a.stop, size)) for a in part[:2])] = True
            else:
                _raise_cells(valid, ~holes, part, size)
        if means:
            pixels = means.pixels(self._holes)
        if valid.all():
            return Patch(pixels, None)
        return Patch(pixels, ~valid)

    def errors(self, window: Window, level: int, proceed: Callable[[], None]) -> Patch:
        """Return the largest error in each cell. The difference of two means would hide nearly all of it."""
        area = self._area(window, level)
        largest = np.full(window.shape, np.nan)
        for piece, (original, holes) in self._originals(area, self.model, proceed):
            copy = self.model.read(piece)
            error = _distance(original, copy)
            lost = holes_in(self.model, piece, copy)
            if holes is not None or lost is not None:
                error = shades_of(error, holes).astype(float)
                error[_mismatched(holes, lost)] = np.inf
            _raise_cells(largest, error, within(piece, area), 2**level)
        return Patch(largest, None)

    def _area(self, window: Window, level: int) -> Window:
        """Return the full-size pixels that a window of this level covers."""
        rows, columns = (
            slice(part.start << level, min(part.stop << level, side))
            for part, side in zip(window[:2], self.model.layout.tensor_shape, strict=False)
        )
        return Window(rows, columns, window.slices)

    def _originals(
        self, area: Window, dearer: Raster, proceed: Callable[[], None]
    ) -> Iterator[tuple[Window, Patch]]:
        """Give the source in pieces that are whole chunks of the `dearer` raster, unless those are huge."""
        assert self.source
        depth = area.shape[2]
        masking = self.source if self.source.metadata.holes.masked else self.model
        rows, columns = (min(side, PIECE_SIDE) for side in dearer.chunks[:2])
        unit = (rows, columns, depth)
        whole = (*self.model.layout.tensor_shape[:2], depth)
        rows, columns, _ = choose_tile(whole, unit, unit, PIECE_SAMPLES, lambda tile: True)
        for piece in Grid(area, (rows, columns, area.slices.stop)):
            proceed()
            pixels = self.source.read(piece)
            mask = masking.mask(piece) if self._holes.holes.masked else None
            codes = find_holes(pixels, self._holes, mask)
            holes = None if codes is None else codes != 0
            yield piece, Patch(pixels, holes)


def _mismatched(holes: NDArray[np.bool_] | None, lost: NDArray[np.bool_] | None) -> NDArray[np.bool_] | None:
    """Return where only one of two masks has a hole. None stands for a mask without holes."""
    if lost is None:
        return holes
    if holes is None:
        return lost
    mismatched: NDArray[np.bool_] = holes != lost
    return mismatched


def _in_pieces(raster: Raster, window: Window, side: int, proceed: Callable[[], None]) -> Patch:
    """Read a window in squares of this `side`, and call `proceed` before each."""
    pixels = np.empty(window.shape, raster.layout.dtype)
    holes = np.zeros(window.shape, bool)
    for piece in Grid(window, (side, side, window.slices.stop)):
        proceed()
        part = raster.read(piece)
        pixels[within(piece, window)] = part
        if (found := holes_in(raster, piece, part)) is not None:
            holes[within(piece, window)] = found
    if holes.any():
        return Patch(pixels, holes)
    return Patch(pixels, None)


def _distance(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    """Return |a - b|. For integers of one type it is unsigned, and so cannot overflow."""
    if a.dtype == b.dtype and a.dtype.kind in "ui":
        return (np.maximum(a, b) - np.minimum(a, b)).view(f"u{a.itemsize}")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(np.subtract(a, b, dtype=np.result_type(a, b, np.float32)))


def _raise_cells(cells: NDArray[Any], values: NDArray[Any], part: Window, size: int) -> None:
    """Raise each cell of `size` x `size` to the largest of the values that lie in it. NaN counts as least."""
    if size > 1:
        corner = (part.rows.start, part.columns.start, 0)
        place, maxima = cell_reduce(np.fmax, values, corner, size)
    else:
        place, maxima = part, values
    np.fmax(cells[place], maxima, out=cells[place])
