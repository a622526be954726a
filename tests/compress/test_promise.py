"""The target holds on the pixels that reconstruct gives, whatever the input."""

from dataclasses import replace

import numpy as np
import pytest

import stpdask
from stpdask.passes.compress import sample, steering
from tests.compress.pictures import disk_bytes, errors, landscape, photograph, valid_in

RANDOM = np.random.default_rng(1)
SCENE = landscape(70, 90)


def dots():
    array = np.zeros((1100, 1100), "uint8")
    array[RANDOM.integers(1100, size=40), RANDOM.integers(1100, size=40)] = 255
    return array


AWKWARD = {
    "noise": RANDOM.integers(0, 256, (70, 90, 3), dtype="uint8"),
    "saturated": np.clip(600 * SCENE - 150, 0, 255).astype("uint8"),
    "constant": np.full((70, 90, 3), 77, "uint8"),
    "wide constant": np.full((70, 90), 0.1),
    "zeros": np.zeros((70, 90, 5), "float32"),
    "dots": dots(),
    "one pixel": np.array([[200]], "uint8"),
    "one spectrum": RANDOM.random((1, 1, 300)).astype("float32"),
    "one row": photograph(1, 3000),
    "one column": photograph(3000, 1, 1),
    "one slice": photograph(70, 90, 1)[..., 0],
    "two slices": photograph(33, 31, 2),
    "many slices": photograph(20, 24, 300),
    "bool": SCENE > 0.5,
    "int8": (255 * SCENE - 128).astype("int8"),
    "int16": (60000 * SCENE - 30000).astype("int16"),
    "30000 ± 5": RANDOM.integers(29995, 30006, (70, 90, 3)).astype("uint16"),
    "int32": (4e9 * SCENE - 2e9).astype("int32"),
    "int64": (1.8e19 * SCENE - 9e18).astype("int64"),
    "int64 with an offset": 2**62 + (1000 * SCENE).astype("int64"),
    "uint64": np.iinfo("uint64").max - (1e18 * SCENE).astype("uint64"),
    "float16": (130000 * SCENE - 65000).astype("float16"),
    "1e-20": (1e-20 * SCENE).astype("float32"),
    "1e20": (1e20 * SCENE).astype("float32"),
    "float32 at its limit": (np.finfo("float32").max * (2 * SCENE - 1)).astype("float32"),
    "1e-200": 1e-200 * SCENE,
    "1e200": 1e200 * SCENE,
    "float64 at its limit": 8e307 * (2 * SCENE - 1),
    "denormal": 1e-315 * SCENE,
    "a large offset": 1e9 + 1e-2 * SCENE,
    "complex64": (SCENE + 1j * SCENE[::-1]).astype("complex64"),
    "complex128": SCENE[..., 0] * np.exp(6j * SCENE[..., 1]),
}


def round_trip(array, tmp_path, **settings):
    result = stpdask.compress(array, tmp_path / "a.stp.zarr", overwrite=True, **settings)
    copy = stpdask.open(tmp_path / "a.stp.zarr").reconstruct().compute()
    assert (copy.shape, copy.dtype) == (array.shape, array.dtype)
    return result, copy


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_inputs_keep_the_promise(name, tmp_path):
    array = AWKWARD[name]
    result, copy = round_trip(array, tmp_path)
    psnr, relative = errors(array, copy)
    assert psnr >= 40
    assert result.relative_error == pytest.approx(relative, rel=1e-4)
    assert result.psnr is None if psnr == np.inf else result.psnr == pytest.approx(psnr, abs=1e-3)
    assert errors(array, round_trip(array, tmp_path, max_error=0.003)[1])[1] <= 0.003


@pytest.mark.parametrize("psnr", [28, 38, 50])
@pytest.mark.parametrize("shape", [(300, 400, 3), (1100, 1300, 1), (90, 100, 40)])
def test_pictures_overshoot_by_little(shape, psnr, tmp_path):
    array = photograph(*shape)
    assert psnr <= errors(array, round_trip(array, tmp_path, psnr=psnr)[1])[0] <= psnr + 0.3


def test_an_error_target_and_a_data_range_are_met_closely(tmp_path):
    array = (4000 * landscape(200, 300, 6)).astype("uint16")
    assert 0.0097 <= errors(array, round_trip(array, tmp_path, max_error=0.01)[1])[1] <= 0.01
    result, copy = round_trip(array, tmp_path, psnr=70, data_range=65535)
    assert 70 <= errors(array, copy, data_range=65535)[0] <= 70.3
    assert result.data_range == 65535


def test_the_range_comes_from_every_pixel(tmp_path):
    array = (1000 * landscape(1100, 1100, 1)).astype("uint16")
    array[1099, 1099] = 3000
    result, copy = round_trip(array, tmp_path, psnr=50)
    assert result.data_range == 3000
    assert 50 <= errors(array, copy)[0] <= 50.3


def test_detail_that_the_sample_cannot_see_is_kept(tmp_path):
    array = np.zeros((1100, 1100, 3), "uint8")
    array[1030:, 1030:] = photograph(70, 70)  # the sample takes whole cells only
    assert 60 <= errors(array, round_trip(array, tmp_path, psnr=60)[1])[0] <= 60.3


@pytest.mark.parametrize("name", ["noise", "30000 ± 5", "int64", "1e20", "1e-200", "complex64", "bool"])
@pytest.mark.parametrize("target", [{"psnr": 1000}, {"max_error": 1e-30}])
def test_a_target_that_only_lossless_storage_meets(name, target, tmp_path):
    result, copy = round_trip(AWKWARD[name], tmp_path, **target)
    assert copy.tobytes() == AWKWARD[name].tobytes()
    assert result.relative_error == 0


def test_the_promise_holds_when_the_search_for_a_step_gives_up(tmp_path, monkeypatch):
    monkeypatch.setattr(steering, "MAX_TRIES", 0)
    choose = sample.choose
    monkeypatch.setattr(sample, "choose", lambda *given: replace(choose(*given), notch=8000))
    assert np.array_equal(round_trip(AWKWARD["saturated"], tmp_path)[1], AWKWARD["saturated"])


def test_a_drawing_is_stored_exactly_where_that_is_smaller(tmp_path):
    array = np.tile(RANDOM.integers(0, 2, (7, 9), dtype="uint8") * 255, (40, 40))
    result, copy = round_trip(array, tmp_path)
    assert np.array_equal(copy, array)
    assert result.stored_bytes < 4000


@pytest.mark.parametrize(("shape", "ratio"), [((300, 400, 3), 3), ((300, 400, 3), 80), ((1100, 1300, 1), 30)])
def test_a_ratio_counts_every_byte_on_disk(shape, ratio, tmp_path):
    array = photograph(*shape) ^ RANDOM.integers(0, 8, shape, dtype="uint8")
    round_trip(array, tmp_path, ratio=ratio)
    assert array.nbytes / disk_bytes(tmp_path / "a.stp.zarr") == pytest.approx(ratio, rel=0.02)


@pytest.mark.parametrize(
    ("name", "ratio", "why"),
    [
        ("saturated", 500, "smallest store"),
        ("saturated", 0.5, "without loss"),
        ("constant", 2, "without loss"),
    ],
)
def test_a_ratio_out_of_reach_is_refused_and_leaves_nothing(name, ratio, why, tmp_path):
    with pytest.raises(stpdask.InputError, match=why):
        stpdask.compress(AWKWARD[name], tmp_path / "a.stp.zarr", ratio=ratio)
    assert not list(tmp_path.iterdir())


def holed(array, values):
    array = array.copy()
    for index, value in enumerate(values):
        array[10 + 15 * index : 20 + 15 * index, 5:60] = value
        array[RANDOM.random(array.shape) < 0.01] = value
    return array


@pytest.mark.parametrize(
    ("array", "nodata"),
    [
        (holed(SCENE.astype("float32"), [np.nan, np.inf, -np.inf]), None),
        (holed(SCENE.astype("float32"), [np.finfo("float32").min, np.nan]), float(np.finfo("float32").min)),
        (holed(AWKWARD["saturated"], [0]), 0),
        (holed(AWKWARD["saturated"], [128]), 128),
        (holed(AWKWARD["int16"], [-32768]), -32768),
        (holed(AWKWARD["complex64"], [np.nan]), None),
        (holed(AWKWARD["float64 at its limit"], [np.nan]), None),
        (np.pad(photograph(200, 200), ((0, 1000), (0, 900), (0, 0))), 0),
        (np.full((40, 50), np.nan), None),
        (np.zeros((40, 50), "uint16"), 0),
    ],
)
def test_holes_come_back_and_only_valid_pixels_count(array, nodata, tmp_path):
    result, copy = round_trip(array, tmp_path, psnr=36, nodata=nodata)
    valid = valid_in(array, nodata)
    assert np.array_equal(valid_in(copy, nodata), valid)
    assert np.array_equal(copy[~valid], array[~valid], equal_nan=True)
    psnr = errors(array, copy, nodata)[0]
    assert psnr == np.inf or 36 <= psnr <= 36.3
    assert (result.psnr or np.inf) == pytest.approx(psnr, abs=1e-3)


def test_holes_count_towards_a_ratio(tmp_path):
    array = holed(landscape(200, 300).astype("float32"), [np.nan])
    round_trip(array, tmp_path, ratio=40)
    assert array.nbytes / disk_bytes(tmp_path / "a.stp.zarr") == pytest.approx(40, rel=0.02)


def test_five_axes_come_back_in_their_order(tmp_path):
    array = np.moveaxis(photograph(40, 50, 24).reshape(40, 50, 2, 3, 4), (0, 1), (3, 2))
    assert 40 <= errors(array, round_trip(array, tmp_path, axes="TZXYC")[1])[0] <= 40.3
