"""Raw bits, and lists of whole numbers in an adaptive Exp-Golomb code."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stpdask.kernels.compiled import helper, kernel

Words = NDArray[np.uint32]
Numbers = NDArray[np.int64]


@helper
def bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@helper
def put_bits(words: Words, at: int, value: int, count: int) -> int:
    """Write up to 31 bits at bit `at`, and return the new position. `words` need not start as zeros."""
    both = (np.int64(words[at >> 5]) & ((1 << (at & 31)) - 1)) | (value << (at & 31))
    words[at >> 5] = both & 0xFFFFFFFF
    words[(at >> 5) + 1] = both >> 32
    return at + count


@helper
def peek_bits(words: Words, at: int) -> Any:
    """At least 31 bits from bit `at`. Reading past the end gives junk, and never leaves the array."""
    index = np.uint64(min(at >> 5, len(words) - 2))
    return (np.int64(words[index]) | (np.int64(words[index + np.uint64(1)]) << 32)) >> (at & 31)


@helper
def put_golomb(words: Words, at: int, value: int, order: int) -> int:
    """n zeros, a one, then the n + order bits of value + 2**order below its leading one."""
    value += 1 << order
    width = bit_length(value) - 1
    for position in range(order, width + 1):
        at = put_bits(words, at, np.int64(position == width), np.int64(1))
    for done in range(0, width, 31):
        count = min(31, width - done)
        at = put_bits(words, at, (value >> done) & ((1 << count) - 1), count)
    return at


@helper
def get_golomb(words: Words, at: int, order: int) -> tuple[int, int]:
    width = order
    while not peek_bits(words, at) & 1 and width < 62:
        width += 1
        at += 1
    at += 1
    value = 1 << width
    for done in range(0, width, 31):
        count = min(31, width - done)
        value |= (peek_bits(words, at) & ((1 << count) - 1)) << done
        at += count
    return value - (1 << order), at


@kernel
def _pack(numbers: Numbers, words: Words) -> Any:
    at = recent = np.int64(0)
    for number in numbers:
        at = put_golomb(words, at, number, bit_length(recent >> 1))
        recent = (recent >> 2) + (number >> 1) + (number & 1)
    return at


@kernel
def _unpack(words: Words, at: int, numbers: Numbers) -> int:
    recent = np.int64(0)
    for index in range(len(numbers)):
        number, at = get_golomb(words, at, bit_length(recent >> 1))
        numbers[index] = number
        recent = (recent >> 2) + (number >> 1) + (number & 1)
    return at


def pack(numbers: ArrayLike) -> bytes:
    """A list of numbers from 0 to 2**61, padded to whole bytes. Its length is not recorded."""
    flat = np.array(numbers, np.int64).ravel()
    words = np.empty(4 * len(flat) + 2, np.uint32)
    return as_bytes(words, _pack(flat, words))


def pack_signed(numbers: ArrayLike) -> bytes:
    signed = np.asarray(numbers, np.int64)
    return pack((signed << 1) ^ (signed >> 63))


def as_bytes(words: Words, bits: int) -> bytes:
    return words[: (bits + 31) // 32].astype("<u4", copy=False).tobytes()[: (bits + 7) // 8]


class Reader:
    """Takes lists and runs of bytes from the front of a buffer."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.words = np.frombuffer(data + bytes(8 + -len(data) % 4), "<u4").astype(np.uint32)
        self.at = 0

    def numbers(self, count: int) -> Numbers:
        numbers = np.empty(count, np.int64)
        self.take((_unpack(self.words, 8 * self.at, numbers) + 7) // 8 - self.at)
        return numbers

    def signed(self, count: int) -> Numbers:
        numbers = self.numbers(count)
        return (numbers >> 1) ^ -(numbers & 1)

    def take(self, count: int) -> bytes:
        self.at += count
        if count < 0 or self.at > len(self.data):
            raise ValueError("the coded data end early")
        return self.data[self.at - count : self.at]
