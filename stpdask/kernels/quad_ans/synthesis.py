"""A tile's layers of bytes to any window of its values."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Window
from stpdask.base.raster.grid import Shape, ceil_div
from stpdask.kernels.quad_ans.bases import dct, from_numbers
from stpdask.kernels.quad_ans.bits import Numbers, Reader
from stpdask.kernels.quad_ans.contexts import LAYER, LAYERS, TABLES, scan_order
from stpdask.kernels.quad_ans.parsing import parse
from stpdask.kernels.quad_ans.scheme import MEAN_PLACES, SINGLE, Level, Scheme, step_of
from stpdask.kernels.quad_ans.summing import sum_terms
from stpdask.kernels.quad_ans.tables import decode_layer

STRIP_SAMPLES = 2**17
"""About this many samples are synthesised at once. More would save calls, and leave the cache."""
FUSED_SLICES = 4
"""With up to this many slices, an atom carries its colour, and no separate mixing is needed."""

Terms = tuple[Numbers, NDArray[np.int32], NDArray[np.float64]]


class Mix(NamedTuple):
    """What one step of each of a group's components adds to each of its slices."""

    components: slice
    slices: slice
    matrix: NDArray[Any]

    def within(self, wanted: slice) -> "Mix | None":
        start, stop = max(self.slices.start, wanted.start), min(self.slices.stop, wanted.stop)
        if start >= stop:
            return None
        matrix = self.matrix[:, start - self.slices.start : stop - self.slices.start]
        return Mix(self.components, slice(start - wanted.start, stop - wanted.start), matrix)


def layers_for(block: int, step: tuple[int, int], shrink: int) -> int:
    """Count the layers that means over `step` need, if they are averaged over `shrink` pixels each way."""
    if step == (block, block) or shrink >= 8 * block:
        return 1
    if shrink >= 8:
        return 2
    if shrink >= 4:
        return 3
    return LAYERS


class CodedTile:
    """Decodes the leading layers that it is given. Raises ValueError if they are malformed."""

    def __init__(self, layers: Sequence[bytes], scheme: Scheme, shape: Shape) -> None:
        self._scheme = scheme
        self._levels = scheme.levels(*shape[:2])
        reader = Reader(b"".join(layers))
        mode = reader.take(1)[0]
        self.real = np.dtype(np.float32 if mode == SINGLE else np.float64)
        step = step_of(int(reader.signed(1)[0]))
        self._means = np.cumsum(reader.signed(shape[2])) * (step / MEAN_PLACES)
        places = reader.numbers(shape[2])
        self._kept = np.flatnonzero(places)
        self._tops = reader.signed(len(self._kept))
        self._mixes = self._read_bases(reader, places, step)
        most_symbols = 2 * shape[2] * (shape[0] + 64) * (shape[1] + 64)
        self._read_symbols(reader, [len(layer) for layer in layers], most_symbols)

    def _read_bases(self, reader: Reader, places: Numbers, step: float) -> list[Mix]:
        groups = [(group, np.flatnonzero(places[group])) for group in self._scheme.groups(len(places))]
        learnt = self._scheme.transform == "pca"
        stored = 0
        if learnt:
            stored = sum(len(used) * len(places[group]) for group, used in groups)
        numbers = reader.signed(stored)
        mixes = []
        done = 0
        for group, used in groups:
            size = group.stop - group.start
            if learnt:
                own, numbers = numbers[: len(used) * size], numbers[len(used) * size :]
                basis = from_numbers(own.reshape(-1, size), places[group][used])
            else:
                basis = dct(size)[used]
            mixes.append(Mix(slice(done, done + len(used)), group, (basis * step).astype(self.real)))
            done += len(used)
        return mixes

    def _read_symbols(self, reader: Reader, lengths: list[int], limit: int) -> None:
        streams = []
        counts = np.zeros((LAYERS, TABLES), np.int64)
        self._raw = reader.words
        self._cursors = np.zeros(LAYERS, np.int64)
        self._layers = len(lengths)
        for layer, end in enumerate(np.cumsum(lengths).tolist()):
            if reader.at < end:
                found, counts[layer] = decode_layer(reader, self._scheme.tables, self._scheme.block, limit)
                streams += found
                self._cursors[layer] = 8 * reader.at
                reader.take(end - reader.at)
        self._symbols = np.concatenate([*streams, np.zeros(1, np.int32)])
        self._places = np.cumsum(counts) - counts.ravel()

    def strips(self, window: Window, step: tuple[int, int] = (1, 1)) -> Iterator[tuple[slice, NDArray[Any]]]:
        """Yield the means of cells of `step`, a few rows at a time, each after its rows in the result.

        A strip may be overwritten, and is valid until the next is asked for.
        """
        places, cursors = self._places.copy(), self._cursors.copy()
        count = len(self._kept)
        leading = self._tops.reshape(1, 1, count).astype(self.real)
        apart = [Mix(slice(0, count), slice(0, count), np.eye(count, dtype=self.real))]
        # From the coarsest level down, each level's plane is the leading B of the next.
        for level in self._levels[:0:-1]:
            terms = self._parse(level, level.blocks[0], places, cursors)
            whole = Window.whole((level.rows, level.columns, count))
            plane = np.empty(whole.shape, self.real)
            if count:
                for rows, strip in _synthesise(terms, leading, level, whole, (1, 1), apart, np.zeros(count)):
                    plane[rows] = strip
            leading = plane
        level = self._levels[0]
        terms = self._parse(level, ceil_div(window.rows.stop, level.block), places, cursors)
        mixes = [part for mix in self._mixes if (part := mix.within(window.slices))]
        return _synthesise(terms, leading, level, window, step, mixes, self._means[window.slices])

    def _parse(self, level: Level, rows: int, places: Numbers, cursors: Numbers) -> Terms:
        """List the non-zero terms of a level's first `rows` of blocks, moving `places` and `cursors` on."""
        scan = scan_order(level.block, level is not self._levels[0])
        scan = scan[scan[:, LAYER] < self._layers]
        count = len(self._kept)
        columns = level.blocks[1]
        room = min(4 * len(self._symbols), rows * columns * count * level.block**2) + level.block**2 + 4
        starts = np.zeros(rows * count + 1, np.int64)
        where = np.empty(room, np.int32)
        values = np.empty(room)
        streams = (self._symbols, places, self._raw, cursors)
        model = (self._scheme.earlier(self._kept), np.array(self._scheme.weights), scan)
        if len(scan) and not parse(*streams, level.block, columns, *model, starts, where, values):
            raise ValueError("a layer has too few symbols")
        return starts[np.arange(rows)[:, None] * count + np.arange(count + 1)], where, values


def _atoms(across: NDArray[Any], mixes: list[Mix], count: int, slices: int, fused: bool) -> NDArray[Any]:
    """Return what term v of each component adds to a line, as (components, block, n).

    A `fused` atom has the component's weight in every slice. Another is the basis vector alone.
    """
    if fused:
        colours = np.zeros((count, slices))
        for mix in mixes:
            colours[mix.components, mix.slices] = mix.matrix
    else:
        colours = np.ones((count, 1))
    block, width = across.shape
    atoms = across[:, :, None] * colours[:, None, None]
    return atoms.reshape(count, block, width * colours.shape[1])


def _synthesise(
    terms: Terms,
    leading: NDArray[Any],
    level: Level,
    window: Window,
    step: tuple[int, int],
    mixes: list[Mix],
    means: NDArray[Any],
) -> Iterator[tuple[slice, NDArray[Any]]]:
    """Yield strips of the window: Σ B ⊗ C for each component, with the components mixed into slices."""
    starts, where, values = terms
    block = level.block
    real = leading.dtype
    count = leading.shape[2]
    slices = len(means)
    # The bases are averaged over `step`, so that the sums are the means of cells.
    down = np.zeros((block // step[0], block + 3), real)
    down[:, :block] = level.down.reshape(block, -1, step[0]).mean(axis=2).T
    across = level.across.reshape(block, -1, step[1]).mean(axis=2)
    fused = slices <= FUSED_SLICES or not count
    atoms = _atoms(across, mixes, count, slices, fused).astype(real, order="C")
    if fused:
        # Line 0 has the same weight in every row of a block, so it can carry the slices' means.
        offset = np.tile(means / level.down[0, 0], across.shape[1]).astype(real)
    else:
        offset = np.zeros(across.shape[1], real)

    top, bottom = window.rows.start // block, ceil_div(window.rows.stop, block)
    left, right = window.columns.start // block, ceil_div(window.columns.stop, block)
    width = (right - left) * across.shape[1]
    batch = max(1, STRIP_SAMPLES // (len(down) * width * slices))
    line = (right - left) * len(offset)
    if fused:
        planes = np.empty((batch, 1, len(down), line), real)
        mixed = planes
    else:
        planes = np.empty((batch, count, len(down), line), real)
        mixed = np.empty((batch, len(down) * width, slices), real)
    # Whole blocks are summed, and then cut to the window.
    first, last = window.rows.start // step[0], ceil_div(window.rows.stop, step[0])
    skipped = window.columns.start % block // step[1]
    columns = slice(skipped, skipped + ceil_div(window.shape[1], step[1]))
    for row in range(top, bottom, batch):
        n = min(batch, bottom - row)
        firsts = np.ascontiguousarray(leading[row : row + n, left:right])
        sum_terms(starts[row : row + n], where, values, firsts, left, atoms, down, offset, planes[:n])
        if not fused:
            components = planes[:n].reshape(n, count, -1).transpose(0, 2, 1)
            for mix in mixes:
                np.matmul(components[..., mix.components], mix.matrix, out=mixed[:n, :, mix.slices])
            mixed[:n] += means.astype(real)
        strip = mixed[:n].reshape(-1, width, slices)
        start = row * len(down)
        low, high = max(start, first), min(start + len(strip), last)
        yield slice(low - first, high - first), strip[low - start : high - start, columns]
