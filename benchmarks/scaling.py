"""Ten times the pixels, ten times the slices, and eight times the ranks.

These are whole commands with --memory 1500MB. The pictures get the settings of gigapixel.py. The stacks are
uint16 deflate pages, which are staged first; `decompose` gives them block 8x8 and rank 20, and `compress`
40 dB. The shorter stack needs no staging for `decompose`.

"Decoding" reads and inflates each strip on two threads. `decompose` also writes a raw copy to scratch and
reads it twice, since a sample could miss a pattern that few slices have.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import imagecodecs
import tifffile

from benchmarks.data import fetch
from benchmarks.gigapixel import BUDGET, COMPRESS, DECOMPOSE
from benchmarks.page import Comparison, comparisons
from benchmarks.timing import command, race

PAIRS = (
    ("decompose", "gigapixel", "decipixel", DECOMPOSE, 11),
    ("compress", "gigapixel", "decipixel", COMPRESS, 11),
    ("decompose", "stack2000", "stack200", ("--block", "8x8", "--rank", 20, *BUDGET), 11),
    ("compress", "stack2000", "stack200", ("--psnr", 40, *BUDGET), 13),
)
NAMES = {
    "gigapixel": "32768² x 3",
    "decipixel": "10362² x 3",
    "stack2000": "1024² x 2000",
    "stack200": "1024² x 200",
}
RANKS = [25, 50, 75, 100, 125, 150, 175, 200]


def _decode(path: Path) -> None:
    """Every strip, with nothing but pread and deflate on two threads: the floor for any reader."""
    with tifffile.TiffFile(path) as tiff, path.open("rb") as file, ThreadPoolExecutor(2) as pool:
        strip = tiff.pages[0].rowsperstrip * tiff.pages[0].imagewidth * tiff.pages[0].dtype.itemsize

        def decode(offsets: list[int], sizes: list[int]) -> None:
            for offset, size in zip(offsets, sizes, strict=True):
                imagecodecs.deflate_decode(os.pread(file.fileno(), size, offset), out=strip)

        for page in [pool.submit(decode, page.dataoffsets, page.databytecounts) for page in tiff.pages]:
            page.result()


def run(folder: Path) -> str:
    rows = []
    for verb, large, small, flags, target in PAIRS:
        runs = {name: partial(command, verb, fetch(name), folder / name, *flags) for name in (small, large)}
        runs[small]()  # compiles, if this is the first use
        against_floor = (verb, large) == ("decompose", "stack2000")
        found = race(runs | {"floor": partial(_decode, fetch(large))} if against_floor else runs)
        peaks = f"peak {found.peak(large) / 1e6:.0f} MB against {found.peak(small) / 1e6:.0f}"
        times = found.time(large), found.time(small), found.ratio(large, small)
        rows.append(Comparison(f"`{verb}`, {NAMES[large]}", NAMES[small], *times, target, True, peaks))
        if against_floor:
            times = found.time(large), found.time("floor"), found.ratio(large, "floor")
            rows.append(Comparison(f"`{verb}`, {NAMES[large]}", "decoding", *times, 4, True))
    return comparisons("scaling", [*rows, _shared_ranks(folder)])


def _shared_ranks(folder: Path) -> Comparison:
    source, config, outputs = fetch("relief"), folder / "sweep.yaml", iter(range(100))
    config.write_text(f"inputs: '{source}'\nmetrics: model_error\ngrid: {{block: 4x4, rank: {RANKS}}}")
    alone = partial(command, "decompose", source, folder / "alone", "--block", "4x4", "--overwrite", "--rank")
    found = race(
        {
            "sweep": lambda: command("sweep", config, "--set", f"output=out{next(outputs)}"),
            "alone": partial(alone, RANKS[-1]),
        }
    )
    gap = max(
        abs(row["relative_error"] / alone(row["rank"])["model_error"] - 1)
        for row in found.results["sweep"][0]["runs"]
    )
    times = found.time("sweep"), found.time("alone"), found.ratio("sweep", "alone")
    note = f"report included; errors within {100 * gap:.2f}% of the single commands'"
    return Comparison("`sweep` of 8 ranks on relief", "`decompose` at the largest", *times, 2, True, note)
