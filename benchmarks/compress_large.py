"""`compress` as a whole command on the gigapixel and on stack2000, with --memory 1500MB.

HTJ2K reads and codes the file's tiles, and keeps them in memory. It drops the tiles that it decodes, while
`reconstruct` compresses and writes 3.2 GB. The second table is of single runs. With no target, the gigapixel
counts as a photograph, and the stack is stored exactly.
"""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs

import stpdask
from benchmarks.coder import HTJ2K
from benchmarks.data import fetch
from benchmarks.gigapixel import BUDGET, each_tile
from benchmarks.page import Comparison, check, comparisons, table
from benchmarks.timing import Race, command, race


def _row(
    found: Race, work: str, mine: str, against: str, other: str, target: float | None, note: str = ""
) -> Comparison:
    return Comparison(
        work, against, found.time(mine), found.time(other), found.ratio(mine, other), target, True, note
    )


def _against_htj2k(folder: Path) -> list[Comparison]:
    source, store, tiles = fetch("gigapixel"), folder / "s", list[Any]()

    def decode() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda tile: imagecodecs.htj2k_decode(tile).size, tiles))

    def tidy() -> None:
        shutil.rmtree(folder / "out.zarr")
        os.sync()

    each_tile(source, len)
    found = race(
        {
            "HTJ2K": lambda: tiles.__setitem__(slice(None), each_tile(source, HTJ2K)),
            "low": partial(command, "compress", source, store, "--psnr", 38, "--effort", "low", *BUDGET),
            "compress": partial(command, "compress", source, store, "--psnr", 38, *BUDGET),
            "HTJ2K decode": decode,
            "region": lambda: stpdask.open(store).reconstruct()[10_000:10_512, 20_000:20_512].compute(),
            "small": lambda: stpdask.open(store).reconstruct(downsample=32).compute().shape,
            "reconstruct": partial(command, "reconstruct", store, folder / "out.zarr", *BUDGET),
            "tidy": tidy,
        }
    )
    made = found.results["compress"][-1]
    note = f"peak {found.peak('compress') / 1e6:.0f} MB; "
    note += f"{made['stored_bytes'] / 1e6:.0f} MB at {made['psnr']:.1f} dB"
    note += f" against {sum(map(len, tiles)) / 1e6:.0f} MB"
    low = found.results["low"][-1]
    quick = f"{low['stored_bytes'] / 1e6:.0f} MB at {low['psnr']:.1f} dB"
    whole, peak = "that `reconstruct`", f"peak {found.peak('reconstruct') / 1e6:.0f} MB"
    return [
        _row(found, "`compress --psnr 38`", "compress", "HTJ2K", "HTJ2K", 2, note),
        _row(found, "with `--effort low`", "low", "HTJ2K", "HTJ2K", 2, quick),
        _row(
            found,
            "`reconstruct` to Zarr",
            "reconstruct",
            "HTJ2K decoding, no output",
            "HTJ2K decode",
            None,
            peak,
        ),
        _row(found, "512² region, from Python", "region", whole, "reconstruct", 0.01),
        _row(found, "1/32 overview, from Python", "small", whole, "reconstruct", None),
    ]


def _targets(folder: Path) -> str:
    """Once each."""
    lines = []
    for name, quality, bound in (("gigapixel", 40, 4), ("stack2000", 44, 40)):
        for flags in ((), ("--psnr", quality), ("--max-abs-error", bound)):
            found = race({"run": partial(command, "compress", fetch(name), folder / "s", *flags, *BUDGET)}, 1)
            made = found.results["run"][0]
            target = f"`{flags[0]} {flags[1]}`" if flags else "none"
            check(f"{name}, {target}: peak MB", found.peak("run") / 1e6, 1500, True)
            sizes = [f"{size / 1e6:.0f} MB" for size in (found.peak("run"), made["stored_bytes"])]
            psnr = "exact" if made["psnr"] is None else f"{made['psnr']:.1f}"
            lines.append(
                [name, target, f"{found.time('run'):.1f} s", *sizes, psnr, f"{made['max_abs_error']:g}"]
            )
    return table(["Input", "Target", "Time", "Peak memory", "Store", "PSNR", "Largest error"], lines)


def run(folder: Path) -> str:
    for name, targets in (("marble", ("--psnr", "--max-abs-error")), ("pines", ("--max-abs-error",))):
        for flag in targets:  # compiles the coder, if this is its first use
            command("compress", fetch(name), folder / "s", flag, 40 if flag == "--psnr" else 4, *BUDGET)
    return f"{comparisons('compress-large', _against_htj2k(folder))}\n\n{_targets(folder)}"
