"""What a raster's numbers mean. Readers convert into it, and writers out of it."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from stpdask.base.meaning.axes import Axes
from stpdask.base.meaning.bands import UNPACKED, Bands, Packing, packing_of
from stpdask.base.meaning.coordinates import inflate
from stpdask.base.meaning.cuts import Cuts
from stpdask.base.meaning.place import Place
from stpdask.base.meaning.sky import FITS_HEADER, resampled_header

GLOBALS = "attributes"
"""The part of a description with the attributes or tags of the whole file, by name."""
GDAL_DOMAINS = "GDAL domains"
"""The part with GDAL's other tags of the whole file, by domain and name."""
LATER_FILES = "later files"
"""The part with what differs in the descriptions of a folder's other files, by the index of each."""
FILE_NAMES = "file names"
"""The part with the names of a folder's files, in order. They may be the only record of a date."""
COLOUR_SAMPLES = {"gray": 1, "rgb": 3, "lab": 3, "cmyk": 4}


@dataclass(frozen=True)
class Colour:
    model: str | None = None
    """'gray', 'rgb', 'cmyk' or 'lab': the meaning of the leading samples of `Layout.colour_axis`."""
    alpha: str | None = None
    """'straight' or 'premultiplied', where the sample after the colours is alpha."""
    icc: bytes | None = None
    palette: bytes = b""
    """Red, green and blue for each code from 0 on, where the samples are codes that have colours."""


@dataclass(frozen=True)
class Holes:
    """Which samples have no value, beside NaN and the infinities."""

    nodata: int | float | None = None
    other_nodata: tuple[int | float, ...] = ()
    """Up to three more finite values that mark a hole, such as a `missing_value` beside a `_FillValue`."""
    masked: bool = False
    """Whether `Raster.mask` may hide samples, whatever their values."""
    shared_mask: bool = False
    """Whether the mask is known to be the same in every slice."""
    background: int | None = None
    """The number that every hidden sample has, where those are the unscanned glass of a slide."""


@dataclass(frozen=True)
class Values:
    """What a stored number stands for. `Bands` has what differs from slice to slice."""

    bits: int | None = None
    """Bits in use, where fewer than the dtype has. Output is clipped to them."""
    units: str | None = None
    """Of stored number x `scale` + `offset`."""
    scale: float | None = None
    offset: float | None = None
    packing_dtype: str | None = None
    """'float32' or 'float64': that of the scale and offset in the source, which CF gives to the values."""
    valid_range: tuple[int | float | None, int | float | None] | None = None
    """The least and greatest stored number that the source declares valid. It may hold others."""
    labels: bool = False
    """Whether the samples name classes or objects, as a palette's do. `codes.py` knows the other codes."""
    attributes: dict[str, Any] = field(default_factory=dict)
    """The variable's other attributes, such as CF's `long_name`, as JSON values."""


@dataclass(frozen=True)
class Metadata:
    """What makes the pixels usable. It travels from the source through the store to every output.

    Axes are named by the layout's letters. `fields.py` has the flat form that stores and users get.
    """

    name: str | None = None
    """Of the variable or image in its file."""
    colour: Colour = field(default_factory=Colour)
    holes: Holes = field(default_factory=Holes)
    values: Values = field(default_factory=Values)
    bands: Bands = field(default_factory=Bands)
    axes: Axes = field(default_factory=Axes)
    place: Place = field(default_factory=Place)
    description: bytes | None = None
    """The source's own description, packed: see `described`."""

    def with_colour(self, **changes: Any) -> Self:
        return replace(self, colour=replace(self.colour, **changes))

    def with_holes(self, **changes: Any) -> Self:
        return replace(self, holes=replace(self.holes, **changes))

    def with_values(self, **changes: Any) -> Self:
        return replace(self, values=replace(self.values, **changes))

    def with_bands(self, **changes: Any) -> Self:
        return replace(self, bands=replace(self.bands, **changes))

    def with_axes(self, **changes: Any) -> Self:
        return replace(self, axes=replace(self.axes, **changes))

    def with_place(self, **changes: Any) -> Self:
        return replace(self, place=replace(self.place, **changes))

    def described(self) -> dict[str, Any]:
        """Return the description's parts by name, such as 'OME-XML' or GLOBALS."""
        if not self.description:
            return {}
        parts: dict[str, Any] = json.loads(inflate(self.description))
        return parts

    def describing(self, parts: dict[str, Any]) -> Self:
        """Return it with these JSON values as its description."""
        if not parts:
            return replace(self, description=None)
        text = json.dumps(parts, separators=(",", ":"), allow_nan=False)
        return replace(self, description=zlib.compress(text.encode(), 9))

    def without_part(self, name: str) -> Self:
        parts = self.described()
        if parts.get(name) is None:
            return self
        del parts[name]
        return self.describing(parts)

    @property
    def packings(self) -> list[Packing]:
        """The packing of each band, or only one if they share it."""
        scale, offset = self.values.scale, self.values.offset
        if scale is not None or offset is not None:
            return [packing_of(scale, offset)]
        each = [band.packing for band in self.bands.each] or [UNPACKED]
        if len(set(each)) == 1:
            return each[:1]
        return each

    def renamed(self, letters: Mapping[str, str]) -> Self:
        """Return it with each axis under its new letter, and without what belongs to one that has none."""
        return replace(self, axes=self.axes.renamed(letters), place=self.place.renamed(letters))

    def of_channels(self, run: slice) -> Self:
        """Return it with the names, colours and windows of these channels only."""
        return replace(self, bands=self.bands.of_channels(run))

    def resampled(self, sides: Mapping[str, int], cuts: Cuts) -> Self:
        """Return it for a crop or a downsampling of an array that has these axes, in this order."""
        moved = replace(self, axes=self.axes.resampled(cuts), place=self.place.resampled(cuts))
        parts = self.described()
        if FITS_HEADER not in parts:
            return moved
        for one in (parts, *parts.get(LATER_FILES, {}).values()):
            if isinstance(one.get(FITS_HEADER), str):
                one[FITS_HEADER] = resampled_header(one[FITS_HEADER], sides, cuts)
        return moved.describing(parts)
