"""What differs from channel to channel, or from slice to slice."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, Self

Packing = tuple[float, float]
"""A scale and an offset: value = stored number x scale + offset."""
UNPACKED: Packing = (1.0, 0.0)
_GDAL_NAMES = {"unittype": "units", "description": "name", "colorinterp": "role"}


def packing_of(scale: float | None, offset: float | None) -> Packing:
    """Return the packing, with a scale of 1 or an offset of 0 where that is not stated."""
    if scale is None:
        scale = 1.0
    return scale, offset or 0.0


@dataclass(frozen=True)
class Band:
    """What is true of one slice alone."""

    scale: float | None = None
    offset: float | None = None
    units: str | None = None
    name: str | None = None
    role: str | None = None
    """GDAL's colour interpretation."""
    tags: dict[str, str] = field(default_factory=dict)
    """GDAL's other items, as 'tag:NAME' or 'domain:DOMAIN:NAME'."""

    @classmethod
    def from_items(cls, items: dict[str, str]) -> Self:
        """Take GDAL's items, which are all text.

        >>> Band.from_items({"scale": "0.5", "unittype": "K"}).packing
        (0.5, 0.0)
        """
        tags = dict(items)
        own: dict[str, Any] = {name: tags.pop(key) for key, name in _GDAL_NAMES.items() if key in tags}
        for key in {"scale", "offset"} & set(tags):
            with suppress(ValueError):  # what is no number stays a tag
                own[key] = float(tags[key])
                del tags[key]
        return cls(**own, tags=tags)

    def items(self) -> dict[str, str]:
        own = {"scale": self.scale, "offset": self.offset}
        own |= {key: getattr(self, name) for key, name in _GDAL_NAMES.items()}
        return {key: str(value) for key, value in own.items() if value is not None} | self.tags

    @property
    def packing(self) -> Packing:
        return packing_of(self.scale, self.offset)

    @property
    def is_calibrated(self) -> bool:
        return (self.scale, self.offset, self.units) != (None, None, None)

    @property
    def is_alpha(self) -> bool:
        """Whether GDAL takes it as alpha, wherever it stands, as after the bands of a survey."""
        return (self.role or "").lower() == "alpha"


@dataclass(frozen=True)
class Bands:
    """What is known of each channel and slice. Names, colours and windows run along `Layout.channel_axis`."""

    names: tuple[str, ...] = ()
    colours: tuple[str, ...] = ()
    """'RRGGBB', or '' where unknown."""
    windows: tuple[tuple[float, float, float, float] | None, ...] = ()
    """The stored numbers shown as black and as white, then the least and greatest that may be chosen."""
    each: tuple[Band, ...] = ()
    """A band for each slice. If there are fewer than slices, they repeat."""

    @classmethod
    def of_listed(cls, names: Iterable[str], colours: Iterable[str], windows: Iterable[Any] = ()) -> Self:
        """Take a file's entry for each channel. A list in which every entry is blank says nothing.

        >>> Bands.of_listed(["", "GFP"], ["", ""])
        Bands(names=('', 'GFP'), colours=(), windows=(), each=())
        """
        return cls(_unless_blank(names), _unless_blank(colours), _unless_blank(windows))

    def of_slice(self, index: int) -> Band:
        if not self.each:
            return Band()
        return self.each[index % len(self.each)]

    def of_channels(self, run: slice) -> Self:
        return replace(self, names=self.names[run], colours=self.colours[run], windows=self.windows[run])

    def of_slices(self, run: slice) -> Self:
        if not self.each:
            return self
        count = run.stop - run.start
        if count % len(self.each) == 0:  # they still repeat, so one round is enough
            count = len(self.each)
        return replace(self, each=tuple(self.of_slice(run.start + index) for index in range(count)))


def _unless_blank(entries: Iterable[Any]) -> tuple[Any, ...]:
    listed = tuple(entries)
    return listed if any(listed) else ()


def bands_from_items(items: list[dict[str, str]]) -> tuple[Band, ...]:
    """Return a value for `Bands.each`, which is empty if no band has an item."""
    if not any(items):
        return ()
    # A run of equal bands is one object, so that many slices pickle small.
    runs = ((Band.from_items(one), len(list(run))) for one, run in groupby(items))
    return tuple(band for band, count in runs for _ in range(count))
