"""`restore` of 107 megapixels as a whole command, with --memory 1500MB."""

from pathlib import Path

import numpy as np
import tifffile

import stpdask
from benchmarks.data import fetch
from benchmarks.page import check, table
from benchmarks.timing import command

BUDGET = 1500
"""In MB."""


def run(folder: Path) -> str:
    source, mask, out = fetch("decipixel"), folder / "mask.tif", folder / "out.zarr"
    clean, rows = stpdask.read(source).data, []
    for name in ("Half the pixels", "One scratch, 4 x 1000 pixels"):
        holes = np.zeros(clean.shape[:2], bool)
        if name.startswith("Half"):
            holes = np.random.default_rng(0).integers(2, size=holes.shape, dtype=bool)
        else:
            holes[5000:5004, 3000:4000] = True
        tifffile.imwrite(mask, holes, tile=(512, 512), compression="zlib")
        made = command("restore", source, out, "--mask", mask, "--memory", f"{BUDGET}MB", "--overwrite")
        squares = ((stpdask.read(out).data.astype("f4") - clean) ** 2).sum(dtype=float).compute()
        check(f"{name}, peak MB", made["peak"] / 1e6, BUDGET, at_most=True)
        errors = (f"{error:.2f}" for error in (made["held_out_rmse"], np.sqrt(squares / made["filled"])))
        rows.append([name, f"{made['seconds']:.0f} s", f"{made['peak'] / 1e6:.0f} MB", *errors])
    return table(["Missing", "Time", "Peak memory", "`held_out_rmse`", "True RMSE"], rows)
