"""The entropy coder: rANS over adaptive tables of 16 symbols, in whole numbers only.

ANS decodes in the reverse of the order in which it encodes. So an encoder first lists *events*, each a
symbol's interval and the raw bits that follow it, and `seal` turns a list into bytes from its end.
A decoder carries a *stream*: its state, the next word, and the end of its words.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit import vectors
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import (
    Pointer,
    advance,
    bit_length,
    high_product,
    int64,
    load,
    pick,
    pointer,
    store,
)

Stream = tuple[int, int, int]

LOWEST_STATE = 1 << 24
ESCAPE = 15
FINE = 14
"""Tables hold this many more bits than the 16 that are used, so that slow learning is not rounded away."""
GUARD, GOALS, ESCAPES, FIRST_TABLE = 0, 1, 17, 18
"""Rows of a model: zeros, where each symbol pulls a table, the table for escapes, the caller's own."""
SLOWEST = 9
EVENTS_PER_VALUE = 7
"""At most: a symbol, its escape, and raw bits."""


@helper
def table(model: NDArray[np.int32], layer: int = 0, layers: int = 1) -> tuple[Pointer, Pointer]:
    """A model has 16 running sums for each row, then for each row how many symbols it has seen.

    Those of several layers lie end to end.
    """
    size = len(model) // layers
    return advance(pointer(model), layer * size), advance(pointer(model), layer * size + size // 17 * 16)


@helper
def _learn(tables: Any, row: int, symbol: int) -> None:
    sums, seen = tables
    count = int64(seen[row])
    now = load(sums, 16 * row)
    store(sums, 16 * row, now + ((load(sums, 16 * (GOALS + symbol)) - now) >> bit_length(count)))
    seen[row] = count + (count < 1 << (SLOWEST - 1))


@helper
def interval(tables: Any, row: int, symbol: int) -> tuple[int, int]:
    """Its start and its width, out of 2¹⁶. The row before ends on 2¹⁶, which is masked to 0."""
    start = (int64(tables[0][16 * row + symbol - 1]) >> FINE) & 0xFFFF
    return start, (int64(tables[0][16 * row + symbol]) >> FINE) - start


@helper
def symbol_event(tables: Any, row: int, symbol: int) -> int:
    start, width = interval(tables, row, symbol)
    _learn(tables, row, symbol)
    return width | start << 17


@helper
def _put_raw(events: Pointer, count: int, value: int, bits: int) -> int:
    while bits > 0:
        spare = max(16 - bits, 0)
        events[count] = 1 << spare | ((value << spare) & 0xFFFF) << 17
        count, value, bits = count + 1, value >> 16, bits - 16
    return count


@helper
def _folded(value: int, shift: int) -> int:
    """0, -1, 1, -2 and so on become 0, 1, 2, 3. With no shift they start at 1, so the last bit is a sign."""
    return ((value << 1) ^ (value >> 63)) + (shift == 0)


@helper
def split_value(value: int, shift: int) -> tuple[int, int]:
    """Return a number's symbol, and the raw bits of that symbol's event. This has no branch."""
    folded = _folded(value, shift)
    bits = min(shift + 1, 8) * ((value | shift) != 0)
    return min(folded >> (shift + 1), ESCAPE), bits << 34 | (folded & ((1 << bits) - 1)) << 40


@helper
def put_value(tables: Any, row: int, shift: int, value: int, events: Pointer, count: int) -> int:
    """A signed number whose magnitude is expected to be under about 4 << shift. Returns the new count."""
    symbol, raw = split_value(value, shift)
    events[count] = symbol_event(tables, row, symbol) | raw
    if symbol == ESCAPE or shift > 7:
        return put_rest(tables, shift, value, events, count + 1)
    return count + 1


@helper
def put_rest(tables: Any, shift: int, value: int, events: Pointer, count: int) -> int:
    """List what a number's first event could not hold."""
    folded = _folded(value, shift)
    count = _put_raw(events, count, (folded & ((2 << shift) - 1)) >> 8, shift - 7)
    excess = (folded >> (shift + 1)) - ESCAPE + 1
    if excess <= 0:
        return count
    length = bit_length(excess) - 1
    events[count] = symbol_event(tables, ESCAPES, min(length, ESCAPE))
    count = _put_raw(events, count + 1, length - ESCAPE, 6 * (length >= ESCAPE))
    return _put_raw(events, count, excess - (1 << length), length)


@cache
def reciprocals() -> NDArray[np.int64]:
    """For each width w of n bits, 2^(62 + n) / w, rounded up. A product with it is quicker than a division.

    It is exact for every state under 2⁶², by Granlund and Montgomery (1994).
    """
    widths = np.arange(0x10001, dtype=np.uint64).clip(1)
    lengths = np.frexp(widths)[1].astype(np.uint64)
    # Long division, in two digits of 32 bits.
    high, rest = np.divmod(np.uint64(1) << (30 + lengths), widths)
    return ((high << 32) + ((rest << 32) + widths - 1) // widths).view(np.int64)


@kernel(strict=True)
def seal(
    events: NDArray[np.int64], inverses: NDArray[np.int64], words: NDArray[np.uint32], state: int, at: int
) -> tuple[int, int]:
    """Write words backwards from `at`. Returns the new state and the first word in use."""
    listed, out = pointer(events), pointer(words)
    for index in range(len(events) - 1, -1, -1):
        event = listed[index]
        width, start = event & 0x1FFFF, (event >> 17) & 0xFFFF
        bits, raw = (event >> 34) & 15, event >> 40
        out[at - 1] = state & 0xFFFFFFFF
        is_full = state >= width << (40 - bits)
        at -= int64(is_full)
        state = pick(is_full, state >> 32, state) << bits | raw
        quotient = high_product(state << 2, pointer(inverses)[width]) >> bit_length(width)
        state += start + quotient * (0x10000 - width)
    return state, at


@helper
def _refilled(state: int, stream: Stream, words: Pointer) -> Stream:
    """The word after the last is read too, but never used."""
    _, at, end = stream
    is_low = state < pick(at < end, LOWEST_STATE, 0)
    return pick(is_low, state << 32 | int64(words[at]), state), at + int64(is_low), end


@helper
def _take_symbol(tables: Any, row: int, state: int) -> tuple[int, int]:
    slot = state & 0xFFFF
    symbol = vectors.count(load(tables[0], 16 * row) < (slot + 1) << FINE)
    start, width = interval(tables, row, symbol)
    _learn(tables, row, symbol)
    return symbol, width * (state >> 16) + slot - start


@helper
def get_symbol(tables: Any, row: int, stream: Stream, words: Pointer) -> tuple[int, Stream]:
    symbol, state = _take_symbol(tables, row, stream[0])
    return symbol, _refilled(state, stream, words)


@helper
def _get_raw(bits: int, stream: Stream, words: Pointer) -> tuple[int, Stream]:
    value = done = int64(0)
    while done < bits:
        spare, state = max(16 - bits + done, 0), stream[0]
        value |= ((state & 0xFFFF) >> spare) << done
        stream = _refilled((state >> 16) << spare | state & ((1 << spare) - 1), stream, words)
        done += 16
    return value, stream


@helper
def get_value(tables: Any, row: int, shift: int, stream: Stream, words: Pointer) -> tuple[int, int, Stream]:
    """Return a number and its magnitude, which is known a few cycles sooner."""
    high, state = _take_symbol(tables, row, stream[0])
    if shift == 0 and high != ESCAPE:
        bits = int64(high != 0)
        return high * (2 * (state & 1) - 1), high, _refilled(state >> bits, stream, words)
    bits = min(shift + 1, 8)
    folded = high << (shift + 1) | state & ((1 << bits) - 1)
    stream = _refilled(state >> bits, stream, words)
    if high == ESCAPE or shift > 7:
        folded, stream = _get_rest(tables, shift, folded, stream, words)
    return (folded >> 1) ^ -(folded & 1), (folded + 1) >> 1, stream


@helper
def _get_rest(tables: Any, shift: int, folded: int, stream: Stream, words: Pointer) -> tuple[int, Stream]:
    middle, stream = _get_raw(shift - 7, stream, words)
    if folded >> (shift + 1) == ESCAPE:
        length, stream = get_symbol(tables, ESCAPES, stream, words)
        more, stream = _get_raw(6 * (length == ESCAPE), stream, words)
        length = min(length + more, 62)
        excess, stream = _get_raw(length, stream, words)
        folded += (excess + (1 << length) - 1) << (shift + 1)
    return (folded | middle << 8) - (shift == 0), stream


@helper
def stream_of(streams: NDArray[np.int64], layer: int) -> Stream:
    held = pointer(streams)
    return held[3 * layer], held[3 * layer + 1], held[3 * layer + 2]


@helper
def keep(streams: NDArray[np.int64], layer: int, stream: Stream) -> None:
    held = pointer(streams)
    held[3 * layer], held[3 * layer + 1] = stream[0], stream[1]


LEVELS = 24
"""Of expected magnitudes, four to an octave: 20 with no shift, and 4 that repeat in every octave above."""
FLOOR = 32
"""Added to an expected magnitude in 256ths, so that the smallest share a level."""
_MEANS = [max((9 + 2 * (level % 4)) * 4 * 2 ** (level // 4) - FLOOR, 0) for level in range(20)]
_MEANS += [480, 600, 720, 840]


@helper
def level_of(expected: int) -> tuple[int, int]:
    """The level and the shift for a magnitude that is expected to be this many 256ths."""
    length = bit_length(expected + FLOOR)
    shift = max(length - 10, 0)
    return 4 * (min(length, 11) - 7) + ((expected + FLOOR) >> (length - 3)), shift


@helper
def levels_of(expected: Any) -> tuple[Any, Any]:
    """The same for a vector."""
    quarters = vectors.quarter_octaves(expected + FLOOR) - 20
    shifts = vectors.most((quarters >> 2) - 4, 0)
    return quarters - vectors.most(shifts - 1, 0) * 4, shifts


def new_model(numbers: int, choices: Any = (), symbols: int = 2) -> NDArray[np.int32]:
    """So many runs of tables, one for each level, for numbers; then tables that choose among a few symbols.

    Each starts out geometric, with its mean in 256ths: the level's, or the one in `choices`.
    """
    means = np.r_[512, np.tile(_MEANS, numbers), choices].astype(np.int64)
    means = np.pad(means, (0, -(ESCAPES + len(means)) % 16))  # so that a model ends on a cache line
    choosing = np.arange(len(means)) > numbers * LEVELS
    floors, free = np.arange(1, 17) << FINE, (0x10000 - 16) << FINE
    tails = np.zeros((len(means), 16), np.int64)
    for symbol in range(15):
        tails[:, symbol] = (tails[:, symbol - 1] if symbol else free) * means // (means + 256)
    tails[choosing, symbols - 1 :] = 0
    goals = floors + free * np.tri(16, dtype=np.int64).T
    sums = np.vstack([np.zeros(16, np.int64), goals, floors + free - tails])
    # A table that has seen more learns more slowly, so this says how far the start is trusted.
    seen = np.r_[np.full(FIRST_TABLE, 4), np.where(choosing[1:], 6, 24)]
    return np.r_[sums.ravel(), seen].astype(np.int32)
