"""The values that label a raster's axes, packed so that a store and a task carry few bytes."""

import json
import math
import zlib
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

MAX_VALUES = 2**22
"""The most values of one coordinate, which is enough for a curvilinear grid of 2048 x 2048."""
MAX_INFLATED = 8 * MAX_VALUES
"""Bytes that anything packed may unpack to, so that a damaged store cannot exhaust memory."""
MAX_TEXT_BYTES = 2**28
"""The most that a coordinate of words may take as an array."""


def inflate(data: bytes) -> bytes:
    inflater = zlib.decompressobj()
    try:
        plain = inflater.decompress(data, MAX_INFLATED + 1)
    except zlib.error as error:
        raise ValueError(f"packed metadata are damaged: {error}") from None
    if len(plain) > MAX_INFLATED or not inflater.eof:
        raise ValueError(f"packed metadata are cut short, or larger than {MAX_INFLATED} bytes")
    return plain


def _require_room(words: object) -> None:
    """Raise ValueError unless these are words that fit in MAX_TEXT_BYTES.

    NumPy gives every word of an array the room of the longest, at four bytes a letter.
    """
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise ValueError("its values are not a list of words")
    if 4 * len(words) * max(map(len, words), default=0) > MAX_TEXT_BYTES:
        raise ValueError(f"its words would take more than {MAX_TEXT_BYTES} bytes")


def _word(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return str(value)


def _packed_words(flat: NDArray[Any]) -> bytes:
    words = [_word(value) for value in flat]
    _require_room(words)
    return zlib.compress(json.dumps(words).encode(), 9)


def _packed_numbers(flat: NDArray[Any]) -> bytes:
    """Deflate the changes from each number's bits to the next's, with bytes of like weight side by side."""
    bits = flat.astype(flat.dtype.newbyteorder("<")).view(f"<u{flat.itemsize}")
    changes = np.diff(bits, prepend=bits.dtype.type(0))
    planes = changes.view(np.uint8).reshape(len(flat), -1).T
    return zlib.compress(planes.tobytes())


def _likely_steps(flat: NDArray[Any]) -> list[tuple[int | float, int | float]]:
    """Return the pairs of a first value and a step that might give these numbers."""
    if not np.isfinite(flat).all():
        return []
    first, second, last = (flat[index].item() for index in (0, 1 % len(flat), -1))
    # The first gap of floats carries their rounding. The mean gap, to 12 digits, may be the step meant.
    mean_gap = (last - first) / max(len(flat) - 1, 1)
    steps = (second - first, float(f"{mean_gap:.12g}"))
    return [(first, step) for step in steps if abs(step) < 2**63 and abs(first) < 2**63]


@dataclass(frozen=True)
class Coordinate:
    """Values along some of a raster's axes, or a single one, as a CF file stores them.

    >>> Coordinate.of("Y", np.arange(90, -91, -0.75)).steps
    (90.0, -0.75)
    >>> Coordinate.of("Z", np.array([200, 500, 850], "int32")).values()
    array([200, 500, 850], dtype=int32)
    """

    axes: str
    shape: tuple[int, ...]
    dtype: str
    """NumPy's name for a type of number, or 'str'."""
    steps: tuple[int | float, int | float] | None = None
    """The first value and the step, where those give every value exactly."""
    data: bytes = b""
    """Otherwise the values, as docs/formats/store.md says."""
    attributes: dict[str, Any] = field(default_factory=dict)
    vertices: str | None = None
    """For the bounds of cells, the name of a last dimension, which is no axis of the raster."""

    @classmethod
    def of(
        cls, axes: str, values: Any, attributes: dict[str, Any] | None = None, vertices: str | None = None
    ) -> Self:
        """Pack an array: as words, as a first value and a step if those give it exactly, or else in full."""
        values = np.asarray(values)
        flat = values.ravel()
        blank = cls(axes, values.shape, values.dtype.name, attributes=attributes or {}, vertices=vertices)
        if values.dtype.kind not in "uif":
            return replace(blank, dtype="str", data=_packed_words(flat))
        for steps in _likely_steps(flat):
            regular = replace(blank, steps=steps)
            if np.array_equal(regular.values(), values):
                return regular
        return replace(blank, data=_packed_numbers(flat))

    def values(self) -> NDArray[Any]:
        if self.dtype == "str":
            words = json.loads(inflate(self.data))
            _require_room(words)
            return np.array(words, str).reshape(self.shape)
        dtype = np.dtype(self.dtype)
        if self.steps:
            first, step = self.steps
            with np.errstate(all="ignore"):
                return (first + step * np.arange(math.prod(self.shape))).astype(dtype).reshape(self.shape)
        planes = np.frombuffer(inflate(self.data), np.uint8).reshape(dtype.itemsize, -1)
        changes = planes.T.copy().view(f"<u{dtype.itemsize}")
        return changes.cumsum(dtype=changes.dtype).view(dtype).reshape(self.shape)

    def unpacked(self) -> NDArray[Any]:
        """Return what the values stand for: with CF's scale and offset applied, and NaN for a fill value."""
        stored = values = self.values()
        if self.dtype == "str":
            return stored
        numbers = {key: value for key, value in self.attributes.items() if isinstance(value, int | float)}
        if {"scale_factor", "add_offset"} & set(numbers):
            values = stored.astype(float) * numbers.get("scale_factor", 1) + numbers.get("add_offset", 0)
        if "_FillValue" in numbers and (missing := stored == numbers["_FillValue"]).any():
            values = np.where(missing, np.nan, values)
        return values

    def check(self) -> None:
        """Raise ValueError unless `values` can be made."""
        if len(self.shape) != len(self.axes) + bool(self.vertices) or min(self.shape, default=1) < 1:
            raise ValueError(f"the shape {self.shape} does not suit the axes {self.axes!r}")
        if math.prod(self.shape) > MAX_VALUES:
            raise ValueError(f"it has more than {MAX_VALUES} values")
        try:
            if self.dtype != "str" and np.dtype(self.dtype).kind not in "uif":
                raise ValueError(f"its dtype is {self.dtype}")
            if self.steps and self.dtype != "str":
                # Regular values cost nothing to state, so a store could list thousands of long coordinates.
                # One value shows whether they can be made.
                replace(self, shape=(1,)).values()
            else:
                self.values()
        except (TypeError, OverflowError, RecursionError) as error:
            raise ValueError(str(error)) from None
