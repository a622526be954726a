"""`evaluate` of the 32768 x 32768 x 3 TIFF against its factors, with --memory 1500MB.

These are whole commands, over two rounds. The store and the time of decoding are made as in gigapixel.py.
"""

from functools import partial
from pathlib import Path

import stpdask
from benchmarks.data import fetch
from benchmarks.gigapixel import DECOMPOSE, each_tile
from benchmarks.page import Comparison, comparisons
from benchmarks.timing import command, race


def run(folder: Path) -> str:
    source, store, small = fetch("gigapixel"), folder / "factors", fetch("pines")
    command("decompose", source, store, *DECOMPOSE)
    stpdask.evaluate(small, stpdask.decompose(small, block=4, rank=2))  # compiles, on first use
    evaluate = partial(command, "evaluate", source, store, "--memory", "1500MB")
    works = {"`evaluate`": evaluate, "`evaluate --metrics psnr`": partial(evaluate, "--metrics", "psnr")}
    found = race({"floor": partial(each_tile, source, len), **works}, rounds=2)
    rows = [
        Comparison(
            work,
            "decoding",
            found.time(work),
            found.time("floor"),
            found.ratio(work, "floor"),
            15 if work == "`evaluate`" else None,
            at_most=True,
            note=f"peak {found.peak(work) / 1e6:.0f} MB",
        )
        for work in works
    ]
    return comparisons("evaluation", rows)
