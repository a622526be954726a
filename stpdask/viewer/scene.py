"""What can be looked at: the result, its source and their difference, each as a pyramid of tiles."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.api.results.display import holes_in, levels_of, samples_of, shades_of, sketch_of
from stpdask.base.raster import Metadata, Raster, Window
from stpdask.base.raster.grid import Grid, ceil_div, round_up, within
from stpdask.cluster.blas import one_blas_thread
from stpdask.kernels.samples.holes import find_holes
from stpdask.kernels.samples.means import CellMeans, cell_reduce
from stpdask.plan.tiles import choose_tile
from stpdask.store.model import Model

SMALLEST_SIDE, LARGEST_SIDE = 256, 1024
"""Of a tile. Between them it follows the store's own, so that none of those is decoded twice."""
RUN_BYTES = 2**22
"""Slices that the store decodes together are kept together, up to this size, so that sliders are quick."""
PIECE_SIDE = 4096
"""A coarse tile of the result is made from squares of this many pixels, and can be given up after each."""
PIECE_SAMPLES = 2**21
"""The same for a source, which is read at full size."""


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
        return self.pixels.nbytes + (0 if self.holes is None else self.holes.nbytes)

    def cut(self, *index: Any) -> "Patch":
        return Patch(self.pixels[index], None if self.holes is None else self.holes[index])


class Scene:
    def __init__(self, model: Model, source: Raster | None = None, holes: Metadata | None = None) -> None:
        """`holes` says which samples of the source have no value, where it does not say so itself."""
        self.model, self.source = model, source
        self._holes = holes or Metadata()
        self.levels, self.samples = levels_of(model), samples_of(model)
        self.pictures = ("result", "sketch", *(("source", "error") if source else ()))
        self._sketches = None if (sketch := sketch_of(model)) is model else levels_of(sketch)
        side = 2 ** (max(model.chunks[:2]) - 1).bit_length()
        self.sides = [min(max(side >> n, SMALLEST_SIDE), LARGEST_SIDE) for n in range(len(self.levels))]

    def warm_up(self) -> None:
        """Load the decoder, so that the first tile comes sooner and an unreadable store is met now."""
        for level in self.levels[:2]:
            level.read(Window.whole((1, 1, 1)))

    def tile(self, picture: str, level: int, row: int, column: int, index: int) -> Tile | None:
        """The one that holds this slice. None if there is no such place."""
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
        """`proceed` is called between pieces, and raises if the tile is no longer wanted."""
        side = self.sides[tile.level]
        starts = (tile.row * side, tile.column * side, tile.first)
        sizes = (side, side, self._depth(tile.picture, tile.level))
        ends = self.levels[tile.level].layout.tensor_shape
        window = Window(*(slice(a, min(a + n, end)) for a, n, end in zip(starts, sizes, ends, strict=True)))
        with one_blas_thread():
            if tile.picture in ("source", "error"):
                return (self._source if tile.picture == "source" else self._error)(
                    window, tile.level, proceed
                )
            levels = self._sketches if self._sketches and tile.picture == "sketch" else self.levels
            return _in_pieces(levels[tile.level], window, max(1, PIECE_SIDE >> tile.level), proceed)

    def _depth(self, picture: str, level: int) -> int:
        room = RUN_BYTES // (self.sides[level] ** 2 * self.model.layout.dtype.itemsize)
        together = 1 if picture in ("source", "error") else max(1, min(self.model.chunks[2], room))
        return round_up(together, self.samples.depth)

    def _source(self, window: Window, level: int, proceed: Callable[[], None]) -> Patch:
        assert self.source
        area, size = self._area(window, level), 2**level
        means = CellMeans(area.shape, size, self.source.layout.dtype) if level else None
        pixels, valid = np.empty(window.shape, self.source.layout.dtype), np.zeros(window.shape, bool)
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
        return Patch(means.pixels(self._holes) if means else pixels, None if valid.all() else ~valid)

    def _error(self, window: Window, level: int, proceed: Callable[[], None]) -> Patch:
        """The largest in each cell. The difference of two means would hide nearly all of it."""
        area = self._area(window, level)
        largest = np.full(window.shape, np.nan)
        for piece, (original, holes) in self._originals(area, self.model, proceed):
            copy = self.model.read(piece)
            error = _distance(original, copy)
            lost = holes_in(self.model, piece, copy)
            if holes is not None or lost is not None:
                error = shades_of(error, holes).astype(float)
                mismatched = holes if lost is None else lost if holes is None else holes != lost
                error[mismatched] = np.inf
            _raise_cells(largest, error, within(piece, area), 2**level)
        return Patch(largest, None)

    def _area(self, window: Window, level: int) -> Window:
        rows, columns = (
            slice(part.start << level, min(part.stop << level, side))
            for part, side in zip(window[:2], self.model.layout.tensor_shape, strict=False)
        )
        return Window(rows, columns, window.slices)

    def _originals(
        self, area: Window, dearer: Raster, proceed: Callable[[], None]
    ) -> Iterator[tuple[Window, Patch]]:
        """The source, in pieces that are whole chunks of the `dearer` raster unless those are huge."""
        assert self.source
        depth, masking = area.shape[2], self.source if self.source.metadata.holes.masked else self.model
        rows, columns = (min(side, PIECE_SIDE) for side in dearer.chunks[:2])
        unit = (rows, columns, depth)
        whole = (*self.model.layout.tensor_shape[:2], depth)
        rows, columns, _ = choose_tile(whole, unit, unit, PIECE_SAMPLES, lambda tile: True)
        for piece in Grid(area, (rows, columns, area.slices.stop)):
            proceed()
            pixels = self.source.read(piece)
            codes = find_holes(pixels, self._holes, masking.mask(piece) if self._holes.holes.masked else None)
            yield piece, Patch(pixels, None if codes is None else codes != 0)


def _in_pieces(raster: Raster, window: Window, side: int, proceed: Callable[[], None]) -> Patch:
    pixels, holes = np.empty(window.shape, raster.layout.dtype), np.zeros(window.shape, bool)
    for piece in Grid(window, (side, side, window.slices.stop)):
        proceed()
        pixels[within(piece, window)] = part = raster.read(piece)
        if (found := holes_in(raster, piece, part)) is not None:
            holes[within(piece, window)] = found
    return Patch(pixels, holes if holes.any() else None)


def _distance(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    if a.dtype == b.dtype and a.dtype.kind in "ui":
        return (np.maximum(a, b) - np.minimum(a, b)).view(f"u{a.itemsize}")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(np.subtract(a, b, dtype=np.result_type(a, b, np.float32)))


def _raise_cells(cells: NDArray[Any], values: NDArray[Any], part: Window, size: int) -> None:
    """Raise each cell of `size` x `size` to the largest of the values that lie in it. NaN counts as least."""
    corner = (part.rows.start, part.columns.start, 0)
    place, maxima = cell_reduce(np.fmax, values, corner, size) if size > 1 else (part, values)
    np.fmax(cells[place], maxima, out=cells[place])
