"""Planes of 32-bit whole numbers, without loss: by prediction, as labels, or with Zstandard."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.labels import decode_labels, encode_labels
from stpdask.kernels.coding.prediction import (
    TAPS,
    add_prediction,
    fit_weights,
    subtract_prediction,
    weight_count,
)
from stpdask.kernels.coding.residuals import Whole, decode_residuals, encode_residuals
from stpdask.kernels.coding.streams import Streams, join, list_events, split, to_bytes
from stpdask.kernels.zstandard import deflate, inflate

CONSTANT, RESIDUALS, PREDICTED, LABELS, PALETTE, DEFLATED = range(6)
"""The first byte. DEFLATED has the logarithm of its samples' width added."""
GLANCE = 2**15
"""Samples from which a method is judged worth trying."""

LABELS_SLACK = 1.3
"""Labels are coded unless their estimate is so many times the prediction's bytes. It errs upwards."""
DEFLATED_SLACK = 1.2
"""The same for Zstandard, which finds more repeats in the whole than in a glance."""
SPARSE = 0.05
"""In bytes a sample. Below this, a glance says little about Zstandard, which is then quick anyway."""

Holes = NDArray[np.bool_] | None


def glance(planes: NDArray[Any]) -> NDArray[Any]:
    """Rows from all over the planes."""
    rows = planes.reshape(-1, planes.shape[2])
    return rows[:: planes.size // GLANCE | 1]


def repeats(rows: NDArray[Any]) -> float:
    """The share of samples that equal the one before."""
    flat = rows.ravel()
    return 1 - np.count_nonzero(flat[1:] != flat[:-1]) / len(flat)


def encode_small(planes: Whole) -> bytes:
    """For numbers around 0 that their neighbours do not foretell."""
    return bytes([RESIDUALS]) + to_bytes([encode_residuals(planes)])


def encode_integers(planes: Whole, holes: Holes = None) -> bytes:
    """Holes come back as any value. `planes` may be overwritten."""
    if holes is not None:
        _repeat_into(planes, holes)
    low, high = int(planes.min()), int(planes.max())
    if low == high:
        return bytes([CONSTANT]) + to_bytes([list_events([low])])
    some = glance(planes)
    known = some if holes is None else some[~glance(holes)]
    same = repeats(known) if known.size else 1
    deflated = len(_deflated(np.ascontiguousarray(some), low, high)) * planes.size / some.size
    found = []
    if same < 0.99 or high - low > 256:
        # Holes are overwritten, and the other methods want them as they are.
        own = planes if holes is None else planes.copy()
        found += _by_prediction(own, holes, known, (low, high), deflated)
    if same > 0.5 and _labels_size(planes) < LABELS_SLACK * _least(found):
        found.append(bytes([LABELS]) + to_bytes([encode_labels(planes)]))
    is_sparse = same > 0.8 or _least(found) < SPARSE * planes.size
    if is_sparse or deflated < DEFLATED_SLACK * _least(found):
        found.append(_deflated(planes, low, high))
    return min(found, key=len)


def _least(codings: list[bytes]) -> float:
    return min(map(len, codings), default=math.inf)


def _by_prediction(
    planes: Whole, holes: Holes, known: Whole, limits: tuple[int, int], rival: float
) -> list[bytes]:
    """Return the coding, or none if its misses are so large that it cannot get under `rival` bytes."""
    low, high = limits
    palette = _palette(planes, known, low, high)
    if palette is not None:
        planes, low, high = _ranks(planes, palette), 0, len(palette) - 1
    weights = fit_weights(planes, holes)
    misses = subtract_prediction(planes, holes, weights, low, high)
    # A Laplacian number takes 3.3 bits more than the mean logarithm of its size, unless it is small.
    logarithm = np.log2(1 + np.abs(glance(misses)[::4], dtype=np.float32)).mean()
    if logarithm > 8 and (logarithm + 3) * planes.size / 8 > rival:
        return []
    events = encode_residuals(misses)
    del misses
    body = join([to_bytes([list_events([low, high]), list_events(weights.T)]), to_bytes([events])])
    if palette is None:
        return [bytes([PREDICTED]) + body]
    values = to_bytes([list_events([len(palette)]), list_events(np.diff(palette, prepend=0))])
    return [bytes([PALETTE]) + join([values, body])]


def _labels_size(planes: Whole) -> float:
    """Estimate the bytes as labels from a few bands of rows, each through two planes."""
    slices, height, width = planes.shape
    depth, rows = min(slices, 2), min(height, 16)
    count = 2 * GLANCE // (depth * rows * width) + 2
    if 4 * count * depth * rows > slices * height:
        return 0
    tops = ((np.arange(count) * 0.618 + 0.3) % 1 * (height - rows + 1)).astype(int)
    firsts = ((np.arange(count) + 0.5) / count * (slices - depth + 1)).astype(int)
    bands = [planes[first : first + depth, top : top + rows] for first, top in zip(firsts, tops, strict=True)]
    sample = np.concatenate(bands, axis=1)
    return len(to_bytes([encode_labels(sample)])) * planes.size / sample.size


def _repeat_into(planes: Whole, holes: NDArray[np.bool_]) -> None:
    """Give each hole the value of the last sample before it."""
    for plane, hidden in zip(planes.reshape(len(planes), -1), holes.reshape(len(planes), -1), strict=True):
        if hidden.all():
            plane[:] = planes.ravel()[holes.argmin()]
        elif hidden.any():
            plane[:] = plane[np.maximum.accumulate(np.where(hidden, hidden.argmin(), np.arange(len(plane))))]


def _deflated(planes: Whole, low: int, high: int) -> bytes:
    """Only this finds patterns that repeat."""
    power = next(power for power in range(3) if max(high, ~low) < 2 ** (8 * 2**power - 1))
    split_up = planes.astype(f"<i{2**power}", copy=False).view(np.uint8).reshape(-1, 2**power).T
    return bytes([DEFLATED + power]) + deflate(np.ascontiguousarray(split_up))


def _palette(planes: Whole, some: Whole, low: int, high: int) -> NDArray[np.int64] | None:
    """The values in use, if they are few and have gaps between them, as after a change of scale."""
    seen = np.unique(some).astype(np.int64)
    gaps = np.diff(seen[len(seen) // 4 : len(seen) - len(seen) // 4])
    if len(seen) > some.size / 6 or not len(gaps) or np.count_nonzero(gaps > 1) < len(gaps) / 4:
        return None
    if high - low < 2**20:
        used = np.zeros(high - low + 1, bool)
        used[planes.ravel() - np.int32(low)] = True
        return np.flatnonzero(used) + low
    return np.unique(planes).astype(np.int64)


def _ranks(planes: Whole, palette: NDArray[np.int64]) -> Whole:
    values = palette.astype(np.int32)
    if palette[-1] - palette[0] < 2**20:
        table = np.searchsorted(values, np.arange(palette[0], palette[-1] + 1)).astype(np.int32)
        return table[planes - values[0]]
    return np.stack([np.searchsorted(values, plane).astype(np.int32) for plane in planes])


def decode_integers(data: bytes, shape: Any) -> Whole:
    """Raises ValueError if the bytes are malformed."""
    method, body = data[0] if data else -1, data[1:]
    if DEFLATED <= method <= DEFLATED + 2:
        width = 2 ** (method - DEFLATED)
        split_up = np.frombuffer(inflate(body, math.prod(shape) * width), np.uint8).reshape(width, -1)
        return split_up.T.copy().view(f"<i{width}").astype(np.int32).reshape(shape)
    if method == PALETTE:
        listed, body = split(body, 2)
        streams = Streams([listed])
        if not 0 < (count := int(streams.numbers(1)[0])) <= math.prod(shape):
            raise ValueError("a palette has more values than its tile")
        return np.cumsum(streams.numbers(count)).astype(np.int32).take(_predicted(body, shape), mode="clip")
    if method == PREDICTED:
        return _predicted(body, shape)
    streams = Streams([body])
    if method == CONSTANT:
        planes = np.full(shape, streams.numbers(1).astype(np.int32)[0])
    elif method in (RESIDUALS, LABELS):
        planes = (decode_labels if method == LABELS else decode_residuals)(streams, shape)
    else:
        raise ValueError("whole numbers are coded in an unknown way")
    streams.check_end()
    return planes


def _predicted(body: bytes, shape: Any) -> Whole:
    header, misses = (Streams([piece]) for piece in split(body, 2))
    low, high = header.numbers(2).tolist()
    weights = header.numbers(weight_count(shape) * (len(TAPS) - 1)).reshape(len(TAPS) - 1, -1).T
    planes = decode_residuals(misses, shape)
    header.check_end()
    misses.check_end()
    return add_prediction(planes, weights, low, high)
