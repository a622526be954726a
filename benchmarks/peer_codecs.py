"""The peers of `compress`, and their sizes at any PSNR."""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
from numpy.typing import NDArray

from benchmarks.data import FOLDER

Array = NDArray[Any]
Codec = Callable[[Array, float], tuple[int, Array]]
"""From a setting, which is higher for better quality, to the size and the decoded copy."""


def peak(array: Array) -> float:
    return 255.0 if array.itemsize == 1 else float(np.ptp(array))


def psnr(array: Array, copy: Array) -> float:
    error = sum(
        float(np.square(np.subtract(a, b, dtype="f8")).sum()) for a, b in zip(array, copy, strict=True)
    )
    return 10 * math.log10(peak(array) ** 2 * array.size / error)


def _jpeg(subsampling: str) -> Codec:
    def codec(array: Array, setting: float) -> tuple[int, Array]:
        colour = {"subsampling": subsampling} if array.ndim == 3 else {}
        data = imagecodecs.jpeg8_encode(array, level=round(setting), optimize=True, **colour)
        return len(data), imagecodecs.jpeg8_decode(data)

    return codec


def _jpeg2000(array: Array, setting: float) -> tuple[int, Array]:
    data = imagecodecs.jpeg2k_encode(array, level=round(setting), reversible=False, numthreads=2)
    return len(data), imagecodecs.jpeg2k_decode(data, numthreads=2)


def unwrapped(copy: Array, array: Array) -> Array:
    """imagecodecs' HTJ2K decoder wraps values past 0 and 255 instead of clipping them."""
    gaps = copy.astype(np.int16) - array
    return np.where(gaps > 160, 0, np.where(gaps < -160, 255, copy)).astype(np.uint8)


def _htj2k(array: Array, setting: float) -> tuple[int, Array]:
    data = imagecodecs.htj2k_encode(array, level=2 ** (-setting / 6), reversible=False)
    return len(data), unwrapped(imagecodecs.htj2k_decode(data), array)


def _avif(array: Array, setting: float) -> tuple[int, Array]:
    # imagecodecs codes a grey picture only without loss. Equal colours cost next to nothing more.
    colours = array if array.ndim == 3 else np.dstack([array] * 3)
    data = imagecodecs.avif_encode(colours, level=round(setting), speed=6, pixelformat="444", numthreads=2)
    copy = imagecodecs.avif_decode(data, numthreads=2)
    return len(data), copy if array.ndim == 3 else copy[..., 1]


def as_source(copy: Array, array: Array) -> Array:
    """SZ3 and SPERR work on floats. Their copies of whole numbers are rounded, which helps them."""
    return copy if array.dtype.kind == "f" else np.rint(copy).clip(0, np.iinfo(array.dtype).max)


def sz3(array: Array, bound: float) -> tuple[int, Array]:
    data = imagecodecs.sz3_encode(np.ascontiguousarray(array, np.float32), mode="abs", abs=bound)
    return len(data), as_source(imagecodecs.sz3_decode(data, shape=array.shape, dtype=np.float32), array)


def sperr(array: Array, level: float, mode: str = "pwe") -> tuple[int, Array]:
    data = imagecodecs.sperr_encode(np.ascontiguousarray(array, np.float32), level, mode, numthreads=1)
    return len(data), as_source(imagecodecs.sperr_decode(data, numthreads=1).reshape(array.shape), array)


class Variant(NamedTuple):
    codec: Codec
    low: int
    high: int
    first: int
    pace: float
    """Settings for a decibel."""


PEERS = {
    "JPEG": [Variant(_jpeg("420"), 1, 100, 50, 5), Variant(_jpeg("444"), 1, 100, 50, 5)],
    "JPEG 2000": [Variant(_jpeg2000, 20, 60, 35, 1)],
    "HTJ2K": [Variant(_htj2k, 0, 60, 22, 1.6)],
    "AVIF": [Variant(_avif, 0, 99, 45, 5)],
    "SZ3": [Variant(lambda array, setting: sz3(array, peak(array) * 2 ** (-setting / 8)), 4, 140, 40, 1.8)],
    "SPERR": [Variant(lambda array, setting: sperr(array, setting, "psnr"), 10, 100, 40, 1)],
}


class Curve:
    """One codec's size against PSNR on one input, measured where it is asked for.

    The points are kept beside the data, for this release of imagecodecs, since AVIF takes minutes.
    """

    def __init__(self, name: str, array: Array, variant: Variant) -> None:
        self._array, self._variant = array, variant
        self._file = FOLDER / f"curves-{imagecodecs.__version__}" / f"{name}.json"
        known = json.loads(self._file.read_text()) if self._file.exists() else {}
        self._points: dict[int, list[float]] = {int(setting): point for setting, point in known.items()}
        if not self._points:
            self._measure(variant.first)

    def _measure(self, setting: int) -> None:
        size, copy = self._variant.codec(self._array, setting)
        self._points[setting] = [psnr(self._array, copy), size]
        self._file.parent.mkdir(exist_ok=True)
        self._file.write_text(json.dumps(self._points))

    def size_at(self, wanted: float) -> float | None:
        """Between two near settings. None if the best falls short; the worst, if even that is enough."""
        _, low, high, _, pace = self._variant
        while True:
            above = min((s for s, point in self._points.items() if point[0] >= wanted), default=high + 1)
            below = max((s for s in self._points if s < above), default=low - 1)
            ends = [self._points[s] for s in (below, above) if s in self._points]
            if len(ends) == 2 and (above - below == 1 or ends[1][0] - ends[0][0] < 1.5):
                return float(
                    np.exp(np.interp(wanted, [ends[0][0], ends[1][0]], np.log([ends[0][1], ends[1][1]])))
                )
            if above - below == 1:
                return float(ends[0][1]) if above in self._points else None
            if len(ends) == 2:
                guess = np.interp(wanted, [ends[0][0], ends[1][0]], [below, above])
                guess += pace / 2 * (1 if guess - below < above - guess else -1)
            else:
                guess = (below if below in self._points else above) + 1.2 * (wanted - ends[0][0]) * pace
            self._measure(int(np.clip(round(guess), below + 1, above - 1)))
