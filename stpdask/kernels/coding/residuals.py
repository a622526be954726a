"""Coding planes of small signed numbers, such as what a prediction missed, by the size of those around."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding import ans
from stpdask.kernels.coding.streams import Events, Numbers, Streams, fresh, with_room
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import Pointer, advance, bit_length, int64, pointer

Whole = NDArray[np.int32]

RUN = 16
"""A flag says whether each run of this many in a row is all zeros."""
FLAGS = ans.FIRST_TABLE + 9 * ans.LEVELS


@cache
def _model() -> NDArray[np.int32]:
    return ans.new_model(9, np.repeat(32 << np.arange(10), 4))


def _scratch(height: int, width: int) -> tuple[Numbers, NDArray[np.uint8]]:
    """A fading mean down each column and the last row's magnitudes; how surprising the last plane's were."""
    return np.zeros((3, width + RUN + 4), np.int64), np.zeros(height * width + RUN, np.uint8)


@helper
def _above(work: Numbers) -> Any:
    """Sum the means of five columns around each, with the middle ones counted more. They add up to 8."""
    means, sizes, sums = (
        advance(pointer(work), 2),
        advance(pointer(work), work.shape[1]),
        advance(pointer(work), 2 * work.shape[1]),
    )
    for x in range(work.shape[1] - 4):
        sums[x] = 2 * (means[x - 1] + means[x] + means[x + 1]) + means[x - 2] + means[x + 2]
    return means, sizes, sums


@helper
def _flag_table(sums: Pointer, surprises: Pointer, x: int, stop: int, before: int) -> int:
    earlier = 0
    for at in range(x, stop):
        earlier |= surprises[at]
    level = min(bit_length(sums[x + 2] + sums[x + 7] + sums[x + 12] >> 4), 9)
    return FLAGS + 4 * level + 2 * int64(earlier > 0) + before


@helper
def _context(above: int, left: int, near: int, surprise: int) -> tuple[int, int, int]:
    """The expected magnitude in 256ths, the table and the shift. `near` is the sum of two magnitudes."""
    expected = (5 * above + 24 * left) >> 6
    level, shift = ans.level_of(expected)
    kind = int64(near * 256 > expected) + int64(near * 96 > expected + 96)
    return expected, ans.FIRST_TABLE + ans.LEVELS * (3 * kind + surprise) + level, shift


@helper
def _note(
    size: int, expected: int, x: int, left: int, means: Pointer, sizes: Pointer, surprises: Pointer
) -> int:
    means[x], sizes[x] = (5 * means[x] + 768 * size) >> 3, size
    surprises[x] = int64(size * 512 > expected) + int64(size * 160 > expected + 160)
    return (5 * left + 768 * size) >> 3


def encode_residuals(planes: Whole) -> Events:
    def encode(room: float) -> Events | None:
        events = np.empty(int(room * planes.size) + 8 * planes.shape[2] + 8, np.int64)
        count = _encode(planes, fresh(_model()), *_scratch(*planes.shape[1:]), events)
        return events[:count] if count >= 0 else None

    return with_room(encode)


@kernel(strict=True)
def _encode(planes: Whole, model: Whole, work: Numbers, earlier: NDArray[np.uint8], listed: Events) -> int:
    """Returns the number of events, or -1 if they might not fit."""
    _, height, width = planes.shape
    tables, events, count = ans.table(model), pointer(listed), int64(0)
    for row in range(len(planes) * height):
        if count + 8 * width > len(listed):
            return -1
        values, surprises = (
            advance(pointer(planes), row * width),
            advance(pointer(earlier), row % height * width),
        )
        means, sizes, sums = _above(work)
        left, size, busy = sums[0] >> 3, int64(0), int64(1)
        for start in range(0, width, RUN):
            stop, found = min(start + RUN, width), 0
            for x in range(start, stop):
                found |= values[x]
            table = _flag_table(sums, surprises, start, stop, busy)
            busy = int64(found != 0)
            events[count] = ans.symbol_event(tables, table, busy)
            count += 1
            for x in range(start, stop):
                expected = 0
                if busy:
                    expected, table, shift = _context(sums[x], left, size + sizes[x], surprises[x])
                    count = ans.put_value(tables, table, shift, int64(values[x]), events, count)
                size = abs(int64(values[x]))
                left = _note(size, expected, x, left, means, sizes, surprises)
    return count


def decode_residuals(streams: Streams, shape: Any) -> Whole:
    planes = np.empty(shape, np.int32)
    _decode(streams.states, streams.words, fresh(_model()), *_scratch(*shape[1:]), planes)
    return planes


@kernel(strict=True)
def _decode(
    streams: Numbers,
    data: NDArray[np.uint32],
    model: Whole,
    work: Numbers,
    earlier: NDArray[np.uint8],
    planes: Whole,
) -> None:
    _, height, width = planes.shape
    tables, words, stream = ans.table(model), pointer(data), ans.stream_of(streams, 0)
    for row in range(len(planes) * height):
        values, surprises = (
            advance(pointer(planes), row * width),
            advance(pointer(earlier), row % height * width),
        )
        means, sizes, sums = _above(work)
        left, size, busy = sums[0] >> 3, int64(0), int64(1)
        for start in range(0, width, RUN):
            stop = min(start + RUN, width)
            busy, stream = ans.get_symbol(
                tables, _flag_table(sums, surprises, start, stop, busy), stream, words
            )
            busy = min(busy, 1)
            for x in range(start, stop):
                expected = value = 0
                if busy:
                    expected, table, shift = _context(sums[x], left, size + sizes[x], surprises[x])
                    value, stream = ans.get_value(tables, table, shift, stream, words)
                values[x], size = value, abs(int64(np.int32(value)))
                left = _note(size, expected, x, left, means, sizes, surprises)
    ans.keep(streams, 0, stream)
