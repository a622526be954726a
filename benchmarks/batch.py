"""200 PNG pictures of 512 x 512 with --each, against a Python loop over the API.

The pictures are crops of marble, and there is one round. The command's time includes starting Python and its
workers, which the loop is spared.
"""

import shutil
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import stpdask
from benchmarks.data import load
from benchmarks.page import Comparison, comparisons
from benchmarks.timing import command, race

PICTURES, SIDE = 200, 512
SETTINGS: dict[str, dict[str, Any]] = {"compress": {"psnr": 38}, "decompose": {"block": 4, "rank": 30}}


def run(folder: Path) -> str:
    scene, random = load("marble"), np.random.default_rng(0)
    paths, out = [folder / f"{number}.png" for number in range(PICTURES)], folder / "out"
    for path in paths:
        top, left = (random.integers(extent - SIDE) for extent in scene.shape[:2])
        Image.fromarray(scene[top : top + SIDE, left : left + SIDE]).save(path, compress_level=1)

    def loop(name: str, inputs: list[Path] = paths) -> None:
        for path in inputs:
            getattr(stpdask, name)(path, out / f"{path.stem}.stp.zarr", **SETTINGS[name])

    def each(name: str) -> dict[str, Any]:
        flags = [word for key, value in SETTINGS[name].items() for word in (f"--{key}", value)]
        return command(name, folder / "*.png", out, "--each", *flags)

    rows, clear = [], partial(shutil.rmtree, out)
    for name in SETTINGS:
        loop(name, paths[:3])  # the loop is spared its imports and any compiling
        clear()
        found = race(
            {"loop": partial(loop, name), "tidy": clear, "each": partial(each, name), "clear": clear},
            rounds=1,
        )
        work, note = f"`{name} --each`", f"peak {found.peak('each') / 1e6:.0f} MB"
        times = found.time("each"), found.time("loop")
        rows.append(
            Comparison(
                work, "a Python loop", *times, found.ratio("each", "loop"), 1.5, at_most=True, note=note
            )
        )
    return comparisons("batch", rows)
