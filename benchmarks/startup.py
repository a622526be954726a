"""Whole commands on a small picture, where loading the program is most of the work.

The picture is a 768 x 512 PNG of flower. Kernels are cached, but for "the first" run, which starts with an
empty cache. The peer starts Python and imports the libraries that any such tool needs. Times are medians of
seven rounds.
"""

import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from PIL import Image

from benchmarks.data import load
from benchmarks.page import Comparison, comparisons
from benchmarks.timing import race

IMPORTS = "import numpy, zarr, numba"
COMMANDS = {
    "decompose --block 8x8 --rank 20": 2,
    "decompose --max-error 0.05": None,
    "compress --psnr 40": 2.5,
}
ROUNDS = 7
"""Runs of a second vary more than long ones."""


def _python(*arguments: object, **variables: str) -> None:
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | variables)


def _first_run(picture: Path, folder: Path) -> Comparison:
    cache = folder / "kernels"
    line = ("-m", "stpdask", "compress", picture, folder / "store", "--overwrite")
    later = partial(_python, *line, NUMBA_CACHE_DIR=str(cache))
    found = race(
        {"first": later, "later": later, "emptying the cache": partial(shutil.rmtree, cache)}, ROUNDS
    )
    times = found.time("first"), found.time("later"), found.ratio("first", "later")
    return Comparison("the first `compress`", "a later one", *times, 7, at_most=True)


def run(folder: Path) -> str:
    Image.fromarray(load("flower")).resize((768, 512)).save(picture := folder / "small.png")
    contenders = {
        line: partial(_python, "-m", "stpdask", *line.split(), picture, folder / "store", "--overwrite")
        for line in COMMANDS
    }
    race(contenders, 1)  # fills the cache of kernels
    found = race({IMPORTS: partial(_python, "-c", IMPORTS), **contenders}, ROUNDS)
    rows = []
    for line, target in COMMANDS.items():
        times = found.time(line), found.time(IMPORTS), found.ratio(line, IMPORTS)
        rows.append(Comparison(f"`{line}`", "imports", *times, target, at_most=True))
    return comparisons("startup", [*rows, _first_run(picture, folder)])
