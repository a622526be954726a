"""From a lazy flat-field correction to a residual in Zarr, on a Client of your own with 1 GB a worker.

    python pipelines/flat_field.py "$(python -m benchmarks.data gigapixel)" runs/flat-field

The corrected image is never stored: each pass computes what it reads. For the gigapixel that saves 13 GB
of scratch. Its residual, in float32, takes 12 GB.
"""

import argparse
import math
import resource
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import stpdask

FIELD = 512
"""The side in pixels of one camera frame of the mosaic."""
BLOCK, RANK = 8, 200


def flat_field() -> np.ndarray:
    """Return the camera's response to even light. Read your own calibration frame here."""
    y, x = np.ogrid[-1 : 1 : FIELD * 1j, -1 : 1 : FIELD * 1j]
    return (1 - 0.15 * (x**2 + y**2)).astype("float32")


def corrected(raw: da.Array, axes: str, flat: np.ndarray) -> da.Array:
    """Divide each frame of a mosaic by the flat field, lazily. Its rows and columns are the axes Y and X."""

    def divide(block: np.ndarray, block_info: dict) -> np.ndarray:
        places = np.ix_(*(np.arange(*ends) % FIELD for ends in block_info[0]["array-location"]))
        return (block / flat[places[axes.index("Y")], places[axes.index("X")]]).astype("float32", copy=False)

    return raw.map_blocks(divide, meta=np.empty((0,) * raw.ndim, "float32"))


def run(client: Client, source: Path, folder: Path, rank: int | None) -> None:
    raw = stpdask.read(source)
    image = corrected(raw.data, raw.axes, flat_field())
    if rank is None:
        side = min(raw.shape[raw.axes.index(axis)] for axis in "YX")
        rank = min(RANK, math.ceil(side / BLOCK))
    # The graph's name stays the same when the file changes, so the key says what the pixels depend on.
    key = f"{source.resolve()} {source.stat().st_mtime_ns} flat field 1"
    result = stpdask.decompose(
        image,
        folder / "factors.stp.zarr",
        axes=raw.axes,
        block=BLOCK,
        rank=rank,
        stage="never",
        resume_key=key,
        scheduler=client,
        overwrite=True,
        quiet=False,
    )
    print(result)
    result.residual(image).astype("float32").to_zarr(folder / "residual.zarr", overwrite=True)


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # Linux counts in KiB


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("source", type=Path, help="an image, grey or in colour")
    parser.add_argument("folder", type=Path, help="gets factors.stp.zarr and residual.zarr")
    parser.add_argument("--rank", type=int, help=f"default: {RANK}, or all that a smaller image has")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=given.workers, threads_per_worker=1, memory_limit="1GB", **loopback
        ) as cluster,
        Client(cluster) as client,
    ):
        run(client, given.source, given.folder.absolute(), given.rank)
        print(f"The largest worker peaked at {max(client.run(peak_bytes).values()) / 1e6:.0f} MB")


if __name__ == "__main__":
    try:
        main()
    except stpdask.StpdaskError as error:
        raise SystemExit(str(error)) from None
