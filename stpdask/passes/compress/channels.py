"""Which slices belong together: as a channel, or as one index of some axes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stpdask.base.raster import Layout, Metadata
from stpdask.kernels.quality.metrics import alpha_slices

Numbers = NDArray[np.int64]

MOST_APART = 64
"""Up to this many channels are coded apart. More are a spectrum, whose bands say much of each other."""


@dataclass(frozen=True)
class Channels:
    layout: Layout
    metadata: Metadata

    @property
    def axes(self) -> str:
        """All but time and depth. An axis with no label could be anything, so it counts too."""
        return "".join(axis for axis in self.layout.slice_axes if axis not in "TZ")

    def indices(self, axes: str) -> Numbers:
        """For each slice, the number of its index of these axes."""
        sides = [
            side if axis in axes else 1
            for axis, side in zip(self.layout.slice_axes, self.layout.slice_shape, strict=True)
        ]
        return np.broadcast_to(
            np.arange(np.prod(sides, dtype=int)).reshape(sides), self.layout.slice_shape
        ).ravel()

    @cached_property
    def alpha(self) -> NDArray[np.bool_]:
        return alpha_slices(self.layout, self.metadata)

    def families(self, axes: str) -> Numbers:
        """Of channels that have targets of their own, those that must not be mixed with each other."""
        most = {"C": MOST_APART, "S": 4}
        apart = (axis for axis in axes if self.layout.size_of(axis) <= most.get(axis, 0))
        coloured = None
        if self.metadata.colour.model not in (None, "gray"):
            coloured = "S" if "S" in self.layout.axes else "C"
        return self.indices("".join(axis for axis in apart if axis != coloured))

    def name(self, axes: str, number: int) -> str:
        """For people."""
        axes = "".join(
            axis for axis in self.layout.slice_axes if axis in axes and self.layout.size_of(axis) > 1
        )
        if not axes:
            return "the image"
        places = np.unravel_index(number, [self.layout.size_of(axis) for axis in axes])
        names = self.metadata.bands.names
        if axes in ("C", "S") and len(names) == self.layout.size_of(axes) and names[number]:
            return f"channel {number} ({' '.join(names[number].split())[:40]})"
        if len(axes) == 1 and axes not in "TZ":
            is_channel = axes == "C" or self.layout.size_of(axes) <= 4
            return f"channel {number}" if is_channel else f"slice {number}"
        return " ".join(f"{axis}={place}" for axis, place in zip(axes, places, strict=True))

    def names(self, axes: str, numbers: Numbers) -> str:
        more = f" and {len(numbers) - 3} more" if len(numbers) > 3 else ""
        return ", ".join(self.name(axes, number) for number in numbers[:3].tolist()) + more
