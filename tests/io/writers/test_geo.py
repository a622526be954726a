"""GeoTIFF, as GDAL sees it."""

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import stpdask
from tests.io.writers.models import KnownModel, noise

pytestmark = pytest.mark.usefixtures("small_tiles")


def keys(raster_type):
    return [1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, raster_type, 3072, 0, 1, 32618]


PLACEMENTS = [
    {"ModelPixelScaleTag": [30.0, 20.0, 0.0], "ModelTiepointTag": [2.0, 3.0, 0.0, 5e5, 4e6, 0.0]},
    {"ModelTransformationTag": [30.0, 4, 0, 5e5, 3, -20, 0, 4e6, 0, 0, 0, 0, 0, 0, 0, 1]},
]


@pytest.mark.parametrize("axes", ["SYX", "YXS", "ZYX"])
@pytest.mark.parametrize("dtype", ["int16", "float32", "complex64"])
def test_bands_and_nodata(write, axes, dtype):
    bands = noise((5, 70, 45), dtype)
    bands[:, 5:40, 7] = -9999
    array = np.moveaxis(bands, 0, 2) if axes == "YXS" else bands
    model = KnownModel(array, axes, nodata=-9999, geo={**PLACEMENTS[0], "GeoKeyDirectoryTag": keys(1)})
    with rasterio.open(write(model, "out.tif")) as file:
        assert (file.nodata, file.crs.to_epsg(), file.res) == (-9999, 32618, (30, 20))
        np.testing.assert_array_equal(file.read(), bands, strict=True)


@pytest.mark.parametrize("damage", [{"GeoKeyDirectoryTag": keys(70000)}, {"GeoAsciiParamsTag": [1, 2]}])
def test_keys_that_tiff_cannot_hold_are_named(write, damage):
    model = KnownModel(noise((70, 45)), "YX", geo={**PLACEMENTS[0], "GeoKeyDirectoryTag": keys(1), **damage})
    with pytest.raises(stpdask.InputError, match=f"{next(iter(damage))} is damaged"):
        write(model, "out.tif")


@pytest.mark.parametrize("raster_type", [1, 2])
@pytest.mark.parametrize("placement", PLACEMENTS)
def test_the_transform_follows_region_and_downsampling(write, placement, raster_type):
    model = KnownModel(noise((70, 45)), "YX", geo={**placement, "GeoKeyDirectoryTag": keys(raster_type)})
    part = write(model, "part.tif", region="10:,7:", downsample=4)
    with rasterio.open(write(model, "whole.tif")) as whole, rasterio.open(part) as view:
        assert view.transform.almost_equals(whole.transform @ Affine(4, 0, 7, 0, 4, 10), 1e-6)


def test_control_points_follow_too(write):
    points = [0.0, 0, 0, 10, 20, 0, 45, 0, 0, 11, 20, 0, 45, 70, 0, 11, 19, 0]
    model = KnownModel(noise((70, 45)), "YX", geo={"ModelTiepointTag": points, "GeoKeyDirectoryTag": keys(1)})
    with rasterio.open(write(model, "out.tif", region="10:,5:", downsample=2)) as file:
        last = file.gcps[0][-1]
    assert (last.col, last.row, last.x, last.y) == (20, 30, 11, 19)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
@pytest.mark.parametrize("run", [slice(0, 3), slice(1, 3), slice(2, 3)])
def test_what_the_bands_mean_follows_the_slices(tmp_path, interleave, run):
    facts = {
        "scales": (0.01, 2.0, 1e-4),
        "offsets": (-273.15, 0.0, 5.0),
        "units": ("°C", "m", "W/m²"),
        "descriptions": ("a <b> & c", None, "é"),
    }
    place = {"crs": "EPSG:32618", "transform": Affine(30, 0, 5e5, 0, -30, 4e6), "interleave": interleave}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 32, 32, 3, dtype="int16", **place) as file:
        file.write(noise((3, 32, 32), "int16"))
        file.update_tags(3, STATISTICS_MEAN="7")
        for name, values in facts.items():
            setattr(file, name, values)
    stpdask.compress(tmp_path / "in.tif", tmp_path / "store", psnr=40)
    stpdask.reconstruct(tmp_path / "store", tmp_path / "out.tif", slices=f"{run.start}:{run.stop}")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert {name: getattr(file, name) for name in facts} == {name: v[run] for name, v in facts.items()}
        assert not file.tags(file.count)
