"""What the readers that lean on a format's own library share."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.base.meaning.bands import Band
from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.meaning.metadata import Metadata
from stpdask.base.meaning.place import Step
from stpdask.base.meaning.units import unit_name
from stpdask.io.readers.derived.tensor import check_array
from stpdask.io.readers.files import File, stamp
from stpdask.io.readers.stored import Box, Stored, extent

PER_SLICE = "its slices differ in scale or offset: each keeps its own, and errors are in stored numbers"
UNEVEN = 0.01
"""How far, in steps, a position may lie off an even grid. Files round them to a few digits."""


class Adapter(Stored):
    """An image that a format's own library reads. `choice` tells it from the file's other images."""

    def __init__(self, file: File, kind: str, shape: Sequence[int], dtype: Any, choice: object = "") -> None:
        self.file = file
        self._choice = choice
        self.name = file.name
        self.locations = (file.location,)
        self.format = kind
        self.shape = self.chunks = tuple(map(int, shape))
        check_array(self.name, self.shape, np.dtype(dtype))
        self.dtype = np.dtype(dtype).newbyteorder("=")

    def fingerprint(self) -> str:
        return f"{stamp(self.locations)} {self._choice}"


class Whole(Adapter):
    """An image whose library decodes all of it or nothing, and needs `copies` of it meanwhile."""

    advice = "save it in a format with chunks, such as HDF5, Zarr or tiled TIFF"

    def __init__(
        self,
        file: File,
        kind: str,
        shape: Sequence[int],
        dtype: Any,
        decode: Callable[[], NDArray[Any]],
        copies: float,
        choice: object = "",
    ) -> None:
        super().__init__(file, kind, shape, dtype, choice)
        self._decode = decode
        self.copies = copies

    def work_memory(self, shape: tuple[int, ...]) -> int:
        return int(self.copies * self.bytes_of(self.shape))

    def read(self, box: Box) -> NDArray[Any]:
        pixels = self._decode()
        if pixels.shape != self.shape:
            raise ValueError(f"it decodes to {pixels.shape}, which its header does not say")
        return pixels[box].astype(self.dtype, copy=extent(box) != self.shape)


def planes_of(box: Box, lead: int) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Yield each index along the first `lead` axes of a box twice: within the box, and within the array."""
    for place in np.ndindex(extent(box[:lead])):
        yield place, tuple(part.start + index for part, index in zip(box, place, strict=False))


@contextmanager
def unwarned(library: str) -> Iterator[None]:
    """Drop a library's warnings of what it forgives. The filter is narrow, since threads share it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=rf"{library}\b")
        yield


def even_step(values: Any) -> float | None:
    """Return the step between evenly spaced values, or None if they are not.

    >>> even_step([0, 0.333, 0.667, 1]), even_step([0, 1, 3]), even_step([2, 2])
    (0.3333333333333333, None, None)
    """
    line, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    if abs(step) > 0 and np.abs(values - line).max() <= UNEVEN * abs(step):
        return float(step)
    return None


def stepped(metadata: Metadata, axis: str, step: Any, unit: str | None, first: Any = 0) -> Metadata:
    """Add the size of a step along an axis, unless the file gives none that could be true."""
    step = float(step or 0)
    if not 0 < step < np.inf:
        return metadata
    origin = float(first) if first and np.isfinite(first) else None
    return metadata.with_place(
        steps=metadata.place.steps | {axis: Step(step, unit and unit_name(unit), origin)}
    )


def with_coordinate(metadata: Metadata, name: str, axes: str, values: Any, **attributes: Any) -> Metadata:
    stated = {key: value for key, value in attributes.items() if value not in (None, "")}
    return metadata.with_axes(
        coordinates=metadata.axes.coordinates | {name: Coordinate.of(axes, values, stated)}
    )


def with_scales(metadata: Metadata, pairs: Sequence[tuple[Any, Any]]) -> Metadata:
    """Add a scale and an offset for each slice, or one pair for all."""
    each = [(float(scale), float(offset)) for scale, offset in pairs]
    if len(set(each)) == 1:
        scale, offset = each[0]
        if (scale, offset) == (1, 0):
            return metadata
        return metadata.with_values(scale=scale, offset=offset)
    shared = {pair: Band(*pair) for pair in set(each)}  # so that many slices pickle small
    bands = tuple(shared[pair] for pair in each)
    return metadata.with_values(scale=None, offset=None).with_bands(each=bands)
