"""What a target keeps exactly, and what it says when it did harm."""

import json
import logging
import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import stpdask
from stpdask.kernels.samples.fill_values import ends_of, fill_values
from tests.api.compress.pictures import errors, field, landscape, photograph, photons, round_trip

pytestmark = pytest.mark.filterwarnings("error::stpdask.StpdaskWarning")


def nuclei():
    array = photons(80 + 900 * (field(200, 260) > 1))
    array[17, 33] = array[150, 9] = 65535
    return array


def two_channels():
    return photons(
        [200 + 40000 * field(200, 200).clip(0) / 4, 50 + 150 * field(200, 200, seed=1, width=2).clip(0)]
    )


def objects():
    return ndimage.label(field(300, 300, width=3) > 0.7)[0].astype("uint16")


@pytest.mark.parametrize("target", [{}, {"psnr": 35}, {"ratio": 6}, {"max_abs_error": 9}])
def test_alpha_is_exact(target, tmp_path):
    array = np.dstack([photograph(150, 200), (255 * field(150, 200).clip(0, 1)).astype("uint8")])
    tifffile.imwrite(tmp_path / "a.tif", array, extrasamples=[2])
    assert np.array_equal(round_trip(tmp_path / "a.tif", tmp_path, **target)[1][..., 3], array[..., 3])


def test_alpha_does_not_set_the_range(tmp_path):
    array = np.dstack([photograph(100, 100).astype("uint16") * 4, np.full((100, 100), 65535, "uint16")])
    tifffile.imwrite(tmp_path / "a.tif", array, extrasamples=[2])
    result, copy = round_trip(tmp_path / "a.tif", tmp_path, psnr=40)
    assert result.data_range == np.ptp(array[..., :3])
    assert 40 <= errors(array[..., :3], copy[..., :3])[0] <= 40.3


def test_a_gdal_mask_is_a_mask_again(tmp_path):
    import rasterio

    heights, inside = (900 + 70 * field(150, 200)).astype("int16"), field(150, 200, seed=3, width=20) > -0.3
    heights[~inside] = -20000
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(5, 0, 4e5, 0, -5, 5e6)}
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(tmp_path / "a.tif", "w", "GTiff", 200, 150, 1, dtype="int16", **place) as file,
    ):
        file.write(heights, 1)
        file.write_mask(inside)
    stpdask.reconstruct(round_trip(tmp_path / "a.tif", tmp_path, psnr=40)[0], tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.count == 1
        assert np.array_equal(file.read_masks(1) > 0, inside)
        assert 40 <= errors(heights[inside], file.read(1)[inside])[0] <= 40.3


def sea(fill, dtype="float32"):
    array = np.moveaxis(280 + 9 * field(3, 70, 110), 0, 2).astype(dtype)
    land = field(70, 110, seed=4) > 0.6
    array[land] = fill
    return array, land


@pytest.mark.parametrize("target", [{"psnr": 40}, {"max_abs_error": 0.3}])
@pytest.mark.parametrize(
    ("fill", "dtype"), [(1e20, "f4"), (9.96921e36, "f8"), (-999, "f4"), (-9999, "i2"), (-3.4e38, "f4")]
)
def test_an_undeclared_fill_value_is_exact_and_stays_a_value(fill, dtype, target, tmp_path, caplog):
    array, land = sea(fill, dtype)
    with caplog.at_level(logging.INFO, "stpdask"):
        result, copy = round_trip(array, tmp_path, **target)
    assert "kept exactly" in caplog.text and "nodata" not in result.info().metadata
    assert stpdask.verify(result, source=array).ok
    assert np.array_equal(copy[land], array[land])
    assert errors(array[~land], copy[~land])[0] >= 40
    assert stpdask.evaluate(array, result).psnr == pytest.approx(result.psnr, abs=1e-3)


@pytest.mark.parametrize("target", [{}, {"psnr": 40}, {"max_abs_error": 0.001}, {"ratio": 8}])
def test_open_water_is_a_value_in_every_output(target, tmp_path):
    import xarray as xr

    ice = (0.985 + 0.004 * field(128, 160)).astype("float32")
    ice[field(128, 160, seed=2, width=9) > 0.5] = 0
    result, copy = round_trip(ice, tmp_path, **target)
    assert np.array_equal(copy == 0, ice == 0)
    stpdask.reconstruct(result, tmp_path / "ice.nc")
    assert float(xr.load_dataarray(tmp_path / "ice.nc").mean()) == pytest.approx(ice.mean(), abs=1e-3)
    means = ice.reshape(8, 16, 10, 16).mean(axis=(1, 3))
    assert result.reconstruct(downsample=16).compute() == pytest.approx(means, abs=1e-3)


def test_one_sample_of_fill_and_a_second_fill_are_found(tmp_path):
    array, _ = sea(-9999)
    array[3, 4, 1] = 1e20
    result, copy = round_trip(array, tmp_path, psnr=40)
    assert np.array_equal(copy[np.abs(array) > 400], array[np.abs(array) > 400])
    assert result.data_range < 100


def test_a_customary_fill_is_found_beside_a_wide_range():
    heights = np.r_[np.arange(-400, 8000), np.full(300, -999)].astype("int16")
    assert fill_values(ends_of(heights), heights.dtype) == (-999,)


def test_nodata_none_turns_that_off(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        result = round_trip(sea(-9999)[0], tmp_path, psnr=40, nodata="none")[0]
    assert result.data_range > 9999
    assert "nodata" not in result.info().metadata


@pytest.mark.parametrize(
    "values",
    [
        nuclei(),
        (field(200, 200) > 0.7).astype("uint16") * np.uint16(65535),
        (1000 * field(99, 99)).clip(-999).round(),
        np.exp(4 * field(99, 99)),
    ],
    ids=["hot pixels", "a mask", "a floor at -999", "a long tail"],
)
def test_real_values_are_not_taken_for_fill(values):
    assert fill_values(ends_of(values.ravel()), values.dtype) == ()


def test_a_nodata_that_matches_nothing_warns(tmp_path):
    with pytest.warns(stpdask.StpdaskWarning, match="no sample equals"):
        round_trip(landscape(50, 60), tmp_path, psnr=40, nodata=-5)


@pytest.mark.parametrize("target", [{}, {"psnr": 30}, {"ratio": 40}, {"max_abs_error": 0.5}])
def test_rain_is_never_negative(target, tmp_path):
    array = np.moveaxis(4 * (field(20, 60, 90) - 0.8).clip(0) ** 2, 0, 2).astype("float32")
    with warnings.catch_warnings(action="ignore"):
        result, copy = round_trip(array, tmp_path, **target)
    assert 0 <= copy.min() <= copy.max() <= array.max()
    assert result.reconstruct(downsample=4).compute().min() >= 0


def humidity():
    return (np.geomspace(1e-2, 1e-7, 6)[:, None, None] * np.exp(field(3, 6, 70, 90, width=2) / 2)).astype(
        "float32"
    )


def test_a_dim_channel_with_its_own_target_is_no_ghost_of_another(tmp_path):
    array = two_channels()
    dim = round_trip(array, tmp_path, axes="CYX", psnr=40, per="C")[1][1]
    array[0] //= 3
    assert np.array_equal(dim, round_trip(array, tmp_path, axes="CYX", psnr=40, per="C")[1][1])


def test_a_target_holds_for_each_index(tmp_path, small_tiles):
    array = humidity()
    copy = round_trip(array, tmp_path, axes="TZYX", psnr=50, per="Z")[1]
    assert all(50 <= errors(array[:, z], copy[:, z])[0] < 52.5 for z in range(6))
    copy = round_trip(array, tmp_path, axes="TZYX", max_error=0.02, per="TZ")[1]
    assert max(errors(array[at], copy[at])[1] for at in np.ndindex(3, 6)) <= 0.02


@pytest.mark.parametrize(
    ("make", "axes", "says"),
    [
        (nuclei, "YX", "the image lost most of its own variation.*max_abs_error"),
        (two_channels, "CYX", "channel 1 lost most.*per='C'"),
        (humidity, "TZYX", "slices lost most.*per='TZ'"),
        (objects, "YX", "labels.*lossless"),
    ],
)
def test_a_run_that_did_harm_says_so(make, axes, says, tmp_path):
    with pytest.warns(stpdask.StpdaskWarning, match=says):
        result, _ = round_trip(make(), tmp_path, axes=axes, psnr=30)
    assert len(stpdask.open(result.store).warnings) == 1


def test_the_command_warns_though_quiet_and_names_the_channel(tmp_path, cli):
    tifffile.imwrite(
        tmp_path / "a.ome.tif",
        two_channels(),
        metadata={"axes": "CYX", "Channel": {"Name": ["actin", "GFP"]}},
    )
    done = cli("compress", tmp_path / "a.ome.tif", tmp_path / "a", "--psnr", 30, "--quiet", "--json")
    assert done.returncode == 0
    assert "channel 1 (GFP)" in done.stderr
    report = json.loads(done.stdout)
    assert "--per C" in report["warnings"][0]
    measured = stpdask.evaluate(tmp_path / "a.ome.tif", tmp_path / "a")
    for name in ("max_abs_error", "worst_slice", "worst_slice_psnr"):
        assert report[name] == pytest.approx(measured[name], rel=1e-5)
