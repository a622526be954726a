"""What a raster's meaning decides of its picture: its slices, their colours, and which way is up."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stpdask.api.showing.orientation import Orientation, orientation_of
from stpdask.base.meaning.bands import UNPACKED, Packing
from stpdask.base.raster import Raster

Colour = tuple[int, int, int]
Limits = tuple[float, float]
"""The values that are shown as black and at full brightness, in the source's units."""

WHITE: Colour = (255, 255, 255)
PRIMARIES: tuple[Colour, ...] = ((255, 0, 0), (0, 255, 0), (0, 0, 255))
SPARE_COLOURS: tuple[Colour, ...] = (
    (0, 255, 0),
    (255, 0, 255),
    (0, 255, 255),
    (255, 255, 0),
    (255, 0, 0),
    (0, 96, 255),
    (255, 128, 0),
    (160, 160, 160),
)
"""Channels that have no colours of their own take these. More such channels are taken for a spectrum."""
MAX_CHANNELS = 64
"""The most channels that can be shown together, as in multiplexed imaging."""
FIRST_OF_MANY = 4
"""Of more channels than `SPARE_COLOURS`, only so many are on at first. All together would add up to white."""


class Samples(NamedTuple):
    """The consecutive slices that make one pixel of a grey or RGB picture."""

    colours: int
    alpha: bool

    @property
    def depth(self) -> int:
        return self.colours + self.alpha


class Channel(NamedTuple):
    name: str
    colour: Colour
    shown: bool
    """Whether it is on at first."""


@dataclass(frozen=True)
class Look:
    """Everything that `painting.py`, and the viewer's `painting.js`, need to know of a raster."""

    samples: Samples
    channels: tuple[Channel, ...]
    """Those that can be shown together. The ones that are on come first. Empty for one channel, or RGB."""
    together: bool
    """Whether they are shown together at first."""
    channel_stride: int
    """The slices from one index of the channels' axis to the next."""
    windows: tuple[Limits | None, ...]
    """The limits that the file asks for, for each index of that axis, if any."""
    fixed: Limits | None
    """The limits of an ordinary colour picture. All else is stretched to what it holds."""
    from_zero: bool
    """Whether black stays at 0. A higher black would change the hues of a deep colour picture."""
    packings: list[Packing]
    """The scale and offset of each slice. If there are fewer than slices, they repeat."""
    palette: bytes
    opaque: int | None
    """The alpha of an opaque pixel, if there is alpha."""
    premultiplied: bool
    orientation: Orientation

    @property
    def layer_colours(self) -> tuple[Colour, ...]:
        """The colour of each slice that `slices_at` gives, but for alpha."""
        if self.together:
            return tuple(channel.colour for channel in self.channels if channel.shown)
        return PRIMARIES if self.samples.colours == 3 else (WHITE,)

    def slices_at(self, index: int) -> range:
        """Return the slices that make the picture which slice `index` is a part of."""
        if not self.together:
            first = index - index % self.samples.depth
            return range(first, first + self.samples.depth)
        stride = self.channel_stride
        channel = index // stride % len(self.channels)
        first = index - channel * stride
        return range(first, first + len(self.layer_colours) * stride, stride)

    def packing(self, index: int) -> Packing:
        return self.packings[index % len(self.packings)]

    def window(self, index: int) -> Limits | None:
        if not self.windows:
            return None
        return self.windows[index // self.channel_stride % len(self.windows)]


def look_of(raster: Raster) -> Look:
    metadata = raster.metadata
    samples = samples_of(raster)
    stride = stride_of(raster, raster.layout.channel_axis)
    is_colour = raster.layout.dtype.kind == "u" and samples.colours == 3
    fixed = None
    if is_colour and raster.layout.dtype == np.uint8 and len(metadata.packings) == 1:
        fixed = _in_units((0, _brightest(raster)), metadata.packings[0])
    channels = _channels(raster) if samples.depth == 1 else ()
    is_spectrum = len(channels) > len(SPARE_COLOURS) and not any(_own_colours(raster))
    return Look(
        samples=samples,
        channels=channels,
        together=bool(channels) and not is_spectrum,
        channel_stride=stride,
        windows=_windows(raster, stride) if samples.colours == 1 else (),
        fixed=fixed,
        from_zero=is_colour and metadata.packings == [UNPACKED],
        packings=metadata.packings,
        palette=metadata.colour.palette,
        opaque=_brightest(raster) if samples.alpha else None,
        premultiplied=metadata.colour.alpha == "premultiplied",
        orientation=orientation_of(raster),
    )


def samples_of(raster: Raster) -> Samples:
    """Find RGB or grey, with any alpha. Other bands, CMYK and Lab among them, are a picture each."""
    layout, colour = raster.layout, raster.metadata.colour
    axis = (colour.model and layout.colour_axis) or "S"
    depth = layout.slice_shape[-1] if layout.slice_axes.endswith(axis) else 1
    samples = Samples(1 if colour.model == "gray" else 3, colour.alpha is not None)
    if colour.model in (None, "gray", "rgb") and samples.depth == depth:
        return samples
    return Samples(1, False)


def stride_of(raster: Raster, axis: str | None) -> int:
    """Return the slices from one index of an axis to the next."""
    layout = raster.layout
    if axis is None:
        return 1
    return int(np.prod(layout.slice_shape[layout.slice_axes.index(axis) + 1 :], dtype=int))


def _channels(raster: Raster) -> tuple[Channel, ...]:
    layout, metadata = raster.layout, raster.metadata
    count = layout.sides.get("C", 1)
    if not 1 < count <= MAX_CHANNELS or metadata.colour.palette or metadata.colour.model in ("cmyk", "lab"):
        return ()
    colours = _own_colours(raster)
    names = [*metadata.bands.names, *[""] * count]
    return tuple(
        Channel(
            name=names[index] or f"channel {index}",
            colour=colours[index] or SPARE_COLOURS[index % len(SPARE_COLOURS)],
            shown=count <= len(SPARE_COLOURS) or index < FIRST_OF_MANY,
        )
        for index in range(count)
    )


def _own_colours(raster: Raster) -> list[Colour | None]:
    """Return each channel's colour. Black would hide a channel, and one colour for all tells none apart."""
    listed, count = raster.metadata.bands.colours, raster.layout.size_of("C")
    colours: list[Colour | None] = [None] * count
    if len(listed) != count or len(set(listed)) == 1:
        return colours
    for index, text in enumerate(listed):
        try:
            red, green, blue = bytes.fromhex(text)
        except ValueError:
            continue
        if red or green or blue:
            colours[index] = red, green, blue
    return colours


def _windows(raster: Raster, stride: int) -> tuple[Limits | None, ...]:
    metadata = raster.metadata
    count = raster.layout.sides.get(raster.layout.channel_axis or "", 1)
    if len(metadata.bands.windows) != count:
        return ()
    packings = metadata.packings
    windows: list[Limits | None] = []
    for index, window in enumerate(metadata.bands.windows):
        if window and np.isfinite(window[:2]).all() and window[0] != window[1]:
            windows.append(_in_units(window[:2], packings[index * stride % len(packings)]))
        else:
            windows.append(None)
    return tuple(windows)


def _in_units(stored: Limits, packing: Packing) -> Limits:
    scale, offset = packing
    low, high = sorted(number * scale + offset for number in stored)
    return low, high


def _brightest(raster: Raster) -> int:
    dtype, bits = raster.layout.dtype, raster.metadata.values.bits
    if dtype.kind not in "ui":
        return 1
    if bits:
        return int(2**bits - 1)
    return int(np.iinfo(dtype).max)
