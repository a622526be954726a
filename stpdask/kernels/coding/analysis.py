"""A tile of pixels to its layers of bytes."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bases import Matrix, dct, from_numbers, learn_components
from stpdask.kernels.coding.bits import Numbers, as_bytes, pack, pack_signed
from stpdask.kernels.coding.contexts import LAYER, LAYERS, TABLES, scan_order
from stpdask.kernels.coding.scheme import MEAN_PLACES, SINGLE, Level, Scheme, step_of
from stpdask.kernels.coding.symbols import gains, sort_by_stream, symbolise
from stpdask.kernels.coding.tables import encode_layer
from stpdask.kernels.compiled import kernel
from stpdask.kernels.pixels import pad_to_blocks

STRIP_SAMPLES = 2**16
"""Rows are transformed about this many samples at a time, which keeps them in the cache."""
BIT_PRICE = 0.12
"""The squared error, in steps, that one bit is worth."""


class Layers(NamedTuple):
    data: list[bytes]
    header: int
    """How many bytes of the first are the tile's header."""
    raw_bytes: int
    """About how many bytes do not depend on the tables."""
    histogram: Numbers
    """(TABLES, 128) counts of the symbols."""


def encode_terms(tile: NDArray[Any], peak: float, scheme: Scheme, notch: int, mode: int) -> Layers:
    """Code a real tile with no holes and no magnitude above `peak`."""
    step = step_of(notch)
    real = np.dtype(np.float32 if mode == SINGLE else np.float64)
    groups = scheme.groups(tile.shape[2])
    pixels, details = _probe(tile, step, scheme.group)
    means = np.rint(pixels.mean(axis=0) * MEAN_PLACES).astype(np.int64)
    pixels -= means / MEAN_PLACES

    places, vectors, duals = np.ones(tile.shape[2], np.int64), [], []
    for group in groups:
        if scheme.transform == "pca":
            numbers, places[group] = learn_components(pixels[:, group], details[:, group], tile[..., 0].size)
            vectors += list(numbers)
            # The rounded basis is not quite orthonormal, so it is its dual that gives the components.
            duals.append(np.linalg.inv(from_numbers(numbers, places[group])).T)
        else:
            duals.append(dct(group.stop - group.start))

    levels = scheme.levels(*tile.shape[:2])
    terms, leading = _project(tile, levels[0], real, [dual / step for dual in duals])
    offsets = [dual @ means[group] for dual, group in zip(duals, groups, strict=True)]
    leading -= np.concatenate(offsets) * (scheme.block / MEAN_PLACES)
    planes = [terms]
    for level in levels[1:]:
        terms, leading = _project(leading, level, real)
        planes.append(terms)

    tops = np.rint(leading[0, 0]).astype(np.int64)
    worth = sum(gains(terms) for terms in planes) + tops.astype(float) ** 2
    costs = [2 * np.log2(np.abs(vector) + 1).sum() + len(vector) for vector in vectors] or 0
    kept = np.flatnonzero(worth > BIT_PRICE * (np.array(costs) + 8))
    used = np.zeros_like(places)
    used[kept] = places[kept]
    head = [bytes([mode]), pack_signed([notch]), pack_signed(np.diff(means, prepend=0)), pack(used)]
    head += [pack_signed(tops[kept]), pack_signed([n for k in kept for n in vectors[k]] if vectors else [])]
    return _code(b"".join(head), planes, levels, kept, scheme, peak / step)


def _probe(tile: NDArray[Any], step: float, group: int) -> tuple[Matrix, Matrix]:
    """Evenly spread pixels, and their differences from near neighbours, in steps."""
    rows, columns, slices = tile.shape
    stride = max(1, math.isqrt(rows * columns // max(4096, 64 * min(group, slices)))) | 1
    down, across = np.arange(0, rows, stride)[:, None], np.arange(0, columns, stride)
    here = np.divide(tile[::stride, ::stride], step, dtype=np.float64)
    near = tile[np.minimum(down + 4, rows - 1), np.minimum(across + 4, columns - 1)]
    return here.reshape(-1, slices), (here - np.divide(near, step, dtype=np.float64)).reshape(-1, slices)


def _project(
    planes: NDArray[Any], level: Level, real: np.dtype[Any], mixes: list[Matrix] | None = None
) -> tuple[NDArray[Any], Matrix]:
    """Every B of (h, w, l) planes, after mixing their groups of slices.

    Returns the terms as `symbolise` takes them, and apart from them the leading B, (h/b, w/b, l).
    """
    block, (rows, columns), slices = level.block, level.blocks, planes.shape[2]
    down, across = np.linalg.inv(level.down).T.astype(real), np.linalg.inv(level.across).astype(real)
    mixes = mixes and [mix.astype(real, order="C") for mix in mixes]
    terms = np.empty((rows, slices, block * columns * block), real)
    batch = max(1, STRIP_SAMPLES // terms[0].size)
    mixed = np.empty_like(terms[:batch])
    lines = np.empty_like(mixed).reshape(len(mixed), block, -1)
    across_run, down_run = block * math.gcd(columns * slices, 8), block * math.gcd(columns * slices, 4)
    for row in range(0, rows, batch):
        strip = pad_to_blocks(planes[row * block : (row + batch) * block], (block, block))
        count = len(strip) // block
        floats = strip.astype(real, order="C").reshape(count, block, -1)
        # BLAS is about twice as quick on products that fit the first cache.
        np.matmul(down, _pieces(floats, across_run), out=_pieces(lines[:count], across_run))
        _mix(lines[:count].reshape(count, -1, slices), mixes, mixed[:count])
        np.matmul(
            mixed[:count].reshape(-1, down_run, block),
            across,
            out=terms[row : row + count].reshape(-1, down_run, block),
        )
    firsts = terms[:, :, : columns * block : block]
    leading = firsts.transpose(0, 2, 1).astype(np.float64, order="C")
    firsts[:] = 0
    return terms, leading


def _pieces(lines: NDArray[Any], run: int) -> NDArray[Any]:
    return lines.reshape(*lines.shape[:2], -1, run).transpose(0, 2, 1, 3)


def _mix(pixels: NDArray[Any], mixes: list[NDArray[Any]] | None, out: NDArray[Any]) -> None:
    """(n, pixels, slices) to (n, components, pixels)."""
    if mixes is None or pixels.shape[2] == 1:
        np.multiply(pixels.transpose(0, 2, 1), mixes[0] if mixes else 1, out=out)
    elif pixels.shape[2] == len(mixes[0]) == 3:
        _mix_colours(pixels.reshape(len(pixels), -1), mixes[0], out)
    else:
        start = 0
        for mix in mixes:
            group = slice(start, start := start + len(mix))
            np.matmul(mix, pixels[..., group].transpose(0, 2, 1), out=out[:, group])


@kernel
def _mix_colours(pixels: NDArray[Any], mix: NDArray[Any], out: NDArray[Any]) -> None:
    """BLAS is slow with a side of 3."""
    for row in range(len(pixels)):
        for k in range(3):
            source, target, a, b, c = pixels[row], out[row, k], mix[k, 0], mix[k, 1], mix[k, 2]
            for x in range(len(target)):
                target[x] = a * source[3 * x] + b * source[3 * x + 1] + c * source[3 * x + 2]


def _code(
    header: bytes, planes: list[NDArray[Any]], levels: list[Level], kept: Numbers, scheme: Scheme, peak: float
) -> Layers:
    scans = [scan_order(level.block, level is not levels[0]) for level in levels]
    quads = sum(
        np.bincount(scan[:, LAYER], minlength=LAYERS) * math.prod(level.blocks) * len(kept)
        for scan, level in zip(scans, levels, strict=True)
    )
    # Room for the worst case. Higher levels have larger terms, and a Golomb number has twice their bits.
    tagged = np.empty(6 * np.sum(quads), np.uint16)
    rooms = quads * (2 * int(peak + 1).bit_length() + np.array([48, 24, 24, 24])) // 8 + 2
    raw, starts = np.empty(rooms.sum(), np.uint32), np.cumsum(rooms) - rooms
    cursors, earlier, weights, count = 32 * starts, scheme.earlier(kept), np.array(scheme.weights), 0
    for terms, level, scan in reversed(list(zip(planes, levels, scans, strict=True))):
        count += symbolise(terms, level.block, kept, earlier, weights, scan, tagged[count:], raw, cursors)
    planes.clear()
    histogram = np.zeros((LAYERS, TABLES, 128), np.int64)
    symbols = sort_by_stream(tagged[:count], histogram.reshape(-1, 128))
    counts = histogram.sum(axis=2)
    coded, raw_bytes = [], len(header)
    for layer, part in enumerate(np.split(symbols, np.cumsum(counts.sum(axis=1))[:-1])):
        bits = as_bytes(raw[starts[layer] :], cursors[layer] - 32 * starts[layer])
        coded.append(encode_layer(part, counts[layer], bits, scheme.tables, scheme.block))
        raw_bytes += len(bits) + (len(pack(counts[layer])) + 4 if len(part) else 0)
    return Layers([header + coded[0], *coded[1:]], len(header), raw_bytes, histogram.sum(axis=0))
