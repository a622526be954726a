"""Coding planes of small signed numbers, such as what a prediction missed, by the size of those around."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding import ans
from stpdask.kernels.coding.streams import Events, Numbers, Streams, fresh, with_room
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import Pointer, advance, bit_length, int64, pointer

Whole = NDArray[np.int32]

RUN = 16
"""A flag says whether each run of this many in a row is all zeros."""
NEWEST = 96
"""In a mean of magnitudes, which is in 256ths, the newest counts for three eighths."""
FLAGS = ans.FIRST_TABLE + 9 * ans.LEVELS


@cache
def _model() -> NDArray[np.int32]:
    return ans.new_model(9, np.repeat(32 << np.arange(10), 4))


class _Columns(NamedTuple):
    """A number for each column of the row in hand. Beyond its ends they are 0."""

    means: Pointer
    """Of the magnitudes down the column, in 256ths. Older ones fade."""
    sums: Pointer
    """Of the means around, with weights that add up to 8."""
    above: Pointer
    """The magnitudes of the last row."""
    sizes: Pointer
    """The magnitudes of this one."""
    expected: Pointer
    """The magnitudes that were expected, in 256ths."""
    plans: Pointer
    """For the encoder: a number's table, symbol, shift and raw bits."""


def _scratch(height: int, width: int) -> tuple[Numbers, NDArray[np.uint8]]:
    """Return room for the `_Columns`, and for how surprising each sample of the last plane was."""
    work = np.zeros((len(_Columns._fields), width + RUN + 4), np.int64)
    return work, np.zeros(height * width + RUN, np.uint8)


@helper
def _columns_in(work: Numbers) -> _Columns:
    first, pitch = advance(pointer(work), 2), work.shape[1]
    return _Columns(
        first,
        advance(first, pitch),
        advance(first, 2 * pitch),
        advance(first, 3 * pitch),
        advance(first, 4 * pitch),
        advance(first, 5 * pitch),
    )


@helper
def _start_row(columns: _Columns, width: int) -> int:
    """Sum the means around each column. Return the mean that stands for what is left of the first."""
    means, sums = columns.means, columns.sums
    for x in range(width + RUN):
        sums[x] = 2 * (means[x - 1] + means[x] + means[x + 1]) + means[x - 2] + means[x + 2]
    return int64(sums[0] >> 3)


@helper
def _end_row(columns: _Columns, surprises: Pointer, width: int) -> None:
    means, _, above, sizes, expected, _ = columns
    for x in range(width):
        means[x], above[x] = _faded(means[x]) + NEWEST * sizes[x], sizes[x]
    for x in range(width):
        surprises[x] = int64(sizes[x] * 512 > expected[x]) + int64(sizes[x] * 160 > expected[x] + 160)


@helper
def _faded(mean: int) -> int:
    return 5 * mean >> 3


@helper
def _expected(around: int, older: int, last: int) -> int:
    """Blend 5/8 of the mean above with 3/8 of that to the left, which is `older` + `NEWEST` * `last`.

    A decoder waits for `last`, so that comes in at the very end.
    """
    return ((5 * around + 24 * older) >> 6) + (3 * NEWEST // 8) * last


@helper
def _flag_table(sums: Pointer, surprises: Pointer, x: int, stop: int, was_busy: int) -> int:
    """Return the table for whether the run from column x has any number that is not 0."""
    earlier = 0
    for at in range(RUN):
        earlier |= surprises[x + at] * (x + at < stop)
    level = min(bit_length(sums[x + 2] + sums[x + 7] + sums[x + 12] >> 4), 9)
    return FLAGS + 4 * level + 2 * int64(earlier > 0) + was_busy


@helper
def _context(expected: int, near: int, surprise: int) -> tuple[int, int]:
    """Return a number's table and shift. `near` is the sum of the magnitudes to its left and above."""
    level, shift = ans.level_of(expected)
    kind = int64(near * 256 > expected) + int64(near * 96 > expected + 96)
    return ans.FIRST_TABLE + ans.LEVELS * (3 * kind + surprise) + level, shift


def encode_residuals(planes: Whole) -> Events:
    def encode(room: float) -> Events | None:
        events = np.empty(int(room * planes.size) + 8 * planes.shape[2] + 8, np.int64)
        count = _encode(planes, fresh(_model()), *_scratch(*planes.shape[1:]), events)
        return events[:count] if count >= 0 else None

    # Large numbers take more events, for their low bits and their escapes.
    some = np.abs(planes.ravel()[:: planes.size // 1024 | 1])
    return with_room(encode, 1 + min(2 * np.mean(some > 2**7), 1) + 0.5 * np.mean(some > 2**21))


@helper
def _plan_row(values: Pointer, columns: _Columns, surprises: Pointer, width: int) -> None:
    """Do all that needs no table. Each loop is kept simple, so that all but one are vectorised."""
    _, sums, above, sizes, expected, plans = columns
    older = _start_row(columns, width)
    for x in range(width):
        sizes[x] = abs(int64(values[x]))
    for x in range(width):
        expected[x], older = older, _faded(older + NEWEST * sizes[x - 1])
    for x in range(width):
        expected[x] = _expected(sums[x], expected[x], sizes[x - 1])
    for x in range(width):
        table, shift = _context(expected[x], sizes[x - 1] + above[x], surprises[x])
        symbol, raw = ans.split_value(int64(values[x]), shift)
        plans[x] = raw | shift << 24 | symbol << 16 | table


@kernel(strict=True)
def _encode(planes: Whole, model: Whole, work: Numbers, earlier: NDArray[np.uint8], listed: Events) -> int:
    """Return the number of events, or -1 if they might not fit."""
    _, height, width = planes.shape
    tables, events, count, columns = ans.table(model), pointer(listed), int64(0), _columns_in(work)
    for row in range(len(planes) * height):
        if count + 8 * width > len(listed):
            return -1
        values = advance(pointer(planes), row * width)
        surprises = advance(pointer(earlier), row % height * width)
        _plan_row(values, columns, surprises, width)
        busy = int64(1)
        for start in range(0, width, RUN):
            stop, found = min(start + RUN, width), 0
            for at in range(RUN):
                found |= columns.sizes[start + at]
            table = _flag_table(columns.sums, surprises, start, stop, busy)
            busy = int64(found != 0)
            events[count] = ans.symbol_event(tables, table, busy)
            count += 1
            if not busy:
                continue
            for x in range(start, stop):
                plan = columns.plans[x]
                table, symbol, shift = plan & 0xFFFF, plan >> 16 & 255, plan >> 24 & 255
                events[count] = ans.symbol_event(tables, table, symbol) | plan >> 32 << 32
                count += 1
                if symbol == ans.ESCAPE or shift > 7:
                    count = ans.put_rest(tables, shift, int64(values[x]), events, count)
        _end_row(columns, surprises, width)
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
    _, sums, above, sizes, expected, _ = columns = _columns_in(work)
    for row in range(len(planes) * height):
        values = advance(pointer(planes), row * width)
        surprises = advance(pointer(earlier), row % height * width)
        for x in range(width):
            values[x] = sizes[x] = 0
        older, size, busy = _start_row(columns, width), int64(0), int64(1)
        for start in range(0, width, RUN):
            stop = min(start + RUN, width)
            table = _flag_table(sums, surprises, start, stop, busy)
            busy, stream = ans.get_symbol(tables, table, stream, words)
            busy = min(busy, 1)
            if not busy:
                older, size = older + NEWEST * size, int64(0)
                for _ in range(RUN if older else 0):
                    older = _faded(older)
                continue
            for x in range(start, stop):
                expected[x], older = _expected(sums[x], older, size), _faded(older + NEWEST * size)
                table, shift = _context(expected[x], size + above[x], surprises[x])
                values[x], size, stream = ans.get_value(tables, table, shift, stream, words)
                sizes[x] = size = size & 0xFFFFFFFF  # only a damaged stream has more
        _end_row(columns, surprises, width)
    ans.keep(streams, 0, stream)
