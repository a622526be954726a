"""A point on the ground stays on its part of the picture, as GDAL finds it in the source and the output."""

import numpy as np
import pytest
import rasterio
import tifffile
from rasterio.rpc import RPC
from rasterio.transform import RPCTransformer

import stpdask

pytestmark = pytest.mark.filterwarnings(
    "ignore::rasterio.errors.NotGeoreferencedWarning", "ignore::stpdask.StpdaskWarning"
)

ROWS, COLUMNS = 64, 96
PIXELS = np.random.default_rng(0).integers(0, 255, (ROWS, COLUMNS), "uint8")
NORTH_UP = rasterio.Affine(30, 0, 5e5, 0, -20, 4e6)
TURNED = rasterio.Affine(30, 4, 5e5, 3, -20, 4e6)


def polynomial(*leading):
    return [*leading, *[0.0] * (20 - len(leading))]


CAMERA = RPC(
    height_off=100, height_scale=500, lat_off=40, lat_scale=0.1, long_off=-75, long_scale=0.2,
    line_off=30, line_scale=33, samp_off=50, samp_scale=47,
    line_num_coeff=polynomial(0.01, 0.1, -1, 0.02), line_den_coeff=polynomial(1, 0.01),
    samp_num_coeff=polynomial(-0.02, 1, 0.2, 0.03), samp_den_coeff=polynomial(1, 0, 0.02),
)  # fmt: skip


def write_pyramid(path, pixel_is="Area", rows=ROWS, **place):
    with rasterio.open(path, "w", "GTiff", COLUMNS, rows, 1, dtype="uint8", **place) as file:
        file.update_tags(AREA_OR_POINT=pixel_is)
        file.write(PIXELS[:rows], 1)
        file.build_overviews([2, 4])
    return path


def copied(source, level=0, **view):
    stpdask.decompose(source, source.with_name("s"), level=level, block=1, rank=1)
    stpdask.reconstruct(source.with_name("s"), source.with_name("out.tif"), **view)
    return source.with_name("out.tif")


def seen_by_camera(path):
    """The rows and the columns of three points on the ground, from the picture's corner."""
    with rasterio.open(path) as file, RPCTransformer(file.rpcs) as camera:
        return np.array(camera.rowcol([-75.1, -75, -74.9], [40.05, 39.97, 40], [0, 100, 400], op=float))


@pytest.mark.parametrize(
    ("view", "corner", "factor"),
    [
        ({}, (0, 0), 1),
        ({"region": "10:,24:"}, (10, 24), 1),
        ({"region": "8:,20:", "downsample": 4}, (8, 20), 4),
    ],
)
def test_an_rpc_follows_region_and_downsampling(tmp_path, view, corner, factor):
    source = write_pyramid(tmp_path / "in.tif", rpcs=CAMERA)
    expected = (seen_by_camera(source) - np.c_[list(corner)]) / factor
    np.testing.assert_allclose(seen_by_camera(copied(source, **view)), expected, atol=1e-6)


def test_an_rpc_follows_a_level_whose_sides_shrink_unequally(tmp_path):
    source = write_pyramid(tmp_path / "in.tif", rows=61, rpcs=CAMERA)
    expected = seen_by_camera(source) / [[61 / 16], [4]]
    np.testing.assert_allclose(seen_by_camera(copied(source, level=2)), expected, atol=1e-6)


@pytest.mark.parametrize("pixel_is", ["Area", "Point"])
@pytest.mark.parametrize(("transform", "rows", "level"), [(NORTH_UP, ROWS, 1), (TURNED, 61, 2)])
def test_a_level_lies_where_gdal_puts_the_overview(tmp_path, transform, rows, level, pixel_is):
    source = write_pyramid(tmp_path / "in.tif", pixel_is, rows, crs="EPSG:32618", transform=transform)
    with rasterio.open(copied(source, level)) as ours, rasterio.open(source) as whole:
        expected = whole.transform @ rasterio.Affine.scale(COLUMNS / ours.width, rows / ours.height)
        assert ours.width == COLUMNS >> level
        assert ours.transform.almost_equals(expected, 1e-6)


def test_a_tie_point_may_be_at_any_pixel(tmp_path):
    scale, tie = (33550, "d", 3, (30, 20, 0)), (33922, "d", 6, (2, 3, 0, 5e5, 4e6, 0))
    keys = (34735, "H", 16, (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, 32618))
    tifffile.imwrite(source := tmp_path / "in.tif", PIXELS, extratags=[scale, tie, keys])
    with rasterio.open(copied(source)) as ours, rasterio.open(source) as theirs:
        assert ours.transform.almost_equals(theirs.transform, 1e-6)
