"""The feature holes/2, on a store that was made when it was introduced."""

import numpy as np
import zarr

import stpdask
from stpdask.base.raster import Window
from stpdask.store.opening import open_model
from tests.system import ROOT

STORE = ROOT / "tests" / "fixtures" / "holes-2.stp.zarr"


def source():
    """What the store was made from, with nodata=-1. The run found -9999 for itself."""
    values = np.add.outer(np.arange(24), np.arange(32)).astype("float32")
    values[0, :5], values[1, :5], values[2, :5], values[8:14, 8:20] = -1, np.nan, np.inf, -9999
    mask = np.zeros(values.shape, bool)
    mask[:10, 3:10] = True
    return np.ma.MaskedArray(values, mask)


def test_its_codes_are_those_of_the_format_page():
    root, values = zarr.open_group(STORE, mode="r"), source()
    manifest = root.attrs["stpdask"]
    assert "holes/2" in manifest["features"] and manifest["source"]["metadata"]["other_nodata"] == [-9999]
    kinds = [values.data == -1, np.isnan(values.data), values.data == np.inf, values.data == -9999]
    codes = np.select(kinds, [1, 2, 3, 5]) + 8 * values.mask
    np.testing.assert_array_equal(root[manifest["generation"]]["holes"][:, :, 0], codes)


def test_it_gives_back_every_hole_and_the_mask():
    model, window, values = open_model(STORE), Window.whole((24, 32, 1)), source()
    assert stpdask.verify(STORE).ok
    np.testing.assert_array_equal(model.mask(window)[:, :, 0], values.mask)
    kept = ~values.mask | ~(values.data >= 0)
    np.testing.assert_allclose(model.read(window)[kept, 0], values.data[kept], atol=0.01)
