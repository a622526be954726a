"""Sizes at an equal bound on every sample, and without loss.

SZ3 and SPERR code floats, so on whole numbers they get a bound that is 0.499 wider, which rounding takes
back. Without loss, pictures are cropped to 2048 x 3072, and the peers code a stack frame by frame.
"""

import warnings
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np

from benchmarks.inputs import geometric_mean, ours, pictures, stacks
from benchmarks.page import check, table
from benchmarks.peer_codecs import Array, sperr, sz3

BOUNDS = {"pines": (8, 82), "turbulence": (0.03, 0.3)}
LOSSLESS = {
    "JPEG-LS": imagecodecs.jpegls_encode,
    "JPEG 2000": partial(imagecodecs.jpeg2k_encode, reversible=True, numthreads=2),
}


def _bounded() -> str:
    lines, ratios = [], []
    for name, array in stacks():
        for bound in BOUNDS.get(name, (2, 8)):
            with warnings.catch_warnings(action="ignore"):
                size, copy = ours(array, max_abs_error=bound)
            assert np.abs(copy.astype("f8") - array).max() <= bound
            # Rounding afterwards lets the peers be off by almost a half more.
            theirs = [peer(array, bound + 0.499 * (array.dtype.kind != "f"))[0] for peer in (sz3, sperr)]
            ratios.append([other / size for other in theirs])
            lines.append(
                [
                    name,
                    f"{bound:g}",
                    f"{size:,}",
                    f"{array.nbytes / size:.1f}",
                    *(f"{r:.2f}" for r in ratios[-1]),
                ]
            )
    means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
    for peer, mean in zip(("SZ3", "SPERR"), means, strict=True):
        check(f"{peer}'s bytes over ours at an equal bound", mean, 1.6 if peer == "SZ3" else 1.35)
    lines.append(["**Geometric mean**", "", "", "", *(f"**{mean:.2f}**" for mean in means)])
    return table(["Input", "Bound", "Our bytes", "Ratio", "SZ3", "SPERR"], lines)


def _frames(array: Array) -> list[Array]:
    whole = array.ndim == 2 or array.shape[2] == 3
    return [array] if whole else [np.ascontiguousarray(frame) for frame in np.moveaxis(array, 2, 0)]


def _lossless() -> str:
    lines, ratios = [], []
    whole = (
        (name, np.ascontiguousarray(array[:2048, :3072])) for name, array in pictures() if "768" not in name
    )
    for name, array in (*whole, *(pair for pair in stacks() if pair[1].dtype.kind != "f")):
        size, copy = ours(array, lossless=True)
        assert np.array_equal(copy, array)
        found = [sum(len(encode(frame)) for frame in _frames(array)) / size for encode in LOSSLESS.values()]
        ratios.append([*found, min(found)])
        lines.append(
            [name, f"{size:,}", f"{array.nbytes / size:.2f}", *(f"{ratio:.2f}" for ratio in ratios[-1])]
        )
    means = [geometric_mean(column) for column in zip(*ratios, strict=True)]
    check("the better lossless peer's bytes over ours", means[-1], 1)
    lines.append(["**Geometric mean**", "", "", *(f"**{mean:.2f}**" for mean in means)])
    return table(["Input", "Our bytes", "Ratio", *LOSSLESS, "The better"], lines)


def run(folder: Path) -> str:
    return f"{_bounded()}\n\n{_lossless()}"
