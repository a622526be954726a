"""Pixels that can be read a window at a time: a source, a store's model, or a view of either."""

import base64
import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

BANDS = "GDAL_METADATA"


class Window(NamedTuple):
    """A box of the rows x columns x slices tensor. Every slice has a start and a stop inside it."""

    rows: slice
    columns: slice
    slices: slice

    @classmethod
    def whole(cls, shape: tuple[int, int, int]) -> Self:
        return cls(*(slice(0, side) for side in shape))

    @property
    def shape(self) -> tuple[int, int, int]:
        rows, columns, slices = (part.stop - part.start for part in self)
        return rows, columns, slices


@dataclass(frozen=True)
class Layout:
    """How an array of any order is seen as a tensor: Y and X first, then all other axes in C order."""

    shape: tuple[int, ...]
    axes: str
    """One distinct capital letter per axis, with Y and X among them."""
    dtype: np.dtype[Any]
    """In the machine's byte order."""

    @property
    def slice_axes(self) -> str:
        return "".join(axis for axis in self.axes if axis not in "YX")

    @property
    def slice_shape(self) -> tuple[int, ...]:
        return tuple(self.size_of(axis) for axis in self.slice_axes)

    @property
    def tensor_shape(self) -> tuple[int, int, int]:
        return self.size_of("Y"), self.size_of("X"), math.prod(self.slice_shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def size_of(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)]

    def to_tensor(self, array: NDArray[Any]) -> NDArray[Any]:
        """An array in this axis order, of any extent, as rows x columns x slices."""
        moved = np.moveaxis(array, (self.axes.index("Y"), self.axes.index("X")), (0, 1))
        return moved.reshape(*moved.shape[:2], math.prod(moved.shape[2:]))

    def from_tensor(self, tensor: NDArray[Any]) -> NDArray[Any]:
        """Rows x columns x all slices, back in this axis order."""
        split = tensor.reshape(*tensor.shape[:2], *self.slice_shape)
        return np.moveaxis(split, (0, 1), (self.axes.index("Y"), self.axes.index("X")))


@dataclass(frozen=True)
class Metadata:
    """What makes the pixels usable. It travels from the source through the store to every output."""

    colour: str | None = None
    """'gray', 'rgb', 'cmyk' or 'lab': the meaning of the leading samples of axis S."""
    alpha: str | None = None
    """'straight' or 'premultiplied', where the sample after the colours is alpha."""
    bits: int | None = None
    """Bits in use, where fewer than the dtype has. Output is clipped to them."""
    nodata: int | float | None = None
    other_nodata: tuple[int | float, ...] = ()
    """Up to three more finite values that mark a hole, such as a `missing_value` beside a `_FillValue`."""
    masked: bool = False
    """Whether `Raster.mask` may hide samples, whatever their values."""
    icc: bytes | None = None
    spacing: dict[str, tuple[float, str | None]] = field(default_factory=dict)
    """Per axis, the size of one step and its unit as OME-Zarr spells it ('micrometer', 'second')."""
    channel_names: tuple[str, ...] = ()
    geo: dict[str, Any] = field(default_factory=dict)
    """GeoTIFF tags by tifffile's names ('ModelPixelScaleTag'), as lists of numbers or text.

    Under BANDS, each band's scale, offset, unit and description. That list repeats along the slices.
    """

    def geo_of(self, run: slice) -> dict[str, Any]:
        """`geo` for a run of the slices."""
        if not (bands := self.geo.get(BANDS)):
            return self.geo
        count = run.stop - run.start
        count = count if count % len(bands) else len(bands)
        return {**self.geo, BANDS: [bands[(run.start + index) % len(bands)] for index in range(count)]}

    def to_json(self) -> dict[str, Any]:
        fields = asdict(self)
        if self.icc:
            fields["icc"] = base64.b64encode(self.icc).decode()
        if isinstance(self.nodata, float) and not math.isfinite(self.nodata):
            fields["nodata"] = str(self.nodata)
        empty: tuple[Any, ...] = (None, {}, (), b"")
        return {name: value for name, value in fields.items() if value is not False and value not in empty}

    def summary(self) -> dict[str, Any]:
        """As `info` shows it: an ICC profile by its size."""
        return self.to_json() | ({"icc": f"{len(self.icc)} bytes"} if self.icc else {})

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        known = {name: value for name, value in fields.items() if name in cls.__dataclass_fields__}
        if "icc" in known:
            known["icc"] = base64.b64decode(known["icc"])
        if isinstance(known.get("nodata"), str):
            known["nodata"] = float(known["nodata"])
        known["spacing"] = {axis: tuple(step) for axis, step in known.get("spacing", {}).items()}
        known["channel_names"] = tuple(known.get("channel_names", ()))
        known["other_nodata"] = tuple(known.get("other_nodata", ()))
        return cls(**known)


class Raster(ABC):
    """Pickles small, holds no open file, and may be read from several threads at once."""

    name: str
    """For messages. Holds no credentials."""
    layout: Layout
    metadata: Metadata
    chunks: tuple[int, int, int]
    """Rows x columns x slices decoded together. Windows on this grid waste no work."""
    locations: tuple[str, ...] = ()
    """The files, folders or URLs that `read` opens. Empty where the pixels are in this process."""

    @abstractmethod
    def read(self, window: Window) -> NDArray[Any]:
        """The window as rows x columns x slices in the layout's dtype: any strides, perhaps read-only."""

    def mask(self, window: Window) -> NDArray[np.bool_] | None:
        """True where a sample is hidden, in the window's shape. None if nothing is, as without `masked`."""
        return None

    def read_memory(self, shape: tuple[int, int, int]) -> int:
        """Peak bytes of one `read` of this shape, its result included."""
        return (math.prod(shape) + 3 * math.prod(self.chunks)) * self.layout.dtype.itemsize
