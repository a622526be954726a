"""Library calls of `compress`, in memory, against HTJ2K and SPERR.

The picture is a corner of the gigapixel, coded on two threads; its times are medians of five rounds. HTJ2K
(imagecodecs) codes 1024² tiles into memory, and decodes them into one array. Our time includes finding the
step, decoding and measuring every tile, and writing the store, none of which the peers do.

HTJ2K stays several times faster, since our transforms are wider and our entropy coder adapts to every term.
That is also what makes the store smaller.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

import stpdask
from benchmarks.data import fetch, load
from benchmarks.page import Comparison, comparisons
from benchmarks.peer_codecs import psnr, unwrapped
from benchmarks.timing import cpu_race, race

HTJ2K = partial(imagecodecs.htj2k_encode, level=0.04, reversible=False)


def _picture(folder: Path) -> list[Comparison]:
    picture = stpdask.read(fetch("gigapixel")).data[:8192, :8192].compute()
    boxes = [np.s_[y : y + 1024, x : x + 1024] for y in range(0, 8192, 1024) for x in range(0, 8192, 1024)]
    coded: list[Any] = []
    copies = {}

    def encode() -> None:
        with ThreadPoolExecutor(2) as pool:
            coded[:] = pool.map(lambda box: HTJ2K(np.ascontiguousarray(picture[box])), boxes)

    def decode() -> None:
        out = copies["HTJ2K"] = np.empty_like(picture)
        with ThreadPoolExecutor(2) as pool:
            list(
                pool.map(lambda box, data: np.copyto(out[box], imagecodecs.htj2k_decode(data)), boxes, coded)
            )

    contenders: dict[str, Callable[[], Any]] = {
        "HTJ2K": encode,
        "compress": partial(stpdask.compress, picture, folder / "s", psnr=38, overwrite=True),
        "HTJ2K decode": decode,
        "decode": lambda: copies.update(ours=stpdask.open(folder / "s").reconstruct().compute()),
        "store": lambda: stpdask.open(folder / "s").reconstruct().store(np.empty_like(picture), lock=False),
        "low": partial(stpdask.compress, picture, folder / "low", psnr=38, effort="low", overwrite=True),
        "low decode": lambda: (
            stpdask.open(folder / "low").reconstruct().store(np.empty_like(picture), lock=False)
        ),
    }
    race(contenders, 1)
    found = race(contenders, 5)
    ours, theirs = found.results["compress"][-1].stored_bytes / 1e6, sum(map(len, coded)) / 1e6
    note = f"{ours:.2f} MB at {psnr(picture, copies['ours']):.1f} dB against {theirs:.2f} MB"
    note += f" at {psnr(picture, unwrapped(copies['HTJ2K'], picture)):.1f} dB"
    low = found.results["low"][-1]
    return [
        Comparison(
            work, "HTJ2K", found.time(mine), found.time(peer), found.ratio(mine, peer), target, True, said
        )
        for work, mine, peer, target, said in (
            ("`compress`, 8192² x 3", "compress", "HTJ2K", 4, note),
            ("decoding that", "store", "HTJ2K decode", 2, "with Dask's `store`"),
            (
                "the same with `compute`",
                "decode",
                "HTJ2K decode",
                2,
                "Dask joins chunks serially",
            ),
            (
                "`compress --effort low`",
                "low",
                "HTJ2K",
                4,
                f"{low.stored_bytes / 1e6:.2f} MB at {low.psnr:.1f} dB",
            ),
            ("decoding that", "low decode", "HTJ2K decode", 2, ""),
        )
    ]


def _stack(folder: Path, name: str, quality: float) -> Comparison:
    stack = load(name)
    floats = np.ascontiguousarray(stack, np.float32)
    contenders: dict[str, Callable[[], Any]] = {
        name: partial(stpdask.compress, stack, folder / "s", psnr=quality, overwrite=True),
        "SPERR": partial(imagecodecs.sperr_encode, floats, quality, "psnr", numthreads=1),
    }
    found = cpu_race(contenders)
    times = found.time(name), found.time("SPERR"), found.ratio(name, "SPERR")
    return Comparison(f"`compress`, {name} at {quality} dB", "SPERR", *times, 1, True, "CPU time")


def run(folder: Path) -> str:
    return comparisons("coder", [*_picture(folder), _stack(folder, "pines", 48), _stack(folder, "mri", 38)])
