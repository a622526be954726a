"""Whole commands on the 32768 x 32768 x 3 TIFF, with --memory 1500MB."""

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

import stpdask
from benchmarks.data import fetch
from benchmarks.page import Comparison, check, comparisons
from benchmarks.timing import command, race

BUDGET = ("--memory", "1500MB", "--overwrite")
DECOMPOSE = ("--block", "8x8", "--rank", 200, *BUDGET)
COMPRESS = ("--psnr", 38, *BUDGET)


def each_tile(path: Path, then: Callable[[Any], Any], threads: int = 2) -> list[Any]:
    """Decode every tile with nothing but pread and zstd: the floor for any reader."""
    with tifffile.TiffFile(path) as tiff, path.open("rb") as file, ThreadPoolExecutor(threads) as pool:

        def decode(offset: int, size: int) -> Any:
            data = imagecodecs.zstd_decode(os.pread(file.fileno(), size, offset))
            return then(np.frombuffer(data, np.uint8).reshape(512, 512, 3))

        return list(pool.map(decode, tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts))


def run(folder: Path) -> str:
    source, factors, small, tiles = fetch("gigapixel"), folder / "factors", folder / "small", []
    command("compress", fetch("marble"), small, *COMPRESS)  # compiles the codec, if this is its first use
    command("decompose", source, factors, *DECOMPOSE)
    each_tile(source, len)

    def encode() -> None:
        tiles[:] = each_tile(
            source, partial(imagecodecs.jpeg2k_encode, level=38, reversible=False, numthreads=1)
        )

    def decode() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda tile: imagecodecs.jpeg2k_decode(tile, numthreads=1).size, tiles))

    def region() -> Any:
        return stpdask.open(small).reconstruct()[10_000:10_512, 20_000:20_512].compute()

    def decode_ours() -> None:
        pixels = stpdask.open(small).reconstruct()
        pixels.map_blocks(lambda block: block[:1, :1].copy(), chunks=(1, 1, 3)).compute(num_workers=2)

    def write(store: Path, name: str) -> dict[str, Any]:
        return command("reconstruct", store, folder / "out" / name, *BUDGET)

    def clear() -> None:
        shutil.rmtree(folder / "out", ignore_errors=True)
        os.sync()

    stpdask.open(small).reconstruct()[:8, :8].compute()
    found = race(
        {
            "floor": partial(each_tile, source, len),
            "floor on one": partial(each_tile, source, len, 1),
            "decompose": partial(command, "decompose", source, factors, *DECOMPOSE, "--workers", 2),
            "decompose on one": partial(command, "decompose", source, factors, *DECOMPOSE, "--workers", 1),
            "JPEG 2000": encode,
            "compress on one": partial(command, "compress", source, small, *COMPRESS, "--workers", 1),
            "compress": partial(command, "compress", source, small, *COMPRESS, "--workers", 2),
            "JPEG 2000 decode": decode,
            "decode": decode_ours,
            "region": region,
            "to Zarr": partial(write, small, "a.zarr"),
            "to TIFF": partial(write, factors, "a.tif"),
            "tidy": clear,
        }
    )

    def row(
        work: str,
        mine: str,
        against: str,
        other: str,
        target: float | None,
        note: str = "",
        at_most: bool = False,
    ) -> Comparison:
        ratio = found.ratio(mine, other) if at_most else found.ratio(other, mine)
        return Comparison(work, against, found.time(mine), found.time(other), ratio, target, at_most, note)

    def peak(name: str) -> str:
        return f"peak {found.peak(name) / 1e6:.0f} MB"

    made, files = found.results["compress"][-1], sum(path.is_file() for path in small.rglob("*"))
    size = f"{made['stored_bytes'] / 1e6:.0f} MB in {files} files at {made['psnr']:.2f} dB"
    size += f"; JPEG 2000 {sum(map(len, tiles)) / 1e6:.0f} MB at 38 dB in each tile"
    check("decompose's peak in MB", found.peak("decompose") / 1e6, 800, at_most=True)
    scaling = f"decoding alone gains {found.ratio('floor on one', 'floor'):.2f} from a second core"
    floor, peer = "decoding the file once", "JPEG 2000 on the same tiles"
    return comparisons(
        "gigapixel",
        [
            row(
                "`decompose`, 8x8, rank 200",
                "decompose",
                floor,
                "floor",
                3.5,
                peak("decompose"),
                at_most=True,
            ),
            row("its `reconstruct` to TIFF", "to TIFF", floor, "floor", None, peak("to TIFF"), at_most=True),
            row("`compress --psnr 38`", "compress", peer, "JPEG 2000", 2, f"{peak('compress')}; {size}"),
            row("its `reconstruct` to Zarr", "to Zarr", peer, "JPEG 2000 decode", 2, peak("to Zarr")),
            row("decoding it from Python, nothing written", "decode", peer, "JPEG 2000 decode", None),
            row("a 512 x 512 region, from Python", "region", "that whole `reconstruct`", "to Zarr", 100),
            row("`decompose`, two workers", "decompose", "one worker", "decompose on one", 1.7, scaling),
            row("`compress`, two workers", "compress", "one worker", "compress on one", 1.7),
        ],
    )
