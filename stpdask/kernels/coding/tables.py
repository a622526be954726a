"""Static probability tables, and the ANS streams that constriction codes with them."""

from functools import lru_cache
from typing import Any

import constriction
import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bits import Numbers, Reader, pack
from stpdask.kernels.coding.contexts import TABLES, alphabets

PRECISION = 24


def flat_tables(block: int) -> bytes:
    return bytes(sum(alphabets(block)))


def fit_tables(histogram: Numbers, block: int) -> bytes:
    """A byte for each symbol of each table: the root of its count, as more precision would not pay."""
    roots = 0.7 * np.sqrt(histogram)
    roots *= 255 / np.maximum(roots.max(axis=1, keepdims=True), 255)
    return np.rint(roots[_in_use(block)]).astype(np.uint8).tobytes()


def coded_bits(histogram: Numbers, tables: bytes, block: int) -> float:
    """What symbols with these (TABLES, 128) counts cost."""
    costs = PRECISION - np.log2(np.concatenate(_shares(tables, block)) + 1)
    return float(histogram[_in_use(block)] @ costs)


def _in_use(block: int) -> NDArray[np.bool_]:
    return np.arange(128) < np.array(alphabets(block))[:, None]


def _shares(tables: bytes, block: int) -> list[Numbers]:
    """Each symbol's frequency less one. With this sum, constriction scales them by exactly 1."""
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


def encode_layer(symbols: NDArray[np.int32], counts: Numbers, raw: bytes, tables: bytes, block: int) -> bytes:
    """One layer of a tile, from its symbols sorted by table. A layer without symbols has no bytes."""
    if not len(symbols):
        return b""
    coder, end = constriction.stream.stack.AnsCoder(), len(symbols)
    for count, model in zip(counts[::-1].tolist(), _models(tables, block)[::-1], strict=True):
        if count:
            coder.encode_reverse(symbols[end - count : end], model)
            end -= count
    words = coder.get_compressed().astype("<u4")
    return pack([*counts, len(words)]) + words.tobytes() + raw


def decode_layer(reader: Reader, tables: bytes, block: int, limit: int) -> tuple[list[Any], Numbers]:
    """The symbols of each table in use, and the count for every table. Leaves `reader` at the raw bits."""
    numbers = reader.numbers(TABLES + 1)
    counts = numbers[:-1]
    if counts.max() > limit or counts.sum() > limit:
        raise ValueError("a layer has more symbols than its tile can hold")
    coder = constriction.stream.stack.AnsCoder(
        np.frombuffer(reader.take(4 * int(numbers[-1])), "<u4").astype(np.uint32)
    )
    pairs = zip(_models(tables, block), counts.tolist(), strict=True)
    streams = [coder.decode(model, count) for model, count in pairs if count]
    if not coder.is_empty():
        raise ValueError("a layer has bits left over")
    return streams, counts


def change_tables(layer: bytes, old: bytes, new: bytes, block: int) -> bytes:
    """The same symbols in other tables, which is far less work than coding the pixels again."""
    if not layer:
        return b""
    reader = Reader(layer)
    streams, counts = decode_layer(reader, old, block, 2**31)
    return encode_layer(np.concatenate(streams), counts, layer[reader.at :], new, block)
