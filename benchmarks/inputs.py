"""The pictures and stacks on which sizes are compared."""

import math
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import stpdask
from benchmarks.data import load, turbulence
from benchmarks.peer_codecs import Array


def pictures() -> Iterator[tuple[str, Array]]:
    from skimage import data

    for name in ("flower", "marble", "relief", "kleiber", "elephants"):
        picture = np.ascontiguousarray(load(name)[:4000, :6000])
        yield name, picture
        if name in ("flower", "kleiber", "elephants"):
            top, left = picture.shape[0] // 2 - 256, picture.shape[1] // 2 - 384
            yield f"{name}, 768 x 512", picture[top : top + 512, left : left + 768].copy()
    yield "camera, grey", data.camera()
    yield "slide", data.immunohistochemistry()


def stacks() -> Iterator[tuple[str, Array]]:
    yield "pines", load("pines")
    yield "mri", load("mri")
    yield "bunny", np.ascontiguousarray(load("bunny")[120:600, 320:960, :64])
    if (field := turbulence()) is not None:
        yield "turbulence", field


def ours(array: Array, **target: Any) -> tuple[int, Array]:
    """Every byte on disk, and the copy."""
    with tempfile.TemporaryDirectory() as folder:
        result = stpdask.compress(array, Path(folder, "a.stp.zarr"), **target)
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
        return size, result.reconstruct().compute()


def geometric_mean(ratios: Iterable[float]) -> float:
    logs = [math.log(ratio) for ratio in ratios]
    return math.exp(sum(logs) / len(logs))
