"""Coding planes in which most samples equal a neighbour: labels, masks, alpha and the codes of holes."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding import ans
from stpdask.kernels.coding.residuals import Whole
from stpdask.kernels.coding.streams import Events, Numbers, Streams, fresh, with_room
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import Pointer, advance, int64, pointer

PATTERNS = 512
NEW = ans.FIRST_TABLE
AROUND = NEW + ans.LEVELS
ROWS = AROUND + PATTERNS
OTHER = 5
"""The symbol of a sample that is none of its five candidates."""


@cache
def _model() -> NDArray[np.int32]:
    return ans.new_model(1, np.full(PATTERNS + 3, 200), OTHER + 1)


@helper
def _around(here: Pointer, shape: Any, line: int, x: int, replaced: int) -> tuple[int, Any]:
    """The table, from which neighbours are equal, and the candidates. A missing neighbour is another."""
    _, height, width = shape
    y, area = line % height, height * width
    if y:
        north = here[x - width]
    elif x:
        north = here[x - 1]
    else:
        north = np.int32(0)
    west = north_west = north_east = north
    if x:
        west = here[x - 1]
    if x and y:
        north_west = here[x - width - 1]
    if y and x + 1 < width:
        north_east = here[x - width + 1]
    pattern = (west == north) + 2 * (north == north_west) + 4 * (north == north_east)
    pattern += 8 * (x < 2 or here[x - 2] == west) + 16 * (y < 2 or here[x - 2 * width] == north)
    pattern += 32 * (y < 1 or x + 2 >= width or here[x - width + 2] == north_east)
    before = west
    if line >= height:
        before = here[x - area]
        pattern += 64 * (before != west) + 128 * (x > 0 and here[x - area - 1] != west)
        pattern += 256 * (y > 0 and here[x - area - width] != north)
    return AROUND + pattern, (west, north, north_east, before, np.int32(replaced))


@helper
def _copied(shape: Any, line: int, kind: int) -> int:
    """How far back the row lies that a row of kind 1 or 2 repeats. It is 0 if there is none."""
    _, height, width = shape
    if kind == 1 and line:
        return int64(width)
    if kind == 2 and line >= height:
        return int64(height * width)
    return 0


@helper
def _symbol(value: int, candidates: Any) -> int:
    """Return the place of the first candidate that is this value."""
    for symbol in range(OTHER):
        if candidates[symbol] == value:
            return symbol
    return OTHER


def encode_labels(planes: Whole) -> Events:
    def encode(room: float) -> Events | None:
        events = np.empty(int(room * planes.size) + 9 * planes.shape[2], np.int64)
        count = _encode(planes, fresh(_model()), events)
        return events[:count] if count >= 0 else None

    return with_room(encode)


@kernel(strict=True)
def _encode(planes: Whole, model: Whole, listed: Events) -> int:
    """Returns the number of events, or -1 if they might not fit."""
    slices, height, width = planes.shape
    tables, events = ans.table(model), pointer(listed)
    count = kind = replaced = newest = expected = int64(0)
    for line in range(slices * height):
        if count + 9 * width > len(listed):
            return -1
        here, table, kind = advance(pointer(planes), line * width), ROWS + kind, int64(0)
        for option in range(1, 3):
            back, x = _copied(planes.shape, line, option), 0
            while back and x < width and here[x] == here[x - back]:
                x += 1
            if x == width:
                kind = option
        events[count] = ans.symbol_event(tables, table, kind)
        count += 1
        if kind:
            continue
        for x in range(width):
            table, candidates = _around(here, planes.shape, line, x, replaced)
            value = here[x]
            symbol = _symbol(value, candidates)
            events[count] = ans.symbol_event(tables, table, symbol)
            count += 1
            if symbol == OTHER:
                level, shift = ans.level_of(expected)
                count = ans.put_value(tables, NEW + level, shift, value - newest, events, count)
                expected, newest = (3 * expected >> 2) + 64 * abs(value - newest), int64(value)
            if symbol:
                replaced = int64(candidates[0])
    return count


def decode_labels(streams: Streams, shape: Any) -> Whole:
    planes = np.empty(shape, np.int32)
    _decode(streams.states, streams.words, fresh(_model()), planes)
    return planes


@kernel(strict=True)
def _decode(streams: Numbers, data: NDArray[np.uint32], model: Whole, planes: Whole) -> None:
    slices, height, width = planes.shape
    tables, words, stream = ans.table(model), pointer(data), ans.stream_of(streams, 0)
    kind = replaced = newest = expected = int64(0)
    for line in range(slices * height):
        here = advance(pointer(planes), line * width)
        kind, stream = ans.get_symbol(tables, ROWS + min(kind, 2), stream, words)
        back = _copied(planes.shape, line, kind)
        if back:
            for x in range(width):
                here[x] = here[x - back]
            continue
        for x in range(width):
            table, candidates = _around(here, planes.shape, line, x, replaced)
            symbol, stream = ans.get_symbol(tables, table, stream, words)
            if symbol < OTHER:
                here[x] = candidates[symbol]
            else:
                level, shift = ans.level_of(expected)
                change, _, stream = ans.get_value(tables, NEW + level, shift, stream, words)
                here[x] = newest + change
                value = int64(here[x])
                expected, newest = (3 * expected >> 2) + 64 * abs(value - newest), value
            if symbol:
                replaced = int64(candidates[0])
    ans.keep(streams, 0, stream)
