"""The formats that hold any array: TIFF, Zarr and .npy."""

import numpy as np
import pytest
import tifffile
import zarr

from stpdask.base.raster import Layout, Metadata
from stpdask.io.writers import tiff
from stpdask.io.writers.formats import writer_for
from stpdask.plan.capacity import Capacity
from stpdask.plan.export import plan_export
from tests.io.writers.models import KnownModel, noise

pytestmark = pytest.mark.usefixtures("small_tiles")

READERS = {".tif": tifffile.imread, ".zarr": lambda path: zarr.open_array(path)[...], ".npy": np.load}
DTYPES = [np.dtype(code).name for code in ("?", "i1", "u2", "i4", "u8", "f2", "f4", "f8", "c8", "c16")]
SHAPES = {
    "YX": (70, 45),
    "YXS": (70, 45, 3),
    "SYX": (3, 70, 45),
    "YXZ": (35, 45, 40),
    "ZYX": (37, 35, 45),
    "TYXS": (3, 35, 45, 4),
    "TCZYX": (2, 3, 5, 35, 45),
    "TSYX": (2, 3, 35, 45),
    "CYXS": (1, 1, 1, 1),
}


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("depth", [None, 4])
@pytest.mark.parametrize("axes", SHAPES)
def test_shape_and_axis_order_come_back(write, axes, depth, suffix):
    array = noise(SHAPES[axes], "uint16")
    path = write(KnownModel(array, axes, chunks=(16, 16, depth)), f"out{suffix}")
    np.testing.assert_array_equal(READERS[suffix](path), array, strict=True)
    if suffix == ".tif":
        with tifffile.TiffFile(path) as file:
            assert file.series[0].axes == axes and file.pages[0].is_tiled and not file.is_bigtiff
    if suffix == ".zarr":
        assert zarr.open_array(path).metadata.dimension_names == tuple(axes.lower())


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype_comes_back(write, dtype, suffix):
    for axes in ("YX", "YXS"):
        array = noise(SHAPES[axes], dtype)
        path = write(KnownModel(array, axes), f"{axes} é{suffix.upper()}")
        np.testing.assert_array_equal(READERS[suffix](path), array, strict=True)


@pytest.mark.parametrize("axes", ["XZYT", "YXZT"])
def test_orders_that_tiff_lacks_become_pages(write, axes):
    array = noise([{"X": 45, "Y": 70, "Z": 3, "T": 2}[axis] for axis in axes])
    model = KnownModel(array, axes)
    for suffix in (".zarr", ".npy"):
        np.testing.assert_array_equal(READERS[suffix](write(model, f"out{suffix}")), array)
    with tifffile.TiffFile(write(model, "out.tif")) as file:
        assert file.series[0].axes == "ZTYX"
        np.testing.assert_array_equal(file.asarray(), np.einsum(f"{axes}->ZTYX", array))


@pytest.mark.parametrize("suffix", [*READERS, ".ome.tif", ".ome.zarr"])
def test_a_stack_is_decoded_once(write, suffix):
    model = KnownModel(noise((30, 70, 90)), "ZYX")
    write(model, f"out{suffix}")
    assert model.decoded_samples() == 30 * 70 * 90
    assert {window.shape[2] for window, _, _ in model.calls} == {30}


def test_bigtiff_where_the_file_could_pass_4_gib(write, monkeypatch):
    monkeypatch.setattr(tiff, "CLASSIC_BYTES", 1000)
    array = noise((3, 70, 20))
    for name in ("big.tif", "big.ome.tif"):
        with tifffile.TiffFile(write(KnownModel(array, "ZYX"), name)) as file:
            assert file.is_bigtiff
            np.testing.assert_array_equal(file.asarray(), array)


def test_a_zarr_chunk_is_checksummed(write):
    path = write(KnownModel(noise((70, 45)), "YX"), "out.zarr")
    chunk = path / "c.0.0"
    data = bytearray(chunk.read_bytes())
    data[100] ^= 1
    chunk.write_bytes(data)
    with pytest.raises(ValueError, match="checksum"):
        zarr.open_array(path)[...]


@pytest.mark.parametrize("suffix", [*READERS, ".ome.tif", ".ome.zarr"])
@pytest.mark.parametrize(
    ("shape", "axes", "chunks"),
    [((10**6, 10**6, 3), "YXS", (512, 512, 3)), ((20000, 4096, 4096), "ZYX", (16, 16, 20000))],
)
def test_huge_outputs_plan_inside_the_budget(shape, axes, chunks, suffix):
    raster = KnownModel(noise((2, 2)), "YX")
    raster.layout, raster.chunks = Layout(shape, axes, np.dtype("uint16")), chunks
    plan = plan_export(raster, writer_for(suffix, raster.layout, Metadata()), Capacity(2, 400_000_000))
    assert plan.task_bytes <= 400_000_000
    assert all(side % chunk == 0 for side, chunk in zip(plan.tile, chunks, strict=True))
