"""The default keeps what was measured, and a target that does not says so."""

import json
import logging
import warnings

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import stpdask
from stpdask.kernels.samples.fill_values import ends_of, fill_values
from tests.api.compress.pictures import errors, landscape, photograph, round_trip
from tests.system import ROOT

pytestmark = pytest.mark.filterwarnings("error::stpdask.StpdaskWarning")


def field(*shape, seed=0, width=5):
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(noise, [1] * (len(shape) - 2) + [width] * 2)
    return smooth / smooth.std()


def photons(mean):
    return np.random.default_rng(2).poisson(mean).astype("uint16")


def robust_psnr(array, copy):
    low, high = np.percentile(array, [0.1, 99.9])
    return errors(array, copy, data_range=high - low)[0]


def nuclei():
    array = photons(80 + 900 * (field(200, 260) > 1))
    array[17, 33] = array[150, 9] = 65535
    return array


def two_channels():
    return photons(
        [200 + 40000 * field(200, 200).clip(0) / 4, 50 + 150 * field(200, 200, seed=1, width=2).clip(0)]
    )


def test_hot_pixels_do_not_set_the_range(tmp_path, caplog):
    array = nuclei()
    with caplog.at_level(logging.INFO, "stpdask"):
        result, copy = round_trip(array, tmp_path)
    assert "40 dB of its own robust range" in caplog.text
    assert 40 <= robust_psnr(array, copy) < 42
    for where in (array < 300, (array > 300) & (array < 5000), array > 5000):
        assert copy[where].mean() == pytest.approx(array[where].mean(), rel=0.01)
    assert result.stored_bytes < round_trip(array, tmp_path, lossless=True)[0].stored_bytes / 2


def test_a_large_bead_does_not_set_it_either(tmp_path):
    array = photons(100 + 300 * field(200, 200).clip(0))
    array[50:62, 50:62] = 50000
    rest = array < 50000
    assert errors(array[rest], round_trip(array, tmp_path)[1][rest])[0] > 29


@pytest.mark.parametrize("axes", ["CYX", "YXS", "ZCYX"])
def test_a_dim_channel_is_itself_and_not_a_ghost(axes, tmp_path):
    channels = two_channels()
    array = {"CYX": channels, "YXS": np.moveaxis(channels, 0, 2), "ZCYX": np.stack([channels] * 3)}[axes]
    copy = round_trip(array, tmp_path, axes=axes)[1]
    bright, dim = {"CYX": copy, "YXS": np.moveaxis(copy, 2, 0), "ZCYX": copy[1]}[axes].astype(float)
    assert min(robust_psnr(channels[0], bright), robust_psnr(channels[1], dim)) >= 39.9
    assert np.corrcoef(dim.ravel(), channels[1].ravel())[0, 1] > 0.99
    # With another bright channel, the dim one comes back the very same.
    other = array.copy()
    np.moveaxis(other, axes.index("S" if "S" in axes else "C"), 0)[0] //= 3
    again = round_trip(other, tmp_path, axes=axes)[1]
    assert np.array_equal(
        *(np.take(each, 1, axes.index("S" if "S" in axes else "C")) for each in (copy, again))
    )


def test_spots_beside_a_bead_keep_their_photons(tmp_path):
    light, places = (
        np.zeros((12, 128, 128)),
        np.random.default_rng(0).integers([0, 4, 4], [12, 124, 124], (60, 3)),
    )
    light[*places.T] = 1200
    light[3, 64, 64] = 2e5
    array = photons(100 + ndimage.gaussian_filter(light, (0, 1.3, 1.3)))
    copy = round_trip(array, tmp_path, axes="TYX")[1]
    before, after = (ndimage.uniform_filter(each - 100.0, (1, 5, 5))[*places.T] for each in (array, copy))
    assert np.median(after / before) == pytest.approx(1, abs=0.02)


def test_faint_stars_on_an_uneven_sky_keep_their_light(tmp_path):
    light, places = np.zeros((300, 300)), np.random.default_rng(0).integers(4, 296, (40, 2))
    light[*places.T] = 400
    sky = 1000 + 300 * field(300, 300, width=40) + np.random.default_rng(1).normal(size=light.shape)
    array = (sky + ndimage.gaussian_filter(light, 1.2)).astype("float32")
    lost = 25 * ndimage.uniform_filter(array - round_trip(array, tmp_path)[1], 5)[*places.T]
    assert abs(np.median(lost)) < 0.1 * 400


def test_each_unlabelled_slice_keeps_its_own_range(tmp_path, small_tiles):
    array = (landscape(100, 130, 40) * np.geomspace(1e6, 1e-6, 40)).astype("float32")
    copy = round_trip(array, tmp_path)[1]
    assert min(robust_psnr(array[..., n], copy[..., n]) for n in range(40)) >= 40


def test_a_dim_8_bit_picture_is_no_photograph(tmp_path):
    array = (photograph(150, 200, 1)[..., 0] // 6).astype("uint8")
    array[5, 5] = 255
    assert robust_psnr(array, round_trip(array, tmp_path)[1]) >= 40
    array = photograph(150, 200)
    assert 40 <= errors(array, round_trip(array, tmp_path)[1])[0] <= 40.3


LABELS = {
    "mask": lambda: (field(200, 200) > 0.7).astype("uint8"),
    "mask of 255": lambda: (field(200, 200) > 0.7).astype("uint8") * np.uint8(255),
    "objects": lambda: ndimage.label(field(300, 300, width=3) > 0.7)[0].astype("uint16"),
    "large ids": lambda: (
        ndimage.label(field(4, 150, 150, width=3) > 0.7)[0].astype("uint32") * np.uint32(70001)
    ),
    "floats": lambda: ndimage.label(field(300, 300, width=3) > 0.7)[0].astype("float32"),
    "lines": lambda: (np.arange(300) * (np.arange(300) % 12 == 0) + np.zeros((200, 1))).astype("uint16"),
    "speckled classes": lambda: np.random.default_rng(0).choice(np.uint8([11, 21, 42, 95]), (100, 100)),
    "points": lambda: np.where(np.random.default_rng(0).random((300, 300)) < 0.002, np.arange(300), 0),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_and_masks_are_exact(name, tmp_path):
    array = LABELS[name]()
    assert np.array_equal(round_trip(array, tmp_path, axes="ZYX"[-array.ndim :])[1], array)


def test_a_channel_of_labels_is_exact_beside_a_lossy_one(tmp_path):
    array = np.stack([photons(500 + 90 * field(300, 300)), LABELS["objects"]()])
    copy = round_trip(array, tmp_path, axes="CYX")[1]
    assert np.array_equal(copy[1], array[1])
    assert 40 <= robust_psnr(array[0], copy[0]) < 43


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


@pytest.mark.parametrize("target", [{}, {"psnr": 40}, {"max_abs_error": 0.3}])
@pytest.mark.parametrize(
    ("fill", "dtype"), [(1e20, "f4"), (9.96921e36, "f8"), (-999, "f4"), (-9999, "i2"), (-3.4e38, "f4")]
)
def test_an_undeclared_fill_value_is_a_hole(fill, dtype, target, tmp_path, caplog):
    array, land = sea(fill, dtype)
    with caplog.at_level(logging.INFO, "stpdask"):
        result, copy = round_trip(array, tmp_path, **target)
    assert "marks missing pixels" in caplog.text or (dtype == "i2" and result.psnr == np.inf)
    assert np.array_equal(copy[land], array[land])
    assert errors(array[~land], copy[~land])[0] >= 40
    assert stpdask.evaluate(array, result).psnr == pytest.approx(result.psnr, abs=1e-3)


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
        LABELS["mask"]().astype("uint16") * np.uint16(65535),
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


def test_a_target_holds_for_each_index(tmp_path, small_tiles):
    array = humidity()
    copy = round_trip(array, tmp_path, axes="TZYX", psnr=50, per="Z")[1]
    assert all(50 <= errors(array[:, z], copy[:, z])[0] < 52.5 for z in range(6))
    copy = round_trip(array, tmp_path, axes="TZYX", max_error=0.02, per="TZ")[1]
    assert max(errors(array[at], copy[at])[1] for at in np.ndindex(3, 6)) <= 0.02


def test_the_default_loses_no_level_of_one_channel(tmp_path):
    array = humidity()
    copy = round_trip(array, tmp_path, axes="TZYX")[1]
    assert ((copy - array).std(axis=(2, 3)) < 0.4 * array.std(axis=(2, 3))).all()


@pytest.mark.parametrize(
    ("make", "axes", "says"),
    [
        (nuclei, "YX", "the image lost most of its own variation.*max_abs_error"),
        (two_channels, "CYX", "channel 1 lost most.*per='C'"),
        (humidity, "TZYX", "slices lost most.*per='TZ'"),
        (LABELS["objects"], "YX", "labels.*lossless"),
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


def test_real_micrographs(tmp_path):
    folder = ROOT.parent / "shared" / "samples-science"
    if not folder.is_dir():
        pytest.skip("the public sample files are not beside the checkout")
    array = tifffile.imread(folder / "fluorescence_hot_pixel.tif")
    result, copy = round_trip(folder / "fluorescence_hot_pixel.tif", tmp_path)
    assert all(40 <= robust_psnr(a, b) < 42 for a, b in zip(array, copy, strict=True))
    assert result.stored_bytes < 0.6 * round_trip(array, tmp_path, axes="CYX", lossless=True)[0].stored_bytes
    labels = folder / "nuclei_labels.tif"
    assert np.array_equal(round_trip(labels, tmp_path)[1], tifffile.imread(labels))
