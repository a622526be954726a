"""Makes the stores that every later release must open: python -m tests.compress.make_fixtures

Once a release is out, its stores in tests/fixtures must never be made again.
"""

import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import stpdask
from stpdask.kernels.coding import choice
from stpdask.kernels.coding.tables import flat_tables
from tests.compress.pictures import landscape, photograph

FOLDER = Path(__file__).parent.parent / "fixtures"


def forcing(block, transform, group, learnt):
    """Stands in for the search, which would never pick some of these for so small an input."""

    def pick(sample, best):
        bases = np.random.default_rng(0).integers(-6, 7, (2, block - 1, block - 1)) if learnt else None
        changes = {"block": block, "transform": transform, "group": group, "learnt": bases}
        return sample.code(replace(best.scheme, tables=flat_tables(block), **changes), best.notch)

    return patch.object(choice, "_best_scheme", pick)


def make(name, array, scheme, **settings):
    store = FOLDER / f"{name}.stp.zarr"
    shutil.rmtree(store, ignore_errors=True)
    with (
        forcing(*scheme),
        patch("stpdask.plan.compress.coded_tile", lambda shape: (32, min(64, shape[1]), shape[2])),
    ):
        pixels = stpdask.compress(array, store, **settings).reconstruct().compute()
    np.savez_compressed(FOLDER / f"{name}.npz", pixels=pixels)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    picture = photograph(40, 70)
    picture[:32, 64:] = np.indices((32, 6, 3)).sum(axis=0) % 2 * 255  # an exact tile
    make("compress-picture", picture, (8, "pca", 3, True), psnr=38)
    stack = np.rint(4000 * landscape(36, 20, 6) + 1).astype("uint16")
    stack[5:9, 3:12] = 0
    make("compress-stack", stack, (16, "dct", 4, False), psnr=50, nodata=0)
