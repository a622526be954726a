"""Hiding the seams between a picture's tiles.

No term reaches across a tile's edge, so at a coarse step the errors on its two sides would meet in a line.
Each tile therefore stores what it missed along its edges, and fades that in, so both meet near the truth.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.bases import dct
from stpdask.kernels.coding.integers import decode_integers, encode_small
from stpdask.kernels.coding.lapped import to_samples
from stpdask.kernels.coding.recipes import PICTURE
from stpdask.kernels.samples.planes import difference

Edges = tuple[bool, bool, bool, bool]
"""Whether another tile lies above, below, to the left and to the right."""
NO_EDGES = (False, False, False, False)

VISIBLE = 1 / 11
"""The share of the range that a step must exceed for seams to show. That is about 37 dB."""
LONGEST = 2048
"""A longer tile is of a thin image, and has only short edges to others."""
QUANTUM = 1 / 24
"""Of the range. A seam is left with a step of about a quarter of this, in each colour."""


def _strips(planes: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """The planes seen from each edge: slices x depth x along."""
    turned = planes.swapaxes(1, 2)
    yield from (planes, planes[:, ::-1], turned, turned[:, ::-1])


def _shape(shape: Sequence[int], spacing: int) -> tuple[int, int, int]:
    return shape[0], 4, (max(shape[1:]) - 1) // spacing + 2


@lru_cache(4)
def _fitting(length: int, spacing: int, knots: int) -> NDArray[np.float64]:
    """What gives the knots of the broken line nearest to some samples."""
    tents = (1 - np.abs(np.arange(length) / spacing - np.arange(knots)[:, None])).clip(0)
    return np.linalg.solve(tents @ tents.T + np.eye(knots), tents)


def encode_seams(
    planes: NDArray[Any], copy: NDArray[Any], holes: Any, edges: Edges, step: float, extent: float, block: int
) -> bytes:
    """Nothing, unless they could be seen in a picture whose values have this extent."""
    spacing = 8 if block < 32 else 16
    if (
        not any(edges)
        or len(planes) > PICTURE
        or step < VISIBLE * extent
        or not spacing <= min(planes.shape[1:]) <= max(planes.shape[1:]) <= LONGEST
    ):
        return b""
    counts, quantum = np.zeros(_shape(planes.shape, spacing), np.int32), np.float64(QUANTUM * extent)
    hidden = np.broadcast_to(False, planes.shape) if holes is None else holes
    for edge, (truth, found, unknown) in enumerate(zip(*map(_strips, (planes, copy, hidden)), strict=True)):
        if edges[edge]:
            with np.errstate(invalid="ignore"):
                misses = dct(len(planes)) @ np.where(
                    unknown[:, 0], 0, difference(truth[:, 0], found[:, 0]) / quantum
                )
            fitted = _fitting(misses.shape[1], spacing, counts.shape[2]) @ misses.T
            counts[:, edge] = np.rint(fitted.T.clip(-100, 100))
    return bytes([spacing]) + quantum.astype("<f8").tobytes() + encode_small(counts) if counts.any() else b""


def apply_seams(
    planes: NDArray[Any], data: bytes, shape: Sequence[int], box: Sequence[slice], limits: NDArray[Any]
) -> None:
    """In place, to a box of planes of this shape. Raises ValueError if the bytes are malformed."""
    spacing, (quantum,) = data[0], np.frombuffer(data[1:9], "<f8")
    if spacing not in (8, 16) or shape[0] > PICTURE:
        raise ValueError("its seams are not valid")
    counts, (slices, *spans) = decode_integers(data[9:], _shape(shape, spacing)), box
    for edge, strip in enumerate(_strips(planes)):
        across, along = spans[edge // 2], spans[1 - edge // 2]
        first = shape[1 + edge // 2] - across.stop if edge % 2 else across.start
        if first < spacing and counts[:, edge].any():
            knots, share = np.divmod(np.arange(along.start, along.stop), spacing)
            # Whole numbers times a rounded DCT: every sum is exact.
            line = dct(shape[0]).T[slices] @ (
                counts[:, edge, knots] * (spacing - share * 1.0) + counts[:, edge, knots + 1] * (share * 1.0)
            )
            near = strip[:, : spacing - first]
            fade = (spacing - first - np.arange(near.shape[1])) / spacing**2
            with np.errstate(all="ignore"):
                near[...] = to_samples(line[:, None] * fade[:, None] * quantum + near, limits[slices])
