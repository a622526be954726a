"""Static probability tables, and the ANS streams that constriction codes with them."""

from functools import lru_cache
from typing import Any

import constriction
import numpy as np

from stpdask.kernels.quad_ans.bits import Numbers, Reader
from stpdask.kernels.quad_ans.contexts import TABLES, alphabets

PRECISION = 24


def _shares(tables: bytes, block: int) -> list[Numbers]:
    """Return each symbol's frequency less one. With this sum, constriction scales them by exactly 1."""
    sizes = np.array(alphabets(block))
    starts = np.cumsum(sizes) - sizes
    weights = 8 * np.frombuffer(tables, np.uint8).astype(np.int64) ** 2 + 1
    free = 2**PRECISION - sizes
    shares = weights * np.repeat(free, sizes) // np.repeat(np.add.reduceat(weights, starts), sizes)
    shares[starts] += free - np.add.reduceat(shares, starts)
    return np.split(shares, starts[1:])


@lru_cache(8)
def _models(tables: bytes, block: int) -> list[Any]:
    categorical = constriction.stream.model.Categorical
    return [categorical(shares.astype(np.float64), perfect=False) for shares in _shares(tables, block)]


def decode_layer(reader: Reader, tables: bytes, block: int, limit: int) -> tuple[list[Any], Numbers]:
    """Return the symbols of each table in use, and the count for every table.

    It leaves `reader` at the raw bits.
    """
    numbers = reader.numbers(TABLES + 1)
    counts = numbers[:-1]
    if counts.max() > limit or counts.sum() > limit:
        raise ValueError("a layer has more symbols than its tile can hold")
    words = np.frombuffer(reader.take(4 * int(numbers[-1])), "<u4").astype(np.uint32)
    coder = constriction.stream.stack.AnsCoder(words)
    pairs = zip(_models(tables, block), counts.tolist(), strict=True)
    streams = [coder.decode(model, count) for model, count in pairs if count]
    if not coder.is_empty():
        raise ValueError("a layer has bits left over")
    return streams, counts
