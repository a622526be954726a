"""Layers of bytes as the entropy coder's streams, lists of numbers in them, and pieces joined by length."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stpdask.kernels.coding import ans
from stpdask.kernels.jit.compiled import helper, kernel
from stpdask.kernels.jit.vectors import int64, pointer

T = TypeVar("T")
Numbers = NDArray[np.int64]
Events = NDArray[np.int64]


def aligned(count: int, dtype: Any = np.float32) -> NDArray[Any]:
    """An empty array of 32-bit numbers that starts on a cache line, with room for vectors to overrun it."""
    memory = np.empty(count + 256, dtype)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % 64 // 4
    return memory[start : start + count]


def fresh(model: NDArray[np.int32]) -> NDArray[np.int32]:
    copy = aligned(len(model), np.int32)
    copy[:] = model
    return copy


def with_room(encode: Callable[[float], T | None], likely: float = 1) -> T:
    """`encode` makes room for so many events a value, and gives None if that was too little."""
    for room in (likely + 0.125, likely + 1.25, ans.EVENTS_PER_VALUE + 2):
        if (found := encode(room)) is not None:
            return found
    raise AssertionError("more events than values can have")


def to_bytes(events: Sequence[Events]) -> bytes:
    # An event has at most 24 bits.
    words = np.empty(sum(map(len, events)) * 3 // 4 + 2, np.uint32)
    state, first = 0, len(words)
    for listed in events[::-1]:
        state, first = ans.seal(listed, ans.reciprocals(), words, state, first)
    return (
        state.to_bytes((state.bit_length() + 7) // 8, "little")
        + words[first:].astype("<u4", copy=False).tobytes()
    )


class Streams:
    """Layers that are being decoded. Past its end, a layer goes on giving symbols."""

    def __init__(self, layers: Sequence[bytes]) -> None:
        states, bodies, at = [], [], 0
        for layer in layers:
            head = min(len(layer), 4 + len(layer) % 4)
            bodies.append(layer[head:])
            states.append((int.from_bytes(layer[:head], "little"), at, at := at + len(bodies[-1]) // 4))
        self.words = np.frombuffer(b"".join([*bodies, bytes(4)]), "<u4").astype(np.uint32)
        self.states = np.array(states, np.int64)

    def numbers(self, count: int) -> Numbers:
        """A list from the first layer."""
        numbers = np.empty(count, np.int64)
        if count:
            _get_list(self.states, self.words, fresh(_list_model()), numbers)
        return numbers

    def check_end(self) -> None:
        """An encoder starts from the state 0, so a decoder must end on it."""
        if any(state or at != end for state, at, end in self.states.tolist()):
            raise ValueError("a layer does not end where it should")


def list_events(numbers: ArrayLike) -> Events:
    """Signed numbers under 2⁵², each coded by the size of the last few. Their count is not recorded."""
    flat = np.array(numbers, np.int64).ravel()
    events = np.empty(ans.EVENTS_PER_VALUE * len(flat), np.int64)
    return events[: _put_list(flat, fresh(_list_model()), events)]


@cache
def _list_model() -> NDArray[np.int32]:
    return ans.new_model(1)


@helper
def _recent(expected: int, number: int) -> int:
    return (5 * expected >> 3) + 96 * min(abs(number) & 0x7FFFFFFFFFFFFFFF, 1 << 50)


@kernel(strict=True)
def _put_list(numbers: Numbers, model: NDArray[np.int32], events: Events) -> int:
    count, expected = int64(0), int64(1024)
    for number in numbers:
        level, shift = ans.level_of(expected)
        count = ans.put_value(
            ans.table(model), ans.FIRST_TABLE + level, shift, number, pointer(events), count
        )
        expected = _recent(expected, number)
    return count


@kernel(strict=True)
def _get_list(
    streams: Numbers, words: NDArray[np.uint32], model: NDArray[np.int32], numbers: Numbers
) -> None:
    stream, expected = ans.stream_of(streams, 0), int64(1024)
    for index in range(len(numbers)):
        level, shift = ans.level_of(expected)
        number, _, stream = ans.get_value(
            ans.table(model), ans.FIRST_TABLE + level, shift, stream, pointer(words)
        )
        numbers[index], expected = number, _recent(expected, number)
    ans.keep(streams, 0, stream)


def join(pieces: Sequence[bytes]) -> bytes:
    """Each piece but the last after its length, in bytes of seven bits. Empty pieces alone give nothing."""
    if not any(pieces):
        return b""
    out = bytearray()
    for piece in pieces[:-1]:
        length = len(piece)
        while length > 127:
            out.append(length & 127 | 128)
            length >>= 7
        out += bytes([length]) + piece
    return bytes(out) + pieces[-1]


def split(data: bytes, count: int) -> list[bytes]:
    if not data:
        return [b""] * count
    pieces, at = [], 0
    for _ in range(count - 1):
        length = 0
        for place, byte in enumerate(data[at : at + 5]):
            length |= (byte & 127) << 7 * place
            if byte < 128:
                at += place + 1
                break
        else:
            raise ValueError("a length is cut off")
        pieces.append(data[at : (at := at + length)])
    if at > len(data):
        raise ValueError("the coded data end early")
    return [*pieces, data[at:]]
