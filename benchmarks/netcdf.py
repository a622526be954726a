"""A NetCDF variable of 4 GB, compressed by worker processes with --memory 1500MB."""

from functools import partial
from pathlib import Path

import h5py
import imagecodecs
import netCDF4
import numpy as np
from scipy.ndimage import gaussian_filter

from benchmarks.page import check, table
from benchmarks.timing import command, race

SHAPE, CHUNK = (1000, 720, 1440), (10, 180, 360)
BUDGET = 1500e6


def write(path: Path) -> None:
    """Smooth weather that drifts east, in steps of 1/64 K. HDF5's own deflate would take minutes."""
    times, rows, columns = SHAPE
    with netCDF4.Dataset(path, "w") as file:
        for name, side in zip(("time", "lat", "lon"), SHAPE, strict=True):
            file.createDimension(name, side)
            file.createVariable(name, "f8", name)[:] = np.arange(side)
        file.createVariable("tas", "f4", ("time", "lat", "lon"), "zlib", chunksizes=CHUNK).units = "K"
    field = gaussian_filter(np.random.default_rng(0).normal(size=(rows, columns)), 6, mode="wrap")
    field = (280 + np.round(640 * field / field.std()) / 64).astype("<f4")
    with h5py.File(path, "r+") as file:
        for start in range(0, times, CHUNK[0]):
            slab = np.stack([np.roll(field, start + step, axis=1) for step in range(CHUNK[0])])
            for top, left in np.ndindex(rows // CHUNK[1], columns // CHUNK[2]):
                top, left = top * CHUNK[1], left * CHUNK[2]
                chunk = np.ascontiguousarray(slab[:, top : top + CHUNK[1], left : left + CHUNK[2]])
                shuffled = chunk.view(np.uint8).reshape(-1, 4).T.tobytes()
                file["tas"].id.write_direct_chunk(
                    (start, top, left), imagecodecs.deflate_encode(shuffled, level=1)
                )


def decode(path: Path) -> None:
    with h5py.File(path) as file:
        for part in file["tas"].iter_chunks():
            file["tas"][part]


def run(folder: Path) -> str:
    write(source := folder / "tas.nc")
    options = ("--memory", f"{BUDGET:.0f}", "--workers", 2)
    compress = partial(command, "compress", source, folder / "tas.stp.zarr", *options)
    found = race({"h5py": partial(decode, source), "compress": compress}, rounds=1)
    check("peak memory over the budget", found.peak("compress") / BUDGET, 1, at_most=True)
    cells = [
        f"{np.prod(SHAPE) * 4 / 1e9:.1f} GB of float32, deflated to {source.stat().st_size / 1e6:.0f} MB",
        f"{found.time('compress'):.0f} s",
        f"{found.time('h5py'):.0f} s",
        f"{found.peak('compress') / 1e6:.0f} MB",
    ]
    return table(
        ["NetCDF 4 variable", "`compress`, two workers", "h5py decoding it once, one core", "Peak memory"],
        [cells],
    )
