"""Whole commands on the 32768 x 32768 x 3 TIFF, with --memory 1500MB.

The file is a zstd BigTIFF with 512² tiles. Our times include starting Python and any workers. "Decoding"
reads and decompresses each tile on two threads. Plain Dask reads the file twice on two threads, in float32,
and ends with a randomized SVD of one power step; its time leaves out starting Python. The overview is the
means of 32 x 32 pixels.

On two cores the command runs on threads, and --workers makes it start processes. Two are less than twice as
fast as one, since the start of a command does not shrink. With --terms 2 no sample can show that it has found
both terms, so C comes from the Gram matrix of all blocks, which takes a second read and half of the time.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

import stpdask
from benchmarks import peers
from benchmarks.data import fetch
from benchmarks.page import Comparison, check, comparisons
from benchmarks.timing import command, race

BUDGET = ("--memory", "1500MB", "--overwrite")
DECOMPOSE = ("--block", "8x8", "--rank", 200, *BUDGET)
VARIANTS = {"--terms 2": 7, "--transform pca": 5, "--block 4x6": 6}
"""With the most decodes of the file that each should take."""
COMPRESS = ("--psnr", 38, *BUDGET)


def each_tile(path: Path, then: Callable[[Any], Any], threads: int = 2) -> list[Any]:
    """Decode every tile with nothing but pread and zstd: the floor for any reader."""
    with tifffile.TiffFile(path) as tiff, path.open("rb") as file, ThreadPoolExecutor(threads) as pool:

        def decode(offset: int, size: int) -> Any:
            data = imagecodecs.zstd_decode(os.pread(file.fileno(), size, offset))
            return then(np.frombuffer(data, np.uint8).reshape(512, 512, 3))

        return list(pool.map(decode, tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts))


def run(folder: Path) -> str:
    source, factors, out = fetch("gigapixel"), folder / "factors", folder / "out.tif"
    decompose = partial(command, "decompose", source, factors, *DECOMPOSE)
    decompose()  # compiles, if this is the first use, and fills the page cache

    def clear() -> None:
        out.unlink()
        os.sync()

    found = race(
        {
            "floor": partial(each_tile, source, len),
            "floor on one": partial(each_tile, source, len, 1),
            **{flags: partial(decompose, *flags.split()) for flags in VARIANTS},
            "plain Dask": partial(peers.plain_dask, source, 8, 200),
            "two processes": partial(decompose, "--workers", 2),
            "one process": partial(decompose, "--workers", 1),
            "decompose": decompose,
            "to TIFF": partial(command, "reconstruct", factors, out, *BUDGET),
            "tidy": clear,
            "overview": lambda: stpdask.open(factors).reconstruct(downsample=32).compute().shape,
        }
    )

    def row(
        work: str, mine: str, against: str, other: str, target: float | None, note: str = ""
    ) -> Comparison:
        times = found.time(mine), found.time(other), found.ratio(mine, other)
        return Comparison(work, against, *times, target, True, note)

    def peak(name: str) -> str:
        return f"peak {found.peak(name) / 1e6:.0f} MB"

    check("the peak of decompose in MB", found.peak("decompose") / 1e6, 800, at_most=True)
    scaling = f"decoding alone gains {found.ratio('floor on one', 'floor'):.2f} from a second core"
    against_dask = found.time("decompose"), found.time("plain Dask"), found.ratio("plain Dask", "decompose")
    error = found.results["decompose"][0]["model_error"]
    errors = f"error {error:.4f} against {found.results['plain Dask'][0]:.4f}"
    floor = "decoding"
    return comparisons(
        "gigapixel",
        [
            row("`decompose`, 8x8, rank 200", "decompose", floor, "floor", 3.5, peak("decompose")),
            Comparison("the same", "plain Dask", *against_dask, 10, note=errors),
            row("`--workers 2`", "two processes", floor, "floor", None, peak("two processes")),
            row("`--workers 2`", "two processes", "`--workers 1`", "one process", None, scaling),
            *(
                row(f"`{flags}`", flags, floor, "floor", most, peak(flags))
                for flags, most in VARIANTS.items()
            ),
            row("`reconstruct` to TIFF", "to TIFF", floor, "floor", None, peak("to TIFF")),
            row("1/32 overview, from Python", "overview", floor, "floor", None),
        ],
    )
