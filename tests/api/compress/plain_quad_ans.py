"""A reader of `quad-ans` stores written from docs/formats/quad-ans.md. It shares no code with the package."""

import itertools
import json
from bisect import bisect_right
from collections import deque
from pathlib import Path

import numpy as np
import zarr
from numcodecs import Zstd


class Bits:
    def __init__(self, data):
        self.data, self.at = data, 0

    def read(self, count):
        places = range(self.at, self.at + count)
        self.at += count
        return sum((self.data[place // 8] >> place % 8 & 1) << n for n, place in enumerate(places))

    def golomb(self, order):
        zeros = 0
        while not self.read(1):
            zeros += 1
        return 2 ** (order + zeros) + self.read(order + zeros) - 2**order

    def plain(self, count):
        numbers, recent = [], 0
        for _ in range(count):
            numbers.append(self.golomb((recent // 2).bit_length()))
            recent = recent // 4 + (numbers[-1] + 1) // 2
        self.at += -self.at % 8
        return numbers

    def signed(self, count):
        return [-(n + 1) // 2 if n % 2 else n // 2 for n in self.plain(count)]

    def take(self, count):
        self.at += 8 * count
        return self.data[self.at // 8 - count : self.at // 8]


def dct(n):
    u, x = np.mgrid[:n, :n]
    return np.sqrt(np.where(u, 2, 1) / n) * np.cos(np.pi * u * (x + 0.5) / n)


def read_tables(data, block):
    """The cumulative frequencies of each."""
    tables, data = [], iter(bytes(data))
    for n in [81] * 30 + [16] * 6 + [max(block, 8)] * 32:
        weights = [8 * next(data) ** 2 + 1 for _ in range(n)]
        frequencies = [1 + weight * (2**24 - n) // sum(weights) for weight in weights]
        frequencies[0] += 2**24 - sum(frequencies)
        tables.append([0, *itertools.accumulate(frequencies)])
    return tables


def read_symbols(bits, tables):
    if bits.at == 8 * len(bits.data):
        return None
    *counts, size = bits.plain(69)
    words = np.frombuffer(bits.take(4 * size), "<u4").tolist()

    def refill(x):
        return 2**32 * x + words.pop() if x < 2**32 and words else x

    x, streams = refill(refill(0)), []
    for table, count in zip(tables, counts, strict=True):
        streams.append(deque())
        for _ in range(count):
            symbol = bisect_right(table, x % 2**24) - 1
            x = refill(x // 2**24 * (table[symbol + 1] - table[symbol]) + x % 2**24 - table[symbol])
            streams[-1].append(symbol)
    assert x == 0
    return streams


def read_block(layers, level, b, neighbours, weights):
    """Its extent, its quads' sums and its terms. Each neighbour is None, or what this returned for it."""

    def layer_of(d):
        return layers[0 if level else 1 + (d >= max(b // 8, 1)) + (d >= b // 4)]

    left, above, earlier = neighbours
    known = [block[0] for block in (left, above) if block]
    n = sum(known) * (2 if len(known) == 1 else 1)
    kind = 0 if not earlier else 1 if earlier[0] == 0 else 2 if 2 * earlier[0] <= n + 2 else 3
    extent = layer_of(0)[0][36 + 8 * kind + bisect_right([1, 2, 3, 5, 8, 13, 21], n)].popleft()
    sums, terms = np.zeros((b // 2, b // 2), object), np.zeros((b, b))
    west, north = left or above, above or left
    for d, i in itertools.product(range(extent), range(b // 2)):
        if not 0 <= (j := d - i) < b // 2:
            continue
        streams, raw = layer_of(d)
        beside = sums[i, j - 1] if j else sums[i - 1, j] if i else 0
        top, corner = sums[i - 1, j] if i else beside, sums[i - 1, j - 1] if i and j else beside
        w, n, p = (block[1][i, j] if block else 0 for block in (west, north, earlier or west))
        busy = weights[0] * (beside + top) + weights[1] * corner + weights[2] * (w + n) + weights[3] * p
        busy *= 1 if d else 2
        kind = 1 if d == extent - 1 else 2 if d == 0 else 0
        symbol = streams[10 * kind + bisect_right([1, 4, 8, 13, 20, 30, 46, 72, 120], busy)].popleft()
        sizes = [symbol // 3**place % 3 for place in (3, 2, 1, 0)]
        signs = [-1 if size and raw.read(1) else 1 for size in sizes]
        busy += 16 * (sizes.count(2) - 1)
        for place in [place for place in range(4) if sizes[place] == 2]:
            k = (busy // 320).bit_length()
            x = streams[30 + bisect_right([32, 56, 88, 136, 200], busy >> k)].popleft()
            sizes[place] += 2**k * x + (raw.golomb(k + 3) if x == 15 else raw.read(k))
        sums[i, j] = min(sum(sizes), 2**24)
        terms[2 * i : 2 * i + 2, 2 * j : 2 * j + 2] = np.multiply(sizes, signs).reshape(2, 2)
    return extent, sums, terms


def read_exact(data, shape, dtype):
    (h, w, s), size = shape, dtype.itemsize
    planes = np.frombuffer(Zstd().decode(data[2:]), "uint8").reshape(size, -1)
    x = planes.T.copy().view(f"<u{size}").reshape(s, h, w)
    if data[1]:
        x = (x >> 1) ^ -(x & 1)
    for axis, flag in enumerate((1, 2, 4)):
        if data[1] & flag:
            x = np.cumsum(x, axis, x.dtype)
    return x.view(dtype).transpose(1, 2, 0)


def read_coded(data, shape, model, tables, bases):
    (h, w, s), group, readers = shape, model["group"], [Bits(layer) for layer in data]
    head = readers[0]
    head.take(1)
    step = 2 ** ((head.signed(1)[0] + 0.5) / 1024)
    means, places = np.cumsum(head.signed(s)) * step / 64, head.plain(s)
    kept = [c for c in range(s) if places[c]]
    planes = np.reshape(head.signed(len(kept)), (-1, 1, 1))
    sizes = [min(group, s - c // group * group) for c in kept]
    numbers = iter(head.signed(sum(sizes) if model["transform"] == "pca" else 0))
    layers = [(read_symbols(reader, tables), reader) for reader in readers]

    levels, rows, columns, b = [], h, w, model["block"]
    while not levels or max(rows, columns) > 1:
        rows, columns = -(-rows // b), -(-columns // b)
        levels.append((len(levels), b, rows, columns))
        b = 8 if max(rows, columns) > 4 else 4 if max(rows, columns) > 2 else 2
    groups = [c // group for c in kept]
    earlier = [
        k - 1 if k and groups[k - 1] == g else groups.index(groups[k - 1]) if k else None
        for k, g in enumerate(groups)
    ]
    for level, b, rows, columns in reversed(levels):
        blocks, finer = {}, np.zeros((len(kept), rows * b, columns * b))
        u, v = (dct(b), dct(b)) if level else bases
        for y, k, x in np.ndindex(rows, len(kept), columns):
            neighbours = [blocks.get(key) for key in ((y, k, x - 1), (y - 1, k, x), (y, earlier[k], x))]
            blocks[y, k, x] = read_block(layers, level, b, neighbours, model["weights"])
            terms = blocks[y, k, x][2]
            terms[0, 0] += planes[k, y, x]
            finer[k, y * b : (y + 1) * b, x * b : (x + 1) * b] = u.T @ terms @ v
        planes = finer
    assert not any(stream for streams, _ in layers for stream in streams or ())

    tile = np.zeros(shape) + means
    for c, size, plane in zip(kept, sizes, planes, strict=True):
        vector = dct(size)[c % group]
        if model["transform"] == "pca":
            vector = np.array([next(numbers) for _ in range(size)]) @ dct(size) / 2 ** places[c]
        tile[..., c - c % group :][..., :size] += step * plane[:h, :w, None] * vector
    return tile


def read_store(path):
    """Rows x columns x slices, before rounding and without the holes."""
    manifest = json.loads(Path(path, "zarr.json").read_text())["attributes"]["stpdask"]
    model, source = manifest["model"], manifest["source"]
    assert model["coder"] == "quad-ans"
    sides, dtype, b = (
        dict(zip(source["axes"], source["shape"], strict=True)),
        np.dtype(source["dtype"]),
        model["block"],
    )
    shape = (sides.pop("Y"), sides.pop("X"), int(np.prod(list(sides.values()))))
    stream = Bits(zarr.open_array(Path(path, manifest["generation"], "stream"), mode="r")[:].tobytes())
    tables = read_tables(Zstd().decode(stream.take(stream.plain(1)[0])), b)
    changes = np.zeros((2, b, b))
    if model["basis"] == "learnt":
        changes[:, 1:, 1:] = np.reshape(stream.signed(2 * (b - 1) ** 2), (2, b - 1, b - 1))
    bases = (np.eye(b) + changes / 128) @ dct(b)
    corners = list(
        itertools.product(*(range(0, n, size) for n, size in zip(shape, model["tile"], strict=True)))
    )
    lengths = stream.plain(4 * len(corners))
    assert stream.at == 8 * model["prologue"]
    layers = [stream.take(length) for length in lengths]

    out = np.zeros(shape, complex if dtype.kind == "c" else float)
    for number, corner in enumerate(corners):
        box = tuple(slice(start, start + size) for start, size in zip(corner, model["tile"], strict=True))
        tile, data = out[box].view(float), layers[number :: len(corners)]
        if data[0][0] == 0:
            tile[:] = read_exact(data[0], tile.shape, np.zeros(1, dtype).real.dtype)
        else:
            tile[:] = read_coded(data, tile.shape, model, tables, bases)
    return out
