"""A section is some planes of a tile, stored one way: exactly, on a grid of values, or as terms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.kernels.coding.integers import Holes, decode_integers, encode_integers
from stpdask.kernels.coding.lapped import LappedPlanes, to_samples
from stpdask.kernels.coding.residuals import Whole
from stpdask.kernels.coding.seams import apply_seams
from stpdask.kernels.coding.streams import join, split
from stpdask.kernels.coding.terms import TERM_LAYERS
from stpdask.kernels.samples.planes import batches

LAYERS = TERM_LAYERS + 1
"""The last holds what single pixels need: the filter, the seams and corrections."""
EXACT, GRID, TERMS = range(3)
EACH = 4
"""Added to the first byte if every plane has limits of its own."""

SPARSE = 0.1
"""Up to this share of the samples, it is quicker to pick out those that have a correction."""

Planes = NDArray[Any]
Box = Sequence[slice]


def _ordered(bits: NDArray[Any]) -> NDArray[Any]:
    """A float's bits as a whole number that rises with it, and back."""
    return np.asarray(bits ^ ((bits >> (8 * bits.itemsize - 1)) & np.iinfo(bits.dtype).max))


def exact_section(planes: Planes, holes: Holes) -> list[bytes]:
    bits = _ordered(planes.view(f"i{planes.itemsize}")) if planes.dtype.kind == "f" else planes
    halves = [bits >> 32, bits] if planes.itemsize == 8 else [bits]
    pieces = [encode_integers(half.astype(np.int32), holes) for half in halves]
    return [bytes([EXACT]) + join(pieces), *[b""] * (LAYERS - 1)]


def _decode_exact(data: bytes, shape: Any, dtype: np.dtype[Any]) -> Planes:
    if dtype.itemsize == 8:
        high, low = (decode_integers(piece, shape) for piece in split(data, 2))
        bits = high.astype(np.int64) << 32 | low.view(np.uint32)
    else:
        bits = decode_integers(data, shape).astype(f"i{dtype.itemsize}", copy=False)
    return (_ordered(bits) if dtype.kind == "f" else bits).view(dtype)


def _little(values: NDArray[Any]) -> bytes:
    return values.astype(values.dtype.newbyteorder("<")).tobytes()


def head(mode: int, limits: NDArray[Any]) -> bytes:
    each = bool((limits != limits[0]).any())
    return bytes([mode + EACH * each]) + _little(limits if each else limits[0])


def _read_head(data: bytes, slices: int, dtype: np.dtype[Any]) -> tuple[NDArray[Any], bytes]:
    size = 2 * dtype.itemsize * (slices if data[0] & EACH else 1)
    limits = (
        np.frombuffer(data, dtype.newbyteorder("<"), size // dtype.itemsize, 1).astype(dtype).reshape(-1, 2)
    )
    if not ((limits[:, 0] <= limits[:, 1]).all() and np.isfinite(limits).all()):
        raise ValueError("a section's limits are not in order")
    return np.broadcast_to(limits, (slices, 2)), data[1 + size :]


def corrections(quanta: NDArray[np.float64], coded: bytes) -> bytes:
    """Each plane's quantum, and how many of it to add to each sample."""
    alike = (quanta == quanta[0]).all()
    return join([_little(quanta[:1] if alike else quanta), coded])


def correct(planes: Planes, counts: Whole, quanta: NDArray[np.float64], limits: NDArray[Any]) -> None:
    """Add each plane's quantum so many times, within the limits, to `planes` in C order."""
    assert planes.flags.c_contiguous
    for part in batches(planes):
        changed = counts[part] != 0
        with np.errstate(all="ignore"):
            if np.count_nonzero(changed) > SPARSE * changed.size:
                values = counts[part] * quanta[part, None, None]
                values += planes[part]
                np.copyto(planes[part], to_samples(values, limits[part]), where=changed)
            else:
                places = np.flatnonzero(changed)
                owners, samples = places // changed[0].size, planes[part].reshape(-1)
                values = counts[part].ravel()[places] * quanta[part][owners] + samples[places]
                samples[places] = to_samples(values[:, None, None], limits[part][owners]).ravel()


def apply_corrections(planes: Planes, data: bytes, shape: Any, box: Box, limits: NDArray[Any]) -> None:
    """To a box of planes of this shape."""
    stored, coded = split(data, 2)
    quanta = np.broadcast_to(np.frombuffer(stored, "<f8"), shape[0])
    correct(planes, decode_integers(coded, shape)[*box], quanta[box[0]], limits[box[0]])


class Section:
    """Decodes the leading layers that it is given. Raises ValueError if they are malformed."""

    def __init__(self, layers: Sequence[bytes], shape: Any, dtype: np.dtype[Any]) -> None:
        self._layers, self._shape, self._dtype = layers, shape, dtype
        self._mode = layers[0][0] & ~EACH if layers[0] else -1
        if self._mode not in (EXACT, GRID, TERMS):
            raise ValueError("a section is stored in an unknown way")

    def pixels(self, box: Box) -> Planes:
        if self._mode == EXACT:
            return _decode_exact(self._layers[0][1:], self._shape, self._dtype)[*box]
        limits, fixes = _read_head(self._layers[0], self._shape[0], self._dtype)
        if self._mode == GRID:
            planes = np.empty([part.stop - part.start for part in box], self._dtype)
            planes[...] = limits[box[0], :1, None]
        else:
            terms = LappedPlanes([fixes, *self._layers[1:TERM_LAYERS]], self._shape, limits)
            weights, seams, fixes = split(self._layers[TERM_LAYERS], 3)
            if weights:
                terms.filter = np.frombuffer(weights, np.int8).reshape(terms.filter_shape or 0)
            planes = terms.decode(box)
            if seams:
                apply_seams(planes, seams, self._shape, box, limits)
        if fixes:
            apply_corrections(planes, fixes, self._shape, box, limits)
        return planes

    def sketch(self, box: Box, cell: int) -> tuple[Planes, int]:
        """Means over cells of at most this side, and the side. The box starts on a cell.

        Given all the layers, these are the pixels.
        """
        if self._mode != TERMS or len(self._layers) == LAYERS:
            return self.pixels(box), 1
        limits, first = _read_head(self._layers[0], self._shape[0], self._dtype)
        terms = LappedPlanes([first, *self._layers[1:]], self._shape, limits)
        cell = min(cell, terms.largest_cell)
        cells = [slice(part.start // cell, -(-part.stop // cell)) for part in box[1:]]
        return terms.decode((box[0], *cells), cell, rounded=False), cell
