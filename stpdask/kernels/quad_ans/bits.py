"""Raw bits, and lists of whole numbers in an adaptive Exp-Golomb code."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.jit.compiled import helper, kernel

Words = NDArray[np.uint32]
Numbers = NDArray[np.int64]


@helper
def bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@helper
def peek_bits(words: Words, at: int) -> Any:
    """Return at least 31 bits from bit `at`. Reading past the end gives junk, and never leaves the array."""
    index = np.uint64(min(at >> 5, len(words) - 2))
    return (np.int64(words[index]) | (np.int64(words[index + np.uint64(1)]) << 32)) >> (at & 31)


@helper
def get_golomb(words: Words, at: int, order: int) -> tuple[int, int]:
    """Return the Exp-Golomb number of this order at bit `at`, and the place of the bit after it."""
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
def _unpack(words: Words, at: int, numbers: Numbers) -> int:
    recent = np.int64(0)
    for index in range(len(numbers)):
        number, at = get_golomb(words, at, bit_length(recent >> 1))
        numbers[index] = number
        recent = (recent >> 2) + (number >> 1) + (number & 1)
    return at


class Reader:
    """Takes lists and runs of bytes from the front of a buffer."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.words = np.frombuffer(data + bytes(8 + -len(data) % 4), "<u4").astype(np.uint32)
        self.at = 0

    def numbers(self, count: int) -> Numbers:
        numbers = np.empty(count, np.int64)
        end_bit = _unpack(self.words, 8 * self.at, numbers)
        self.take((end_bit + 7) // 8 - self.at)
        return numbers

    def signed(self, count: int) -> Numbers:
        numbers = self.numbers(count)
        return (numbers >> 1) ^ -(numbers & 1)

    def take(self, count: int) -> bytes:
        self.at += count
        if count < 0 or self.at > len(self.data):
            raise ValueError("the coded data end early")
        return self.data[self.at - count : self.at]
