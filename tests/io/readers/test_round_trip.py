"""Every public sample through decompose, compress, reconstruct and evaluate."""

import numpy as np
import pytest
import tifffile

import stpdask
from stpdask.kernels.quality.metrics import alpha_slices
from tests.io.readers.helpers import noise, opened, pixels
from tests.io.readers.viewers import NAMES
from tests.meaning import field_of

pytestmark = pytest.mark.slow


def holes(array, nodata):
    return ~np.isfinite(array) | (array == nodata if nodata is not None else False)


@pytest.mark.parametrize("command", ["decompose", "compress"])
@pytest.mark.parametrize("name", NAMES)
def test_every_sample_comes_back(samples, tmp_path, name, command):
    source, store, out = opened(samples / name), tmp_path / "store.zarr", tmp_path / "out.tif"
    target = 0.5 if name.startswith("bilevel") else 0.08
    options = {"block": 4} if command == "decompose" else {}
    getattr(stpdask, command)(samples / name, store, max_error=target, **options)
    stpdask.reconstruct(store, out)
    copy, nodata = opened(out), source.metadata.holes.nodata
    assert copy.layout == source.layout
    for field in ("alpha", "bits", "nodata", "icc", "geo"):
        assert field_of(copy.metadata, field) == field_of(source.metadata, field), field
    assert source.metadata.colour.model in (None, copy.metadata.colour.model)
    before, after = (each.layout.to_tensor(pixels(each)) for each in (source, copy))
    missing = holes(before, nodata)
    assert np.array_equal(holes(after, nodata), missing)
    missing = missing | alpha_slices(source.layout, source.metadata)
    before, after = (array[~missing].astype("float64") for array in (before, after))
    error = np.linalg.norm(after - before) / (np.linalg.norm(before) or 1)
    assert error <= target
    assert (stpdask.evaluate(samples / name, store).relative_error or 0) == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "zarr", "ome.zarr"])
def test_outputs_are_read_back_with_their_metadata(tmp_path, suffix):
    path, out = tmp_path / "a.tif", tmp_path / f"out.{suffix}"
    tags = {"resolution": (2, 2), "resolutionunit": "centimeter", "extratags": [(42113, "s", 0, "4095")]}
    tifffile.imwrite(path, noise((24, 32, 3), "uint16", 4000), bitspersample=12, **tags)
    result = stpdask.decompose(path, block=1, rank=2)
    stpdask.reconstruct(result, out)
    copy = opened(out)
    assert copy.metadata == opened(path).metadata
    np.testing.assert_array_equal(copy.layout.to_tensor(pixels(copy)), result.reconstruct())
