"""Labelled arrays, judged by what xarray decodes."""

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import tifffile
import xarray as xr
import zarr

import stpdask
from tests.io.readers.helpers import noise, opened, refusal
from tests.io.writers.models import KnownModel

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata",
    "ignore:variable .* multiple fill",
    "ignore:The data type",
    "ignore:Use `@`",
)


def climate():
    time = np.arange("2021-03-01", "2021-03-04", dtype="M8[D]").astype("M8[ns]")
    lat, lon = np.linspace(60, -57, 40, dtype="f4"), np.arange(48) * 2.5
    values = 280 + 10 * noise((3, 2, 40, 48), "f4")
    values[:, :, 5:9, 7] = np.nan
    data = xr.Dataset(
        {
            "t": (("time", "level", "lat", "lon"), values, {"units": "K", "long_name": "Température"}),
            "u": (("lat", "lon"), noise((40, 48), "f4"), {"units": "m s-1"}),
            "lat_bnds": (("lat", "nv"), np.stack([lat + 1.5, lat - 1.5], 1)),
        },
        {
            "time": time,
            "level": ("level", [850, 500], {"units": "hPa"}),
            "lat": ("lat", lat, {"units": "degrees_north", "bounds": "lat_bnds"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
            "run": ("time", ["a", "b", "ç"]),
            "height": 2.0,
            "area": (("lat", "lon"), np.outer(np.cos(lat / 57), lon + 1)),
        },
        {"title": "A test", "version": 3},
    )
    data.t.encoding = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
    return data


@pytest.fixture(scope="module", params=[2, 3])
def source(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("cf") / "climate.zarr"
    climate().to_zarr(path, zarr_format=request.param)
    return path


def load(path):
    return xr.load_dataset(path, engine="zarr" if path.suffix == ".zarr" else "netcdf4")


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_xarray_decodes_the_output_as_the_source(source, carry, small_tiles, name):
    out = carry(source, name)
    xr.testing.assert_identical(load(out), load(source).drop_vars("u").assign_attrs(load(out).attrs))
    assert load(source).attrs.items() <= load(out).attrs.items()
    carry(source, name, overwrite=True)


def test_ingest_keeps_it_all(source, tmp_path):
    stpdask.ingest(source, tmp_path / "copy.zarr")
    xr.testing.assert_identical(load(tmp_path / "copy.zarr").t, load(source).t)
    assert opened(tmp_path / "copy.zarr").metadata == opened(source).metadata


@pytest.mark.parametrize("command", ["compress", "decompose"])
def test_it_passes_through_a_store(source, tmp_path, command):
    options = {"psnr": 80} if command == "compress" else {"block": 1, "rank": "full"}
    getattr(stpdask, command)(source, tmp_path / "a.stp.zarr", **options)
    stpdask.reconstruct(tmp_path / "a.stp.zarr", tmp_path / "out.nc")
    xr.testing.assert_allclose(load(tmp_path / "out.nc").t, load(source).t, atol=0.05)


def test_a_view_moves_the_coordinates(source, carry):
    out = load(carry(source, "out.nc", region="4:36,8:45", slices="2:6", downsample=4))
    part = load(source).isel(time=slice(1, 3), lat=slice(4, 36), lon=slice(8, 45))
    expected = part.t.coarsen(lat=4, lon=4, boundary="pad").mean()
    xr.testing.assert_allclose(out.t, expected, atol=0.006, rtol=0)
    np.testing.assert_array_equal(out.lat_bnds, np.stack([part.lat_bnds[::4, 0], part.lat_bnds[3::4, 1]], 1))


def test_slices_across_axes_keep_their_labels(source, carry):
    out = load(carry(source, "out.nc", slices="1:4"))
    assert out.level.values.tolist() == [500, 850, 500] and out.run.values.tolist() == ["a", "b", "b"]


def test_a_variable_is_picked_by_name_or_path(source):
    assert "did not read u" in opened(source).notes[0]
    for picked in (opened(source, variable="u"), opened(source / "u"), opened(zarr.open_group(source)["u"])):
        assert picked.metadata.values.units == "m s-1" and "lat" in picked.metadata.axes.coordinates
    assert "no variable named 'v'" in refusal(source, variable="v")


def test_a_grid_of_degrees_is_placed_in_a_tiff(source, carry):
    with rasterio.open(out := carry(source, "out.tif", region="2:,4:", slices="2:4")) as file:
        assert file.xy(0, 0) == pytest.approx((10, 54)) and file.res == pytest.approx((2.5, 3))
        assert (file.count, file.nodata, file.scales[1], file.offsets[1], file.units[1]) == (
            2,
            -32767,
            0.01,
            280,
            "K",
        )
        assert file.tags()["title"] == "A test" and file.tags(1)["long_name"] == "Température"
        assert (file.tags(2)["level"], file.tags(2)["level_units"]) == ("500", "hPa")
    xr.testing.assert_identical(load(carry(out, "back.nc")).t, load(source).t[1:2, :, 2:, 4:])
    assert tifffile.imread(carry(source, "all.tif")).shape == (3, 2, 40, 48)


def test_what_an_output_cannot_hold_is_named(source, tmp_path):
    store = stpdask.decompose(source, block=4, rank=1)
    (note,) = stpdask.reconstruct(store, tmp_path / "out.npy").notes
    assert all(word in note for word in ("units (K)", "scale 0.01", "coordinates (time", "nodata -32767"))
    assert stpdask.reconstruct(store, tmp_path / "out.nc").notes == []


@pytest.mark.parametrize(
    ("version", "dtype", "encoding", "holes"),
    [
        (3, "f4", {"missing_value": -1e30}, [np.float32(-1e30)]),
        (2, "u1", {"_FillValue": 0}, [0]),
        (2, "u1", {}, []),
        (3, "i2", {"_FillValue": -1}, [-1]),
    ],
)
def test_what_xarray_masks_is_a_hole(tmp_path, version, dtype, encoding, holes):
    xr.Dataset({"v": (("y", "x"), np.ones((4, 4), dtype))}).to_zarr(
        tmp_path / "a.zarr", zarr_format=version, encoding={"v": encoding}
    )
    metadata = opened(tmp_path / "a.zarr").metadata
    assert [
        value for value in (metadata.holes.nodata, *metadata.holes.other_nodata) if value is not None
    ] == holes


def test_both_fill_values_stay_holes(tmp_path, carry):
    values = np.array([[1, -1], [-2, 4]], "i2")
    array = zarr.open_group(tmp_path / "a.zarr", mode="w").create_array(
        "v", data=values, dimension_names="yx"
    )
    array.attrs.update(_FillValue=-1, missing_value=-2, valid_range=[0, 9])
    out = carry(tmp_path / "a.zarr", "out.nc")
    assert load(out).v.isnull().values.tolist() == [[False, True], [True, False]]
    with netCDF4.Dataset(out) as file:
        assert file["v"].valid_range.dtype == "i2" and file["v"][:].mask.sum() == 2


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        ("time rlat rlon", "TYX"),
        ("Time south_north west_east", "TYX"),
        ("time j i", "TYX"),
        ("along across band", "YXC"),
        ("height lat lon", "ZYX"),
        ("member u v", "QYX"),
        ("dim_0 dim_1 dim_2", "YXS"),
    ],
)
def test_rows_and_columns_of_a_named_grid(tmp_path, names, axes):
    xr.Dataset({"a": (names.split(), np.zeros((2, 3, 4)))}).to_zarr(tmp_path / "a.zarr")
    assert opened(tmp_path / "a.zarr").layout.axes == axes


@pytest.mark.parametrize("dtype", ["bool", "u1", "i4", "f8"])
@pytest.mark.parametrize(("shape", "axes"), [((70, 45, 3), "YXS"), ((2, 45, 5, 70), "TXZY")])
def test_netcdf_holds_any_layout(write, small_tiles, shape, axes, dtype):
    data = noise(shape, dtype)
    out = load(write(KnownModel(data, axes), "out.nc")).image
    assert out.dims == tuple(axes.lower()) and out.dtype == data.dtype
    np.testing.assert_array_equal(out, data)


def test_any_attribute_goes_into_netcdf(write):
    tags = {
        "NAME": "a",
        "": 1,
        "mixed": [1, "b"],
        "nested": {"c": None},
        "flag": True,
        "huge": 2**70,
        "é/è": "ü",
    }
    model = KnownModel(noise((4, 5)), "YX", attributes=tags, dimension_names={"X": "wave number"})
    out = load(write(model, "out.nc")).image
    assert out.dims == ("y", "wave number")
    assert out.attrs == {
        "NAME_": "a",
        "_": 1,
        "mixed": '[1, "b"]',
        "nested": '{"c": null}',
        "flag": 1,
        "huge": str(2**70),
        "é_è": "ü",
    }


def test_names_from_a_file_stay_inside_the_output(write, tmp_path):
    model = KnownModel(
        noise((4, 5)),
        "YX",
        name="..",
        units="K",
        dimension_names={"Y": "../up", "X": "zarr.json"},
        spacing={"Y": (1, None), "X": (1, None)},
    )
    assert len(load(write(model, "out.zarr")).variables) == 3
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326", "+proj=laea +lat_0=52 +lon_0=11 +ellps=GRS80"])
def test_a_map_crosses_between_geotiff_and_netcdf(tmp_path, carry, crs):
    transform = rasterio.Affine(0.25, 0, 10, 0, -0.5, 50)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 30, 20, 2, crs, transform, "uint16", 0) as file:
        file.write(noise((2, 20, 30), "u2"))
        file.scales, file.units = (1e-4, 1e-4), ("1", "1")
    moved = rasterio.Affine(0.5, 0, 11.5, 0, -1, 48)
    out = load(carry(tmp_path / "a.tif", "out.nc", region="4:,6:", downsample=2))
    assert out.image.rio.crs == rasterio.CRS.from_user_input(crs) and out.image.rio.transform().almost_equals(
        moved
    )
    assert out.image.encoding["scale_factor"] == 1e-4
    out.drop_attrs(deep=False).to_zarr(tmp_path / "b.zarr")
    with rasterio.open(carry(tmp_path / "b.zarr", "back.tif")) as file:
        assert file.crs == rasterio.CRS.from_user_input(crs) and file.transform.almost_equals(moved)
