"""Values into colours. The viewer's `painting.js` and `contrast.js` do the same, and a test compares them.

Every picture is a sum of layers. A layer is a slice's values, as a share of the way between two limits, times
a colour. Grey is one white layer, RGB three, and each channel of a microscope one in its own colour.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stpdask.api.showing.look import PRIMARIES, Colour, Limits, Look
from stpdask.base.raster import Raster, Window
from stpdask.kernels.samples.holes import find_holes

TAIL = 0.001
"""The share of values beyond each limit, so that a few hot or dead pixels do not decide the contrast."""
FLAT = 0.02
"""Values that span less than this share of the limits have about five shades, and look like one."""


def holes_in(raster: Raster, window: Window, pixels: NDArray[Any]) -> NDArray[np.bool_] | None:
    codes = find_holes(pixels, raster.metadata, raster.mask(window))
    return None if codes is None else codes != 0


def shades_of(pixels: NDArray[Any], holes: NDArray[np.bool_] | None) -> NDArray[Any]:
    """Return real numbers, with NaN for holes. Short integers without holes stay as they are."""
    if pixels.dtype.kind in "ui" and pixels.dtype.itemsize <= 2 and holes is None:
        return pixels
    real = np.abs(pixels) if pixels.dtype.kind == "c" else pixels
    shades = real.astype(np.result_type(real, np.float32))
    if holes is not None:
        shades[holes] = np.nan
    return shades


def read_shades(raster: Raster, window: Window | None = None) -> NDArray[np.float64]:
    """Return a window, or all of a small raster, as real stored numbers with NaN for holes."""
    window = window or Window.whole(raster.layout.tensor_shape)
    pixels = raster.read(window)
    return shades_of(pixels, holes_in(raster, window, pixels)).astype(float)


def limits_for(values: NDArray[np.float64], wanted: Limits | None = None, from_zero: bool = False) -> Limits:
    """Return the limits that show these values: the `wanted` ones, unless those would hide them."""
    seen = np.sort(values[np.isfinite(values)])
    if not seen.size:
        return wanted or (0.0, 1.0)
    cut = int(TAIL * seen.size)
    low, high = seen[cut], seen[-1 - cut]
    if low == high:  # a few objects on a flat ground
        low, high = seen[0], seen[-1]
    if wanted:
        # The least value may be a ground that fills most of the picture, such as no rain.
        signal = seen[seen > seen[0]] if low < high else seen
        is_mostly_within = 2 * np.count_nonzero((signal >= wanted[0]) & (signal <= wanted[1])) >= signal.size
        looks_flat = 0 < _half_span((low, high)) < FLAT * _half_span(wanted)
        if is_mostly_within and not looks_flat:
            return wanted
    if from_zero or low == high:  # a picture of one positive value is white
        low, high = min(low, 0), max(high, 0)
    return float(low), float(high)


class Painter:
    """Paints the picture that holds one slice, as rows x columns x RGBA with north up and clear holes.

    All its arrays of shades are rows x columns x `look.slices_at(index)`, in stored numbers.
    """

    def __init__(self, look: Look, index: int, examples: Iterable[NDArray[np.float64]]) -> None:
        """The limits are set by the `examples`, and are the same for everything that it paints."""
        self._look = look
        self._slices = look.slices_at(index)[: len(look.layer_colours)]
        straight = (self._values(self._straight(shades)) for shades in examples)
        values = np.concatenate([one.reshape(-1, len(self._slices)) for one in straight])
        if look.together:
            self.limits = [limits_for(values[:, n], look.window(at)) for n, at in enumerate(self._slices)]
        else:
            shared = look.fixed or limits_for(values, look.window(index), look.from_zero)
            self.limits = [shared] * len(self._slices)

    def paint(self, shades: NDArray[np.float64]) -> NDArray[np.uint8]:
        look = self._look
        opacity = np.isfinite(shades[..., : len(self._slices)]).any(axis=2).astype(float)
        if look.opaque:
            opacity *= np.nan_to_num(shades[..., -1] / look.opaque)
        values = self._values(self._straight(shades))
        layers = (_share(values[..., n], limits) for n, limits in enumerate(self.limits))
        colours = _add_layers(layers, look.layer_colours)
        if look.palette:
            table = np.frombuffer(look.palette, np.uint8).reshape(-1, 3)
            codes = shades[..., 0]
            listed = (codes >= 0) & (codes < len(table))
            colours[listed] = table[codes[listed].astype(int)]
        return self._finished(colours, opacity)

    def paint_error(self, a: NDArray[np.float64], b: NDArray[np.float64], white: float) -> NDArray[np.uint8]:
        """Paint each pixel's largest difference from black through red and yellow to white.

        It is white at the share `white` of the way between its layer's limits.
        """
        half_spans = np.array([_half_span(limits) or 0.5 for limits in self.limits])
        half_errors = np.abs(self._values(a) / 2 - self._values(b) / 2)
        error = np.fmax.reduce(half_errors / half_spans, axis=2) / white
        thirds = (_share(error, (n / 3, (n + 1) / 3)) for n in range(3))
        return self._finished(_add_layers(thirds, PRIMARIES), np.isfinite(error))

    def _straight(self, shades: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the colours as they were before any multiplication by alpha."""
        if not (self._look.premultiplied and self._look.opaque):
            return shades
        alpha = shades[..., -1:] / self._look.opaque
        return np.divide(shades, alpha, out=np.full_like(shades, np.nan), where=alpha > 0)

    def _values(self, shades: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the layers' values in the source's units, without alpha."""
        scales, offsets = np.array([self._look.packing(index) for index in self._slices]).T
        values: NDArray[np.float64] = shades[..., : len(self._slices)] * scales + offsets
        return values

    def _finished(self, colours: NDArray[np.float64], opacity: NDArray[Any]) -> NDArray[np.uint8]:
        picture = np.clip(np.dstack([colours, np.rint(255.0 * opacity)]), 0, 255).astype(np.uint8)
        if self._look.orientation.south_up:
            picture = picture[::-1]
        if self._look.orientation.east_first:
            picture = picture[:, ::-1]
        return picture


def _half_span(limits: Limits) -> float:
    """Return half the way from black to white. The whole way can be more than a float holds."""
    low, high = limits
    return high / 2 - low / 2


def _share(values: NDArray[np.float64], limits: Limits) -> NDArray[np.float64]:
    half_heights = values / 2 - limits[0] / 2
    with np.errstate(over="ignore"):  # far beyond a limit
        return np.clip(np.nan_to_num(half_heights / (_half_span(limits) or 0.5)), 0, 1)


def _add_layers(shares: Iterable[NDArray[np.float64]], colours: Iterable[Colour]) -> NDArray[np.float64]:
    layers = [np.rint(share[..., None] * colour) for share, colour in zip(shares, colours, strict=True)]
    total: NDArray[np.float64] = np.sum(layers, axis=0)
    return total
