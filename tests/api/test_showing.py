"""The labels, places and pictures that the viewer, the report and notebooks share."""

import numpy as np
import pytest
import rasterio
import rasterio.warp
import xarray

from stpdask.api.read import as_source
from stpdask.api.showing.labels import axis_labels, spell
from stpdask.api.showing.look import look_of
from stpdask.api.showing.painting import Painter, limits_for
from stpdask.api.showing.places import Places
from stpdask.base.meaning.coordinates import Coordinate
from stpdask.base.settings import ReadSettings


@pytest.fixture(autouse=True)
def _in_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def opened(data, **reading):
    return as_source(data, ReadSettings(**reading))


@pytest.mark.parametrize(
    ("values", "attributes", "expected"),
    [
        ([59, 365], {"units": "days since 2000-01-01"}, ["2000-02-29", "2000-12-31"]),
        ([59], {"units": "days since 2000-01-01", "calendar": "noleap"}, ["2000-03-01 (noleap)"]),
        ([347921.16666666], {"units": "hours since 1970-01-01"}, ["2009-09-09 17:10"]),
        ([0, 10], {"units": "seconds since 2000-01-01"}, ["2000-01-01 00:00:00", "2000-01-01 00:00:10"]),
        ([1_500_000_000], {"units": "nanoseconds since 2000-01-01"}, ["2000-01-01 00:00:01.500000"]),
        ([250], {"units": "nanoseconds since 2000-01-01"}, ["250 nanoseconds since 2000-01-01"]),
        ([1, -9], {"units": "days since 2000-01-01", "_FillValue": -9}, ["2000-01-02", "no date"]),
        ([4], {"units": "days since 2000-01-01", "scale_factor": 0.5}, ["2000-01-03"]),
        ([3], {"units": "months since 2000-01-01"}, ["3 months since 2000-01-01"]),
        ([1e30], {"units": "days since 2000-01-01"}, ["1e+30 days since 2000-01-01"]),
        ([2], {"units": "days since 2000-01-01", "calendar": "martian"}, ["2 days since 2000-01-01"]),
        ([0.1 + 0.2], {"units": "1"}, ["0.3"]),
    ],
)
def test_a_coordinate_is_a_date_where_its_calendar_says_which(values, attributes, expected):
    coordinate = Coordinate.of("T", values, attributes)
    assert spell(coordinate, coordinate.unpacked()) == expected


def test_the_dates_of_xarray_come_back():
    days = np.datetime64("2020-02-28", "ns") + np.arange(3) * np.timedelta64(1, "D")
    source = opened(xarray.DataArray(np.zeros((3, 4, 5)), {"time": days}, ("time", "y", "x")))
    assert axis_labels(source, "T") == ["2020-02-28", "2020-02-29", "2020-03-01"]


def test_a_projected_map_gives_the_latitude_and_longitude_that_gdal_does():
    transform = rasterio.Affine(60, 5, 500_000, 4, -60, 5_900_000)
    with rasterio.open("a.tif", "w", "GTiff", 30, 20, 1, "EPSG:32629", transform, "uint8") as file:
        file.write(np.zeros((1, 20, 30), "uint8"))
        x, y = file.xy(7, 11)
    (longitude,), (latitude,) = rasterio.warp.transform("EPSG:32629", "EPSG:4326", [x], [y])
    assert dict(Places(opened("a.tif")).describe(7, 11, 0)) == {
        "latitude": f"{round(latitude, 5)}° N",
        "longitude": f"{round(-longitude, 5)}° W",
        "map x, y": f"{x:.10g}, {y:.10g}",
    }


def test_a_curvilinear_grid_gives_each_pixel_its_own_place():
    rows, columns = np.indices((4, 5))
    coordinates = {
        "nav_lat": (("y", "x"), rows + columns / 10 - 9, {"units": "degrees_north"}),
        "nav_lon": (("y", "x"), columns - rows / 10, {"units": "degrees_east"}),
    }
    source = opened(xarray.DataArray(np.zeros((4, 5)), coordinates, ("y", "x")))
    assert Places(source).describe(2, 3, 0) == [("latitude", "6.7° S"), ("longitude", "2.8° E")]
    assert look_of(source).orientation == (True, False, 0)


def test_a_rotated_grid_is_not_taken_for_the_globe():
    pole = {"grid_north_pole_latitude": 37.5, "grid_north_pole_longitude": 177.5}
    coordinates = {
        "rlat": ("rlat", [-1.0, 0, 1], {"standard_name": "grid_latitude", "units": "degrees"}),
        "rlon": ("rlon", [-1.0, 0, 1], {"standard_name": "grid_longitude", "units": "degrees"}),
        "pole": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **pole}),
    }
    field = xarray.DataArray(np.zeros((3, 3)), coordinates, ("rlat", "rlon"), "t", {"grid_mapping": "pole"})
    field.to_netcdf("a.nc")
    found = dict(Places(opened("a.nc")).describe(1, 1, 0))
    assert (found["latitude"], found["longitude"], found["rlat"]) == ("52.5° N", "2.5° W", "0 degrees")


def test_a_body_gives_the_place_that_nibabel_does():
    import nibabel

    affine = np.array([[-2, 0, 0, 90], [0, 2, -0.5, -30], [0, 0.5, 2, 7], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(np.zeros((6, 5, 4), "int16"), affine), "a.nii")
    ((name, text),) = Places(opened("a.nii")).describe(3, 5, 2)
    assert name == "x, y, z (RAS)"
    assert list(map(float, text.split(","))) == list(nibabel.affines.apply_affine(affine, (5, 3, 2)))


def test_few_channels_are_one_picture_and_a_spectrum_is_many():
    look = look_of(opened(np.zeros((2, 3, 4, 5, 6)), axes="TCZYX"))
    assert look.slices_at(17) == range(13, 25, 4) and len(set(look.layer_colours)) == 3
    assert look_of(opened(np.zeros((9, 5, 6)), axes="CYX")).slices_at(4) == range(4, 5)


def test_the_limits_of_a_file_are_kept_unless_they_hide_the_picture():
    values = np.linspace(100, 200, 101)
    assert limits_for(values, (0, 4095)) == (0, 4095)
    assert limits_for(values, (0, 65535)) == limits_for(values, (0, 120)) == (100, 200)


def test_alpha_is_opacity_and_no_colour():
    pixels = np.array([[[200, 100, 0, 255], [200, 100, 0, 51]]], "uint8")
    with rasterio.open("a.tif", "w", "GTiff", 2, 1, 4, dtype="uint8", photometric="RGB", alpha="YES") as file:
        file.write(pixels.transpose(2, 0, 1))
    shades = pixels.astype(float)
    np.testing.assert_array_equal(Painter(look_of(opened("a.tif")), 0, [shades]).paint(shades), pixels)
