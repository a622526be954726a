"""Sizes at equal measured PSNR: `compress` against JPEG, JPEG 2000, JPEG XL and SZ3."""

import math
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from numpy.typing import NDArray

import stpdask
from benchmarks.data import load

PHOTOGRAPHS = ("flower", "marble", "relief", "kleiber", "elephants")
STACKS = ("pines", "mri", "bunny")
CROPS = {"relief": np.s_[:4000, :6000], "bunny": np.s_[120:600, 320:960, :64]}
"""These keep the peers' searches to a few minutes."""

Array = NDArray[Any]
Codec = Callable[[Array, float], tuple[int, Array]]
"""From a setting, which is higher for better quality, to the size and the decoded copy."""


def _jpeg(subsampling: str) -> Codec:
    def codec(array: Array, setting: float) -> tuple[int, Array]:
        data = imagecodecs.jpeg8_encode(array, level=round(setting), subsampling=subsampling, optimize=True)
        return len(data), imagecodecs.jpeg8_decode(data)

    return codec


def _jpeg2000(array: Array, setting: float) -> tuple[int, Array]:
    data = imagecodecs.jpeg2k_encode(array, level=round(setting), reversible=False, numthreads=2)
    return len(data), imagecodecs.jpeg2k_decode(data, numthreads=2)


def _jpegxl(array: Array, setting: float) -> tuple[int, Array]:
    data = imagecodecs.jpegxl_encode(array, distance=25 * 2 ** (-setting / 4), effort=5, numthreads=2)
    return len(data), imagecodecs.jpegxl_decode(data, numthreads=2)


def _sz3(array: Array, setting: float) -> tuple[int, Array]:
    from pysz import sz, szConfig, szErrorBoundMode

    config = szConfig()
    config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, _peak(array) * 2 ** (-setting / 8)
    data, _ = sz.compress(np.ascontiguousarray(array, np.float32), config)
    copy, _ = sz.decompress(data, np.float32, array.shape)
    return data.nbytes, np.rint(copy).clip(0, np.iinfo(array.dtype).max)


# name: (codec, lowest setting, highest setting, first try, settings for a decibel)
PEERS: dict[str, list[tuple[Codec, int, int, int, float]]] = {
    "JPEG": [(_jpeg("420"), 1, 100, 50, 5), (_jpeg("444"), 1, 100, 50, 5)],
    "JPEG 2000": [(_jpeg2000, 20, 60, 35, 1)],
    "JPEG XL": [(_jpegxl, 0, 32, 12, 1.2)],
    "SZ3": [(_sz3, 4, 100, 40, 1.8)],
}


def _peak(array: Array) -> float:
    return 255.0 if array.itemsize == 1 else float(np.ptp(array))


def _psnr(array: Array, copy: Array) -> float:
    error = sum(
        float(np.square(np.subtract(a, b, dtype="f8")).sum()) for a, b in zip(array, copy, strict=True)
    )
    return 10 * math.log10(_peak(array) ** 2 * array.size / error)


class _Curve:
    """One codec's size against PSNR on one input, measured where it is asked for."""

    def __init__(self, array: Array, codec: Codec, low: int, high: int, first: int, pace: float) -> None:
        self._array, self._codec, self._low, self._high, self._pace = array, codec, low, high, pace
        self._points: dict[int, tuple[float, int]] = {}
        self._measure(first)

    def _measure(self, setting: int) -> None:
        size, copy = self._codec(self._array, setting)
        self._points[setting] = (_psnr(self._array, copy), size)

    def size_at(self, psnr: float) -> float | None:
        """Between two near settings. None if the best falls short; the worst, if even that is enough."""
        while True:
            above = min((s for s, point in self._points.items() if point[0] >= psnr), default=self._high + 1)
            below = max((s for s in self._points if s < above), default=self._low - 1)
            ends = [self._points[s] for s in (below, above) if s in self._points]
            if len(ends) == 2 and (above - below == 1 or ends[1][0] - ends[0][0] < 1):
                return float(
                    np.exp(np.interp(psnr, [ends[0][0], ends[1][0]], np.log([ends[0][1], ends[1][1]])))
                )
            if above - below == 1:
                return float(ends[0][1]) if above in self._points else None
            if len(ends) == 2:
                guess = np.interp(psnr, [ends[0][0], ends[1][0]], [below, above])
            else:
                guess = (below if below in self._points else above) + (psnr - ends[0][0]) * self._pace
            self._measure(int(np.clip(round(guess), below + 1, above - 1)))


def _ours(array: Array, psnr: float) -> tuple[int, float]:
    with tempfile.TemporaryDirectory() as folder:
        result = stpdask.compress(array, Path(folder, "a.stp.zarr"), psnr=psnr)
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
        return size, _psnr(array, result.reconstruct().compute())


def sizes(names: Iterable[str] = (*PHOTOGRAPHS, *STACKS)) -> list[dict[str, Any]]:
    """A row for each input, target and codec. Peers are read off at the PSNR that `compress` measured.

    JPEG has optimised Huffman tables, and the better of 4:2:0 and 4:4:4. `times_ours` is a peer's bytes
    over ours, so above 1 it is the larger.
    """
    rows = []
    for name in names:
        array = np.ascontiguousarray(load(name)[CROPS.get(name, ...)])
        peers = ("SZ3",) if name in STACKS else ("JPEG", "JPEG 2000", "JPEG XL")
        curves = {peer: [_Curve(array, *variant) for variant in PEERS[peer]] for peer in peers}
        for target in (40, 48) if name == "pines" else (32, 38):
            ours, psnr = _ours(array, target)
            found = {peer: min(filter(None, (c.size_at(psnr) for c in curves[peer]))) for peer in peers}
            rows += [
                {
                    "input": name,
                    "kind": "stack" if name in STACKS else "photograph",
                    "shape": list(array.shape),
                    "target": target,
                    "psnr": psnr,
                    "codec": codec,
                    "bytes": round(size),
                    "ratio": array.nbytes / size,
                    "times_ours": size / ours,
                }
                for codec, size in {"stpdask": ours, **found}.items()
            ]
    return rows


def geometric_means(rows: list[dict[str, Any]]) -> dict[str, float]:
    """For each peer, its bytes over ours."""
    logs = {peer: [math.log(row["times_ours"]) for row in rows if row["codec"] == peer] for peer in PEERS}
    return {peer: math.exp(sum(found) / len(found)) for peer, found in logs.items() if found}
