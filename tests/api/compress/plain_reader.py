"""A reader of `compress` stores written from docs/formats/compress.md. It shares no code with the package."""

import itertools
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
import zarr
from numcodecs import Zstd

F = 2**14 * 65520
BASES = [(4, 2), (8, 0), (8, 2), (8, 4), (16, 4), (16, 8), (32, 16), (64, 32), (4, 0)]


def length(data, at):
    value = shift = 0
    while True:
        value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
        if data[at - 1] < 128:
            return value, at


def pieces(data, count):
    found, at = [], 0
    for _ in range(count - 1 if data else 0):
        size, at = length(data, at)
        found.append(data[at : at + size])
        at += size
    return [*found, data[at:]] if data else [b""] * count


class Table:
    def __init__(self, mean, symbols, count):
        self.sums, self.count, tail = [], count, F
        for i in range(16):
            tail = tail * mean // (mean + 256) if i < symbols - 1 else 0
            self.sums.append(2**14 * (i + 1) + F - tail)


class Model(dict):
    def table(self, key, *start):
        return self.get(key) or self.setdefault(key, Table(*start))


class Code:
    def __init__(self, data):
        head = min(len(data), 4 + len(data) % 4)
        self.x, self.words = (
            int.from_bytes(data[:head], "little"),
            np.frombuffer(data[head:], "<u4").tolist()[::-1],
        )

    def refill(self):
        if self.x < 2**24 and self.words:
            self.x = self.x << 32 | self.words.pop()

    def symbol(self, table):
        q, ends = self.x % 2**16, [0] + [c >> 14 for c in table.sums]
        s = next(s for s in range(16) if q < ends[s + 1])
        self.x = (ends[s + 1] - ends[s]) * (self.x >> 16) + q - ends[s]
        rate = table.count.bit_length()
        table.sums = [c + ((2**14 * (i + 1) + F * (i >= s) - c) >> rate) for i, c in enumerate(table.sums)]
        table.count += table.count < 256
        return s

    def choice(self, model, key, mean, symbols=2, count=6):
        s = self.symbol(model.table(key, mean, symbols, count))
        self.refill()
        return s

    def raw(self, count):
        value = 0
        for done in range(0, count, 16):
            z = 16 - min(16, count - done)
            value |= (self.x % 2**16) >> z << done
            self.x = 2**z * (self.x >> 16) + self.x % 2**z
            self.refill()
        return value

    def number(self, model, kind, expected):
        n = (expected + 32).bit_length()
        level, k = 4 * (min(n, 11) - 7) + ((expected + 32) >> (n - 3)), max(n - 10, 0)
        mean = (36 + 8 * (level % 4)) * 2 ** (level // 4) - 32 if level < 20 else 120 * (level - 16)
        s = self.symbol(model.table(("number", kind, level), mean, 16, 24))
        if k == s == 0:
            self.refill()
            return 0
        self.x, r = divmod(self.x, 2 ** min(k + 1, 8))
        self.refill()
        r += 256 * self.raw(k - 7)
        if s == 15:
            n = self.choice(model, "escapes", 512, 16, 4)
            n += self.raw(6) if n == 15 else 0
            s += 2**n - 1 + self.raw(n)
        z = 2 ** (k + 1) * s + r - (k == 0)
        return -(z + 1) // 2 if z % 2 else z // 2

    def list(self, count):
        numbers, model, expected = [], Model(), 1024
        for _ in range(count):
            numbers.append(self.number(model, 0, expected))
            expected = (5 * expected >> 3) + 96 * min(abs(numbers[-1]), 2**50)
        return numbers

    def running(self, count):
        return [*itertools.accumulate(self.list(count))]


def wrapped(value):
    return (value + 2**31) % 2**32 - 2**31


def residuals(code, shape):
    out, model, width = np.zeros(shape, object), Model(), shape[2]
    means, last, surprise = defaultdict(int), defaultdict(int), defaultdict(int)
    for z, y in np.ndindex(shape[:2]):
        t = [sum(w * means[x + n] for n, w in enumerate((1, 2, 2, 2, 1), -2)) for x in range(width + 16)]
        left, busy, m = t[0] >> 3, 1, 0
        for start in range(0, width, 16):
            run = range(start, min(start + 16, width))
            level = min(((t[start + 2] + t[start + 7] + t[start + 12]) >> 4).bit_length(), 9)
            busy = code.choice(model, (level, any(surprise[y, x] for x in run), busy), 32 * 2**level)
            for x in run:
                e, n = busy * ((5 * t[x] + 24 * left) >> 6), m + last[x]
                if busy:
                    out[z, y, x] = code.number(
                        model, 3 * (256 * n > e) + 3 * (96 * n > e + 96) + surprise[y, x], e
                    )
                m = last[x] = abs(out[z, y, x])
                means[x], left = (5 * means[x] + 768 * m) >> 3, (5 * left + 768 * m) >> 3
                surprise[y, x] = (512 * m > e) + (160 * m > e + 160)
    return out


TAPS = [
    *((0, *at) for at in [(0, -1), (0, -2), (-1, 0), (-1, -1), (-1, 1), (-2, 0), (-2, 1), (-1, -2), (-1, 2)]),
    *((-1, *at) for at in [(0, 0), (0, -1), (-1, 0), (0, 1), (1, 0), (-1, -1), (-1, 1), (0, -2), (-2, 0)]),
    *((-2, *at) for at in [(0, 0), (0, -1), (-1, 0), (-1, -1), (-1, 1)]),
]


def predicted(data, shape):
    head, body = map(Code, pieces(data, 2))
    (low, high), sets = head.list(2), shape[0] if shape[1] * shape[2] >= 4096 else 1
    weights, out = head.list(22 * sets), residuals(body, shape)
    for z, y, x in np.ndindex(shape):
        other = out[z, y, x - 1] if x else out[z, y - 1, x] if y else out[z - 1, y, x] if z else 0
        places = [
            (z + a, min(max(y + b, 0), shape[1] - 1), min(max(x + c, 0), shape[2] - 1)) for a, b, c in TAPS
        ]
        taps = [out[at] if at[0] >= 0 and at < (z, y, x) else other for at in places]
        own = weights[min(z, sets - 1) :: sets]
        total = sum(w * (taps[n] - taps[0 if n <= 9 else 9 if n <= 18 else 18]) for n, w in enumerate(own, 1))
        out[z, y, x] = wrapped(out[z, y, x] + min(max(taps[0] + ((512 + total) >> 10), low), high))
    return out


def labels(code, shape):
    out, model, kind, r, newest, expected = {}, Model(), 0, 0, 0, 0
    for z, y in np.ndindex(shape[:2]):
        kind = code.choice(model, ("row", kind), 200, 6)
        for x in range(shape[2]):
            if kind:
                out[z, y, x] = out[
                    (z - 1, y, x) if kind == 2 else (z, y - 1, x) if y else (z - 1, shape[1] - 1, x)
                ]
                continue
            n = out.get((z, y - 1, x), out.get((z, y, x - 1), 0))
            w, nw, ne = (out.get((z, *at), n) for at in ((y, x - 1), (y - 1, x - 1), (y - 1, x + 1)))
            p = out.get((z - 1, y, x), w)
            same = [
                out.get((z, *at), v) == v
                for at, v in (((y, x - 2), w), ((y - 2, x), n), ((y - 1, x + 2), ne))
            ]
            moved = [out.get((z - 1, *at), v) != v for at, v in (((y, x - 1), w), ((y - 1, x), n))]
            symbol = code.choice(model, (w == n, n == nw, n == ne, *same, p != w, *moved), 200, 6)
            if symbol == 5:
                change = code.number(model, 0, expected)
                newest, expected = wrapped(newest + change), (3 * expected >> 2) + 64 * abs(change)
            out[z, y, x], r = (w, n, ne, p, r, newest)[symbol], w if symbol else r
    return np.reshape([*out.values()], shape)


METHODS = set()
"""Those that were met, so that a test can tell that it has seen them all."""


def integers(data, shape):
    method, body = data[0], data[1:]
    METHODS.add(method)
    if method == 0:
        out = np.full(shape, Code(body).list(1)[0])
    elif method in (1, 3):
        out = (residuals if method == 1 else labels)(Code(body), shape)
    elif method == 2:
        out = predicted(body, shape)
    elif method == 4:
        listed, places = pieces(body, 2)
        code = Code(listed)
        out = np.array(code.running(code.list(1)[0]))[predicted(places, shape).astype(int)]
    else:
        width = 2 ** (method - 5)
        out = np.frombuffer(Zstd().decode(body), "u1").reshape(width, -1).T.copy().view(f"<i{width}")
    return out.astype(np.int64).reshape(shape)


def dct(n):
    u, x = np.mgrid[:n, :n]
    return np.sqrt(np.where(u, 2, 1) / n) * np.cos(np.pi * u * (x + 0.5) / n)


def fixed(matrix):
    return np.rint(matrix * 2**22) / 2**22


def atoms(b, a):
    w = np.eye(2 * b)
    if a:
        (u, x), one = np.mgrid[:a, :a] + 0.5, np.eye(a)
        j, stretch = one[::-1], np.diag([1 / 1.41] + [1] * (a - 1))
        v = j @ dct(a).T @ stretch @ (np.sqrt(2 / a) * np.cos(np.pi * u * x / a)) @ j
        s, x = (one + v) / 2, (one - v) / 2
        for centre in (b // 2, 3 * b // 2):
            w[centre - a : centre + a, centre - a : centre + a] = np.block([[j @ s @ j, j @ x], [x @ j, s]])
    rows = dct(b) @ w[b // 2 : 3 * b // 2]
    return fixed(rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype("f4")


def block(codes, models, b, layered, left, above, earlier):
    """Its terms and their estimates, by (u, v), in the order of coding."""
    terms, own, busy, found = {}, {}, 0, 0
    for d in range(1, 2 * b - 1):
        layer = layered * ((d > b // 16) + (d > b // 8) + (d > b // 4) + (d > b // 2))
        places = [(u, d - u) for u in range(b) if 0 <= d - u < b]
        j = 2 * ((places[0] in left) + (places[0] in above)) + (places[0] in earlier)
        level = 0 if d == 1 else min((busy**2 >> 6).bit_length(), 6) + 1
        mean = (
            (170, 420, 380, 660, 900, 2600)[j]
            if found
            else 3400
            if level
            else (40, 140, 160, 350, 540, 3400)[j]
        )
        if not codes[layer].choice(models[layer], (j, found > 0, level), mean):
            break
        for u, v in places:
            beside, before = left.get((u, v), 0) + above.get((u, v), 0), earlier.get((u, v), 0)
            near, edge = [(u - 1, v), (u, v - 1)], u * v == 0
            inside = sum(own.get(at, 0) for at in near) * (1 + edge)
            e = (14 * beside + 4 * before if d == 1 else 9 * inside + 3 * beside + 3 * before) >> 5
            kind = min(sum(abs(terms.get(at, 0)) for at in near), 2) + 3 * edge
            terms[u, v] = codes[layer].number(models[layer], kind, e)
            own[u, v] = (5 * e + 2816 * min(abs(terms[u, v]), 2**17)) >> 4
        found = sum(terms[at] != 0 for at in places)
        busy = (busy >> 1) + 8 * found
    return terms, own


def summed(leading, terms, b, a):
    shapes, (rows, columns), half = atoms(b, a), leading.shape, b // 2
    lines = np.zeros((rows, b, (columns + 1) * b), "f4")
    for row, column in np.ndindex(rows, columns):
        lines[row, 0, column * b :][: 2 * b] += leading[row, column] * shapes[0]
    for row, column in np.ndindex(rows, columns):
        for (u, v), term in terms[row, column].items():
            lines[row, u, column * b :][: 2 * b] += np.float32(term) * shapes[v]
    lines[..., half:b] += lines[..., :half][..., ::-1]
    lines[..., -b:-half] += lines[..., -half:][..., ::-1]
    signs = np.float32([1, -1] * half)[:, None]
    plane = np.zeros(((rows + 3) * b, columns * b), "f4")
    for row, own in enumerate([lines[0] * signs, *lines, lines[-1] * signs]):
        for u in range(b):
            plane[row * b :][: 2 * b] += shapes[u][:, None] * own[u, half:-half]
    return plane[b + half :]


def family(codes, count, size, basis):
    levels, models = [(size, *basis)], [Model() for _ in codes]
    while max(size := tuple(-(-side // levels[-1][1]) for side in levels[-1][0])) > 1:
        b = 8 if max(size) > 4 else 4 if max(size) > 2 else 2
        levels.append((size, b, b // 2))
    planes = np.float32(codes[0].list(count)).reshape(count, 1, 1)
    for number, (size, b, a) in [*enumerate(levels)][::-1]:
        terms, estimates = [{} for _ in planes], {}
        for row, k, column in np.ndindex(planes.shape[1], count, planes.shape[2]):
            left = estimates.get((k, row, column - 1), estimates.get((k, row - 1, column), {}))
            near = (
                left,
                estimates.get((k, row - 1, column), left),
                estimates.get((k - 1, row, column), left),
            )
            terms[k][row, column], estimates[k, row, column] = block(codes, models, b, number == 0, *near)
        planes = np.stack(
            [summed(*each, b, a)[: size[0], : size[1]] for each in zip(planes, terms, strict=True)]
        )
    return planes


def features(leader):
    for offset in [(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)]:
        pair = [np.roll(leader, np.multiply(offset, sign), (0, 1)) - leader for sign in (-1, 1)]
        for cap in (4, 0.375):
            yield np.pad((pair[0].clip(-cap, cap) + pair[1].clip(-cap, cap))[2:-2, 2:-2], 2)


def settle(values, limits):
    values = values if limits.dtype.kind == "f" else np.rint(values)
    return values.clip(*limits.T[..., None, None]).astype(limits.dtype)


def terms_section(layers, shape, limits, weights):
    codes, count = [*map(Code, layers)], shape[0]
    grouping, *bases, gain = codes[0].list(4)
    (g, learnt), (numbered, means, places) = divmod(grouping, 2), (codes[0].running(count) for _ in range(3))
    gain, *units = ((1 + n % 1024 / 1024) * 2.0 ** (n // 1024) for n in (gain, *numbered))
    kept = [k for k in range(count) if places[k]]
    sizes = {k: min(g, count - k // g * g) for k in kept}
    numbers = iter(codes[0].list(learnt * sum(sizes.values())))
    vectors = {
        k: [next(numbers) for _ in range(n)] @ fixed(dct(n)) / 2 ** places[k]
        if learnt
        else fixed(dct(n))[k % g]
        for k, n in sizes.items()
    }
    components = {}
    for leads, basis in zip((True, False), bases, strict=True):
        if members := [k for k in kept if (k % g == 0) == leads]:
            components |= zip(members, family(codes, len(members), shape[1:], BASES[basis]), strict=True)
    assert not any(code.x or code.words for code in codes)
    addends = [(k // g, components[k], vectors[k]) for k in kept]
    if weights:
        METHODS.add("filter")
        mixes = np.frombuffer(weights, "i1").reshape(-1, 12).T @ [vectors[k] for k in kept] / 256
        addends += zip([0] * 12, features(components[0]), mixes, strict=True)
    sums = np.zeros(shape, "f4")
    for group, plane, vector in addends:
        sums[group * g :][: len(vector)] += vector.astype("f4")[:, None, None] * plane
    real = "f4" if limits.dtype.kind in "ui" and limits.itemsize <= 2 else "f8"
    steps, means = (
        np.array(each).astype(real)[:, None, None]
        for each in (np.multiply(units, gain), np.multiply(means, units) / 64)
    )
    return settle(sums * steps + means, limits)


def mend(planes, seams, limits):
    METHODS.add("seams")
    k, quantum, turned = seams[0], np.frombuffer(seams[1:9], "<f8"), planes.swapaxes(1, 2)
    counts = integers(seams[9:], (len(planes), 4, (max(planes.shape[1:]) - 1) // k + 2))
    for n, side in zip(
        counts.swapaxes(0, 1), (planes, planes[:, ::-1], turned, turned[:, ::-1]), strict=True
    ):
        i, r = np.divmod(np.arange(side.shape[2]), k)
        m = fixed(dct(len(planes))).T @ ((k - r) * n[:, i] + r * n[:, i + 1])
        for d in range(min(k, side.shape[1]) * n.any()):
            side[:, d : d + 1] = settle(m[:, None] * ((k - d) / k**2) * quantum + side[:, d : d + 1], limits)


def section(layers, shape, dtype):
    (each, mode), body = divmod(layers[0][0], 4), layers[0][1:]
    METHODS.add(("exact", "grid", "terms")[mode])
    if mode == 0:
        halves = [integers(piece, shape) for piece in pieces(body, 1 + (dtype.itemsize == 8))]
        bits = (halves[0] << 32 | halves[1] % 2**32 if len(halves) == 2 else halves[0]).astype(
            f"i{dtype.itemsize}"
        )
        return (
            np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits) if dtype.kind == "f" else bits
        ).view(dtype)
    limits = np.frombuffer(body, dtype, 2 * (shape[0] if each else 1)).reshape(-1, 2)
    body = body[limits.nbytes :]
    if mode == 1:
        planes, fixes = np.broadcast_to(limits[:, :1, None], shape), body
    else:
        weights, seams, fixes = pieces(layers[5], 3)
        planes = terms_section([body, *layers[1:5]], shape, limits, weights)
        if seams:
            mend(planes, seams, limits)
    if not fixes:
        return planes
    quanta, counts = pieces(fixes, 2)
    counts = integers(counts, shape)
    return np.where(
        counts, settle(counts * np.frombuffer(quanta, "<f8")[:, None, None] + planes, limits), planes
    )


def tile(layers, shape, dtype, nodata):
    """Pixels that equal a nodata value are not moved off it."""
    (h, w, s), flags, real = shape, layers[0][0], np.empty(0, "u1" if dtype.kind == "b" else dtype).real.dtype
    *shared, rest = pieces(layers[0][1:], 1 + (flags & 1) + (flags >> 1 & 1) + (flags >> 3 & 1))
    owners = integers(shared.pop(), (1, 1, s)).ravel() if flags & 2 else np.zeros(s, int)
    owners = np.repeat(owners, dtype.itemsize // real.itemsize)
    planes, split = (
        np.empty((len(owners), h, w), real),
        [pieces(each, owners.max() + 1) for each in (rest, *layers[1:])],
    )
    for number, own in enumerate(zip(*split, strict=True)):
        planes[owners == number] = section(own, ((owners == number).sum(), h, w), real)
    pixels = planes.transpose(1, 2, 0).copy().view(dtype)
    if flags & 5 == 1:
        codes = integers(shared[0], (s, h, w)).transpose(1, 2, 0) % 8
        for code in np.unique(codes[codes > 0]):
            pixels[codes == code] = [
                None,
                *nodata[:1],
                *[None][len(nodata) :],
                np.nan,
                np.inf,
                -np.inf,
                *nodata[1:],
            ][code]
    if flags & 8:
        places, exact = pieces(shared[flags & 1], 2)
        kept = integers(places, (s, h, w)).transpose(1, 2, 0) != 0
        values = section([exact, *[b""] * 5], planes.shape, real)
        pixels[kept] = values.transpose(1, 2, 0).copy().view(dtype)[kept]
    return pixels


def tiles(shape, size):
    corners = itertools.product(*map(range, (0, 0, 0), shape, size))
    return [tuple(slice(a, a + n) for a, n in zip(corner, size, strict=True)) for corner in corners]


def read_store(path):
    """As rows x columns x slices."""
    manifest = json.loads(Path(path, "zarr.json").read_text())["attributes"]["stpdask"]
    source, model = manifest["source"], manifest["model"]
    stream = zarr.open_array(Path(path, manifest["generation"], "stream"), mode="r")[:].tobytes()
    rows, columns = (source["shape"][source["axes"].index(axis)] for axis in "YX")
    out = np.empty((rows, columns, np.prod(source["shape"]) // rows // columns), source["dtype"])
    boxes, layers, at, start = tiles(out.shape, model["tile"]), [], 0, model["prologue"]
    for _ in range(6 * len(boxes)):
        size, at = length(stream, at)
        layers.append(stream[start : (start := start + size)])
    nodata = [source["metadata"].get("nodata"), *source["metadata"].get("other_nodata", [])]
    for number, box in enumerate(boxes):
        out[box] = tile(layers[number :: len(boxes)], out[box].shape, out.dtype, nodata)
    return out


def read_chunk(data, shape, dtype, fill):
    assert data[0] in (1, 2)
    header, nodata, body = pieces(data[1:-4], 3)
    numbers = np.frombuffer(header, "<u4").tolist()
    sides = [side for side in numbers[:-3] if side > 1]
    colours = sides.pop() if len(sides) >= 3 and sides[-1] <= 4 else 1
    *outer, rows, columns = [1, 1, *sides]
    tensor = np.empty((rows, columns, np.prod(outer, dtype=int) * colours), dtype)
    boxes = tiles(tensor.shape, numbers[-3:])
    layers = pieces(body, 6 * len(boxes))
    for number, box in enumerate(boxes):
        tensor[box] = tile(
            layers[6 * number :][:6], tensor[box].shape, tensor.dtype, [*np.frombuffer(nodata, dtype)]
        )
    out = np.full(shape, fill, dtype)
    out[*map(slice, numbers[:-3])] = (
        tensor.reshape(rows, columns, -1, colours).transpose(2, 0, 1, 3).reshape(numbers[:-3])
    )
    return out
