"""Rounding terms and coding them: a block at a time, along its anti-diagonals, until the rest is 0.

Every coded term leaves an *estimate* of the magnitudes around it. The estimates of its neighbours, in its
own block and in three others, choose the table of the next term.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding import ans
from stpdask.kernels.coding.analysis import Floats, Terms
from stpdask.kernels.coding.prices import BIT_PRICE
from stpdask.kernels.coding.streams import Events, Numbers, Streams, aligned, fresh, with_room
from stpdask.kernels.coding.synthesis import Listed, place_of
from stpdask.kernels.jit import vectors
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import Pointer, advance, int64, least, load, most, pointer, store

TERM_LAYERS = 5
FLAGS = ans.FIRST_TABLE + 6 * ans.LEVELS
LARGEST = 1 << 17
"""Larger magnitudes count as this in estimates, whose sums then fit 32 bits."""
TERM_BITS, DIAGONAL_BITS, ZERO_BITS = 4.3, 0.5, 0.17
"""About what it costs to have a term that is not 0, to code one more diagonal, and to code a 0."""
_WIDEST = 160
"""The array `gains` has so many sums, one for each diagonal, then 16 infinities and 16 zeros. That tail caps
a vector's lanes, and so masks those beyond the row of a block narrower than 16."""
_ROW = 96
_EXPECTED, _TABLES, _SHIFTS, _ZEROS = 0, _ROW, 2 * _ROW, 4 * _ROW
_VALUES = 3 * _ROW + 16
"""Rows of the work space, each with a number for every term of one diagonal. A 0 stands before the values."""


@cache
def _model() -> NDArray[np.int32]:
    """Return the tables as they start. These means, like the contexts' weights, are part of the format."""
    first, later = np.array([[40, 140, 160, 350, 540, 3400], [170, 420, 380, 660, 900, 2600]])
    flags = np.stack([np.c_[first, np.full((6, 7), 3400)], np.tile(later[:, None], 8)], axis=1)
    # Each layer learns by itself, since a reader may stop after any.
    return np.tile(ans.new_model(6, flags.ravel()), TERM_LAYERS)


def new_model() -> NDArray[np.int32]:
    return fresh(_model())


def layer_ends(block: int, layered: bool) -> list[int]:
    """The diagonal before which each layer ends."""
    return [*(block // share + 1 for share in (16, 8, 4, 2) if layered), 2 * block - 1]


def _scratch(planes: int, columns: int, block: int) -> tuple[NDArray[np.int32], ...]:
    """For one row of blocks their estimates, by diagonal, and their extents; and the work space."""
    width = max(block, 16)
    estimates = aligned(planes * columns * 2 * block * width, np.int32).reshape(-1, 2 * block, width)
    work = aligned(5 * _ROW, np.int32)
    work[:] = 0
    return estimates, np.zeros((planes, columns), np.int32), work


@helper
def _neighbours(estimates: Any, extents: Any, row: int, plane: int, column: int) -> Any:
    """The estimates of this block and those to its left, above it and in an earlier plane, and their extents.

    One that is missing is another. Until it is overwritten, this block's place holds the one above.
    """
    columns, area = extents.shape[1], estimates.shape[1] * estimates.shape[2]
    here = plane * columns + column
    left = here - 1 if column else here
    above = here if row else left
    earlier = here - columns if plane else left
    base, reach = pointer(estimates), pointer(extents)
    blocks = (advance(base, left * area), advance(base, above * area), advance(base, earlier * area))
    return (
        advance(base, here * area),
        blocks,
        (int64(reach[left]), int64(reach[above]), int64(reach[earlier])),
    )


@helper
def _flag_table(d: int, extents: Any, busy: int, found: int) -> int:
    """For whether diagonal d is coded: how many terms the last ones had, and which neighbours go on."""
    near = int64(extents[0] > d) + int64(extents[1] > d)
    level = 0
    if d > 1:
        level = min(vectors.bit_length(busy * busy >> 6), 6) + 1
    return FLAGS + 8 * (4 * near + 2 * int64(extents[2] > d) + int64(found > 0)) + level


@helper
def _diagonal(estimates: Pointer, extent: int, d: int, width: int, nothing: Pointer) -> Pointer:
    return advance(estimates, d * width) if extent > d else nothing


@helper
def _expect(own: Pointer, blocks: Any, extents: Any, d: int, block: int, work: Pointer) -> int:
    """Fill in the expected magnitudes, tables and shifts of diagonal d. Returns its length."""
    width, late, nothing = max(block, 16), int64(d >= block), advance(work, _ZEROS)
    length = 2 * block - 1 - d if late else d + 1
    left = _diagonal(blocks[0], extents[0], d, width, nothing)
    above = _diagonal(blocks[1], extents[1], d, width, nothing)
    earlier = _diagonal(blocks[2], extents[2], d, width, nothing)
    last, values = advance(own, (d - 1) * width + late - 1), advance(work, _VALUES - 1 + late)
    for i in range(0, length, 16):
        # A term in the first row or column has one neighbour in the block, which counts twice.
        first, final = vectors.places() < 1 - i - late, vectors.places() > d - 1 - i
        inside = load(last, i) * (final - first + 1) + load(last, i + 1) * (first - final + 1)
        beside = load(left, i) + load(above, i)
        if d == 1:
            expected = (beside * 14 + load(earlier, i) * 4) >> 5
        else:
            expected = (inside * 9 + (beside + load(earlier, i)) * 3) >> 5
        level, shift = ans.levels_of(expected)
        near = least(load(values, i) + load(values, i + 1), 2)
        store(work, _EXPECTED + i, expected)
        store(work, _TABLES + i, (near + (first + final) * 3) * ans.LEVELS + level + ans.FIRST_TABLE)
        store(work, _SHIFTS + i, shift)
    return length


@helper
def _estimate(own: Pointer, d: int, block: int, length: int, work: Pointer) -> int:
    """From the values of diagonal d, which become their magnitudes. Returns how many are not 0."""
    found = 0
    for i in range(0, length, 16):
        values = load(work, _VALUES + i)
        sizes = most(least(most(values, values * -1), LARGEST), 0) * (vectors.places() < length - i)
        store(work, _VALUES + i, sizes)
        store(own, d * max(block, 16) + i, (load(work, _EXPECTED + i) * 5 + sizes * (11 * 256)) >> 4)
        found += vectors.count(sizes)
    work[_VALUES + length] = 0
    return found


@kernel(strict=True)
def _find_extents(
    values: Floats,
    live: NDArray[np.int32],
    planes: Numbers,
    scale: float,
    gains: Floats,
    extents: NDArray[np.int32],
) -> None:
    _, rows, columns, block, _ = values.shape
    for plane in range(len(planes)):
        for place in range(rows * columns):
            number = planes[plane] * rows * columns + place
            terms, lines = advance(pointer(values), number * block * block), int64(pointer(live)[number])
            pointer(extents)[plane * rows * columns + place] = _extent(
                terms, lines, block, scale, pointer(gains)
            )


@helper(strict=True)
def _extent(terms: Pointer, live: int, block: int, scale: float, gains: Pointer) -> int:
    """The diagonal before which to stop: where what the terms gain, less their price, adds up to most."""
    last = 0
    for u in range(live):
        for v in range(0, block, 16):
            sizes = load(terms, u * block + v) * scale
            squares = least(sizes * sizes, load(gains, _WIDEST + 16 - min(block, 16)))
            if vectors.count(squares > BIT_PRICE * TERM_BITS):
                short = most(most(sizes, sizes * -1) * -1 + 1, 0)
                store(
                    gains,
                    u + v,
                    load(gains, u + v) + most(squares - short * short - BIT_PRICE * TERM_BITS, 0),
                )
                last = max(last, u + min(v + 16, block))
    best, total, extent = 0.0, 0.0, 1
    for d in range(1, last):
        total += gains[d] - BIT_PRICE * (ZERO_BITS * min(d + 1, 2 * block - 1 - d) + DIAGONAL_BITS)
        if total > best:
            best, extent = total, d + 1
    for d in range(0, last, 16):
        store(gains, d, vectors.zeros())
    return extent


@cache
def _rounding() -> Floats:
    """What is added to a magnitude before it is rounded down: by how likely 0 is, and whether it is under 1.

    That is less than a half by the price of the bits that the smaller number saves.
    """
    saved = -np.log2(1 - (np.arange(64)[:, None] + 0.5) / 64) + [0.6, 1]
    return np.maximum(0.5 - BIT_PRICE / 2 * saved, 0.05).astype(np.float32)


def encode_terms(
    terms: Terms, planes: Numbers, scale: float, layered: bool, model: NDArray[np.int32]
) -> list[Events]:
    """The events of each layer, for these of the planes, with each term times `scale` and rounded."""
    _, rows, columns, block, _ = terms.values.shape
    gains, stops = np.zeros(_WIDEST + 32, np.float32), np.empty((len(planes), rows, columns), np.int32)
    gains[_WIDEST : _WIDEST + 16] = np.inf
    _find_extents(*terms[:2], planes, np.float32(scale), gains, stops)
    # Size each layer's list. A block has a flag for each diagonal up to its stop, and the terms before that.
    diagonals, ends = np.arange(2 * block), np.array(layer_ends(block, layered))
    blocks_reaching = np.cumsum(np.bincount(stops.ravel(), minlength=2 * block + 1)[::-1])[::-1]
    on_diagonal = blocks_reaching[:-1] + blocks_reaching[1:] * np.minimum(diagonals + 1, diagonals[::-1])
    rooms = np.diff(np.cumsum(on_diagonal * (diagonals > 0))[ends - 1], prepend=0) + 8 * block * block
    before = model.copy()

    def encode(room: float) -> list[Events] | None:
        limits = np.cumsum(room * rooms).astype(np.int64)
        events, starts = np.empty(limits[-1], np.int64), np.r_[0, limits[:-1]]
        counts, model[:] = starts.copy(), before
        work = (*_scratch(len(planes), columns, block), stops, _rounding(), events, counts, limits)
        fitted = _encode(*terms[:2], planes, np.float32(scale), ends, model, *work)
        if not fitted:
            return None
        return [events[start:count] for start, count in zip(starts, counts, strict=True)]

    return with_room(encode)


@helper(strict=True)
def _quantised(term: float, tables: Any, table: int, shift: int, rounding: Floats) -> int:
    """Round a term that is in steps. The likelier its table finds 0, the wider is the dead zone."""
    odds_of_zero = 0  # in 64ths
    if shift == 0:
        odds_of_zero = tables[0][16 * table] >> (ans.FINE + 10)
    size = int64(abs(term) + pointer(rounding)[2 * odds_of_zero + (abs(term) < 1)])
    return -size if term < 0 else size


@kernel(strict=True)
def _encode(
    values: Floats,
    live: NDArray[np.int32],
    planes: Numbers,
    scale: float,
    ends: Numbers,
    model: NDArray[np.int32],
    estimates: NDArray[np.int32],
    extents: NDArray[np.int32],
    space: NDArray[np.int32],
    stops: NDArray[np.int32],
    rounding: Floats,
    listed: Events,
    counts: Numbers,
    limits: Numbers,
) -> bool:
    """List the events of every block, each into its layer. Return False if a layer's might not fit.

    Before each diagonal d = u + v, a flag says whether the block goes on. Its terms follow by rising u.
    Only the `live` rows of a block hold values, and it ends at its diagonal in `stops`.
    """
    _, rows, columns, block, _ = values.shape
    events, work = pointer(listed), pointer(space)
    for strip in range(rows * len(planes)):
        row, plane = strip // len(planes), strip % len(planes)
        for column in range(columns):
            number = (planes[plane] * rows + row) * columns + column
            terms, lines = advance(pointer(values), number * block * block), int64(pointer(live)[number])
            extent = pointer(stops)[(plane * rows + row) * columns + column]
            own, blocks, reaches = _neighbours(estimates, extents, row, plane, column)
            own[0] = work[_VALUES] = work[_VALUES + 1] = 0
            d, busy, found, going = 1, 0, 0, True
            for layer in range(len(ends)):
                tables, count = ans.table(model, layer, TERM_LAYERS), pointer(counts)[layer]
                if count + 8 * block * block > pointer(limits)[layer]:
                    return False
                while d < pointer(ends)[layer]:
                    going = d < extent
                    flags = _flag_table(d, reaches, busy, found)
                    events[count] = ans.symbol_event(tables, flags, int64(going))
                    count += 1
                    if not going:
                        break
                    length, first_u = _expect(own, blocks, reaches, d, block, work), max(d - block + 1, 0)
                    for i in range(length):
                        u, term = first_u + i, np.float32(0)
                        if u < lines:
                            term = terms[u * block + d - u] * scale
                        table, shift = int64(work[_TABLES + i]), int64(work[_SHIFTS + i])
                        value = _quantised(term, tables, table, shift, rounding)
                        work[_VALUES + i] = min(abs(value), LARGEST)
                        count = ans.put_value(tables, table, shift, value, events, count)
                    found = _estimate(own, d, block, length, work)
                    d, busy = d + 1, (busy >> 1) + 8 * found
                pointer(counts)[layer] = count
                if not going:
                    break
            pointer(extents)[plane * columns + column] = d
    return True


def decode_terms(
    streams: Streams, shape: tuple[int, int, int], block: int, layered: bool, model: NDArray[np.int32]
) -> Listed:
    """The terms of (planes, rows, columns) blocks, from as many layers as there are streams."""
    planes, rows, columns = shape
    ends = layer_ends(block, layered)[: len(streams.states)]
    room = planes * rows * columns * min(block * block, ends[-1] * (ends[-1] + 1) // 2)
    # A term that is not 0 takes a bit at least, for its sign.
    room = min(room, 32 * len(streams.words) + 64 * len(ends)) + 1
    listed = Listed(
        np.zeros(rows * planes + 1, np.int64), np.empty(room, np.int32), np.empty(room, np.float32)
    )
    work = _scratch(planes, columns, block)
    _decode(streams.states, streams.words, block, np.array(ends), model, *work, *listed)
    return listed


@kernel(strict=True)
def _decode(
    streams: Numbers,
    data: NDArray[np.uint32],
    block: int,
    ends: Numbers,
    model: NDArray[np.int32],
    estimates: NDArray[np.int32],
    extents: NDArray[np.int32],
    space: NDArray[np.int32],
    starts: Numbers,
    places: NDArray[np.int32],
    values: Floats,
) -> None:
    planes, columns = extents.shape
    words, work, count = pointer(data), pointer(space), 0
    for strip in range(len(starts) - 1):
        row, plane = strip // planes, strip % planes
        for column in range(columns):
            own, blocks, reaches = _neighbours(estimates, extents, row, plane, column)
            own[0] = work[_VALUES] = work[_VALUES + 1] = 0
            d, busy, found, going = 1, 0, 0, 1
            for layer in range(len(ends)):
                tables, stream = ans.table(model, layer, TERM_LAYERS), ans.stream_of(streams, layer)
                while d < pointer(ends)[layer]:
                    going, stream = ans.get_symbol(
                        tables, _flag_table(d, reaches, busy, found), stream, words
                    )
                    if not going:
                        break
                    length = _expect(own, blocks, reaches, d, block, work)
                    first_u = max(d - block + 1, 0)
                    for i in range(length):
                        table, shift = int64(work[_TABLES + i]), int64(work[_SHIFTS + i])
                        value, _, stream = ans.get_value(tables, table, shift, stream, words)
                        # A 0 is listed too, and then overwritten, which is quicker than a branch.
                        pointer(places)[count] = place_of(column, first_u + i, d - first_u - i)
                        pointer(values)[count] = value
                        count = min(count + int64(value != 0), len(places) - 1)
                        work[_VALUES + i] = value
                    found = _estimate(own, d, block, length, work)
                    d, busy = d + 1, (busy >> 1) + 8 * found
                ans.keep(streams, layer, stream)
                if not going:
                    break
            pointer(extents)[plane * columns + column] = d
        starts[strip + 1] = count
