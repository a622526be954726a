"""A region of a model, a run of its slices, or a downsampled picture, as a raster of its own."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.errors import InputError
from stpdask.base.meaning.view_metadata import describe_view
from stpdask.base.messages import Flag
from stpdask.base.raster import Raster, Window
from stpdask.base.raster.grid import Grid, Shape, ceil_div, round_up, within
from stpdask.base.settings import ViewSettings
from stpdask.kernels.samples.downsampling import Cells, colour_samples
from stpdask.kernels.samples.holes import find_holes, restore_holes
from stpdask.kernels.samples.means import CellMeans, cell_reduce
from stpdask.kernels.samples.pixels import to_pixels
from stpdask.store.factor_means import cell_means
from stpdask.store.model import Model

PIECE_SAMPLES = 2**22
"""A large window is decoded in pieces of about this size, so its floats are never all in memory."""
VOTE_BYTES = 100
"""For each sample of codes that no neighbour equals: its key, place and vote, while they are sorted."""


def view(model: Model, settings: ViewSettings) -> Raster:
    """Return the part of the model that the settings ask for. Refuse one that is empty or out of range."""
    rows, columns = settings.region or (None, None)
    height, width, depth = model.layout.tensor_shape
    window = Window(
        _span(model, rows, height, Flag("region"), "row"),
        _span(model, columns, width, Flag("region"), "column"),
        _span(model, settings.slices, depth, Flag("slices"), "slice"),
    )
    if settings.downsample >= 2**31:
        raise InputError(f"{Flag('downsample')} must be less than {2**31}")
    if settings.downsample == 1:
        return _Crop(model, window, 1)
    if model.has_codes:
        return _DownsampledCodes(model, window, settings.downsample)
    return _Downsampled(model, window, settings.downsample)


def _span(
    model: Model, span: tuple[int | None, int | None] | None, count: int, flag: Flag, what: str
) -> slice:
    """Return the slice of an axis of `count` that a flag asks for. `what` names one index of the axis."""
    start, stop = span or (None, None)
    start = start or 0
    asked = f"{flag}: {what}s {start}:"
    if stop is None:
        stop = count
    else:
        asked += str(stop)
    part = slice(start, stop)
    if part.start >= count or part.stop > count:
        raise InputError(f"{asked} reach outside {model.name}, which has {what}s 0:{count}")
    if part.start >= part.stop:
        raise InputError(f"{asked} are empty; the end is excluded, so it must be above the start")
    return part


def _piece(model: Model, slices: int) -> Shape:
    """Return the shape to decode at once: whole chunks and blocks, doubled up to about PIECE_SAMPLES."""
    rows, columns = (round_up(model.chunks[axis], model.block[axis]) for axis in (0, 1))
    height, width, _ = model.layout.tensor_shape
    depth = min(slices, model.chunks[2])
    while 2 * rows * columns * depth <= PIECE_SAMPLES and (rows < height or columns < width):
        # Double the shorter side, unless it already spans the model.
        if columns < width and (columns <= rows or rows >= height):
            columns *= 2
        else:
            rows *= 2
    return rows, columns, model.chunks[2]


class _Crop(Raster):
    def __init__(self, model: Model, window: Window, size: int) -> None:
        self._model, self._window, self._size = model, window, size
        self.name, self.locations = model.name, model.locations
        self.layout, self.metadata = describe_view(model.layout, model.metadata, window, size)
        rows, columns, slices = (min(a, b) for a, b in zip(model.chunks, window.shape, strict=True))
        self.chunks = (ceil_div(rows, size), ceil_div(columns, size), slices)

    def _area(self, window: Window) -> Window:
        """Return the window of the model that lies behind a window of this view."""
        spans = []
        for part, whole, size in zip(window, self._window, (self._size, self._size, 1), strict=True):
            start = whole.start + size * part.start
            stop = min(whole.start + size * part.stop, whole.stop)
            spans.append(slice(start, stop))
        return Window(*spans)

    def read(self, window: Window) -> NDArray[Any]:
        return self._model.read(self._area(window))

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        return self._model.mask(self._area(window))

    def read_memory(self, shape: Shape) -> int:
        rows, columns, slices = map(min, shape, self._window.shape)
        return self._model.read_memory((rows, columns, slices))


class _Downsampled(_Crop):
    """Gives the mean of each cell, from the factors or from as coarse a decoding as serves."""

    @property
    def _piece(self) -> Shape:
        return _piece(self._model, self._window.shape[2])

    def _largest_piece(self, shape: Shape) -> Shape:
        area = (shape[0] * self._size, shape[1] * self._size, shape[2])
        rows, columns, slices = map(min, area, self._piece, self._window.shape)
        return rows, columns, slices

    def read(self, window: Window) -> NDArray[Any]:
        area = self._area(window)
        direct = cell_means(self._model, area, self._size)
        if direct is not None:
            pixels = to_pixels(direct, self.layout.dtype, self.metadata.values.bits)
            restore_holes(pixels, None, self.metadata)
            return pixels
        means = CellMeans(area.shape, self._size, self.layout.dtype)
        for piece in Grid(area, self._piece):
            codes = self._model.holes(piece)
            # Holes are left out of the means pixel by pixel.
            parts = self._parts(piece) if codes is None else [(piece, (1, 1))]
            for part, step in parts:
                rows, columns, slices = within(part, area)
                values = self._model.decode(part, step, self._shrink(piece))
                means.add((rows.start, columns.start, slices.start), values, step, codes)
        return means.pixels(self.metadata)

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        """Return the cells whose pixels are all hidden."""
        if not self.metadata.holes.masked:
            return None
        area = self._area(window)
        hidden = np.ones(window.shape, bool)
        for piece in Grid(area, self._piece):
            mask = self._model.mask(piece)
            if mask is None:
                mask = np.zeros(piece.shape, bool)
            rows, columns, slices = within(piece, area)
            corner = (rows.start, columns.start, slices.start)
            place, cells = cell_reduce(np.logical_and, mask, corner, self._size)
            hidden[place] &= cells
        return hidden

    def _shrink(self, piece: Window) -> int:
        """Return the `shrink` to decode a piece with. The larger it is, the more detail a model may skip.

        A model expects whole cells on its own grid. Shifted or ragged ones need some detail of a block.
        """
        for part, whole, block in zip(piece, self._window, self._model.block, strict=False):
            shifted = whole.start % math.gcd(block, self._size)
            end_of_whole_cells = whole.stop - (whole.stop - whole.start) % self._size
            ragged = part.stop > end_of_whole_cells and whole.stop % block
            if shifted or ragged:
                return min(self._size, max(block // 2, 4))
        return self._size

    def _parts(self, piece: Window) -> Iterator[tuple[Window, tuple[int, int]]]:
        """Yield the parts of a piece, each with the coarsest step at which it can be decoded.

        A ragged end goes by single pixels, which leaves padding out.
        """
        spans = []
        for axis in (0, 1):
            step = math.gcd(self._model.block[axis], self._size, self._window[axis].start)
            start, stop = piece[axis].start, piece[axis].stop
            whole = stop - (stop - start) % step
            along = []
            if start < whole:
                along.append((slice(start, whole), step))
            if whole < stop:
                along.append((slice(whole, stop), 1))
            spans.append(along)
        for (rows, down), (columns, across) in itertools.product(*spans):
            yield Window(rows, columns, piece.slices), (down, across)

    def read_memory(self, shape: Shape) -> int:
        piece = self._largest_piece(shape)
        wide = 16 if self.layout.dtype.kind == "c" else 8
        sums = math.prod(shape) * (wide + 11 + self.layout.dtype.itemsize)  # with counts and hole codes
        return sums + math.prod(piece) * 2 * wide + self._model.read_memory(piece)


class _DownsampledCodes(_Downsampled):
    """Counts the model's own pixels, a few whole cells at a time, so that the counts stay small."""

    def read(self, window: Window) -> NDArray[Any]:
        model, size = self._model, self._size
        samples = colour_samples(model.layout, model.metadata)
        area = self._area(window)
        # Whole colours are reduced, and the slices that were asked for are cut from them at the end.
        first = area.slices.start - area.slices.start % samples
        colours = slice(first, round_up(area.slices.stop, samples))
        wanted = window._replace(slices=colours)
        out = np.empty(wanted.shape, self.layout.dtype)
        rows, columns, depth = self._piece
        group = (max(rows // size, 1), max(columns // size, 1), round_up(depth, samples))
        for cells in Grid(wanted, group):
            behind = self._area(cells)._replace(slices=cells.slices)
            out[within(cells, wanted)] = self._reduced(behind, samples)
        skipped = self._window.slices.start + window.slices.start - first
        return out[..., skipped : skipped + window.shape[2]]

    def _reduced(self, area: Window, samples: int) -> NDArray[Any]:
        model = self._model
        cells = Cells(area.shape, self._size, self.layout.dtype, model.metadata, samples)
        for piece in Grid(area, (*self._piece[:2], area.slices.stop)):
            pixels = model.read(piece)
            rows, columns, _ = within(piece, area)
            codes = find_holes(pixels, model.metadata, model.mask(piece))
            cells.add((rows.start, columns.start, 0), pixels, codes)
        return cells.pixels()

    def read_memory(self, shape: Shape) -> int:
        return super().read_memory(shape) + math.prod(self._largest_piece(shape)) * VOTE_BYTES
