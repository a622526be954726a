"""The target holds on the pixels that reconstruct gives, whatever the input."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stpdask
from stpdask.base.raster import Metadata
from stpdask.kernels.coding.demand import Demand
from stpdask.kernels.coding.tiles import SourceTile
from stpdask.passes.compress import steering
from tests.api.compress.pictures import disk_bytes, errors, landscape, photograph, round_trip, valid_in

pytestmark = pytest.mark.filterwarnings("ignore::stpdask.StpdaskWarning")

SCENE = landscape(70, 90)


def seeded():
    return np.random.default_rng(1)


def dots():
    array = np.zeros((1100, 1100), "uint8")
    array[*seeded().integers(1100, size=(2, 40))] = 255
    return array


AWKWARD = {
    "noise": seeded().integers(0, 256, (70, 90, 3), dtype="uint8"),
    "saturated": np.clip(600 * SCENE - 150, 0, 255).astype("uint8"),
    "constant": np.full((70, 90, 3), 77, "uint8"),
    "wide constant": np.full((70, 90), 0.1),
    "zeros": np.zeros((70, 90, 5), "float32"),
    "dots": dots(),
    "one pixel": np.array([[200]], "uint8"),
    "one spectrum": seeded().random((1, 1, 300)).astype("float32"),
    "one row": photograph(1, 3000),
    "one column": photograph(3000, 1, 1),
    "one slice": photograph(70, 90, 1)[..., 0],
    "two slices": photograph(33, 31, 2),
    "many slices": photograph(20, 24, 300),
    "bool": SCENE > 0.5,
    "int8": (255 * SCENE - 128).astype("int8"),
    "int16": (60000 * SCENE - 30000).astype("int16"),
    "30000 ± 5": seeded().integers(29995, 30006, (70, 90, 3)).astype("uint16"),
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


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_inputs_keep_the_promise(name, tmp_path):
    array = AWKWARD[name]
    for target in ({}, {"psnr": 40}):
        result, copy = round_trip(array, tmp_path, **target)
        psnr, relative = errors(array, copy)
        assert psnr >= 40
        assert result.relative_error == pytest.approx(relative, rel=1e-4)
        assert result.psnr == pytest.approx(psnr, abs=1e-3)
    assert errors(array, round_trip(array, tmp_path, max_error=0.003)[1])[1] <= 0.003


def furthest(array, copy, valid=...):
    wide = np.clongdouble if array.dtype.kind == "c" else np.longdouble
    return np.abs(array[valid].astype(wide) - copy[valid].astype(wide)).max(initial=0)


@settings(max_examples=120)
@given(
    name=st.sampled_from([name for name in AWKWARD if name != "dots"]),
    share=st.sampled_from([0, 1e-17, 1e-9, 3e-7, 1e-5, 1e-3, 0.004, 0.02, 0.3, 5]),
    shape=st.tuples(st.integers(1, 70), st.integers(1, 90), st.integers(1, 9)),
    noise=st.booleans(),
    holes=st.sampled_from([None, "nan", "nodata", "mask"]),
    psnr=st.sampled_from([None, None, 30, 70]),
)
def test_the_bound_holds(name, share, shape, noise, holes, psnr, tmp_path):
    random = seeded()
    array = np.atleast_3d(AWKWARD[name])[tuple(map(slice, shape))].copy()
    array = random.permuted(array, axis=2) if noise else array
    hidden, nodata = random.random(array.shape) < 0.1 * bool(holes), "none"
    bound = min(float(share * furthest(array, np.full_like(array, array.flat[0]))), 1e308)
    if holes == "nodata" and array.dtype.kind in "uif":
        nodata = np.sort(array, axis=None)[array.size // 2].item()  # amid the values, so copies run into it
        array[hidden] = nodata
    elif holes == "nan" and array.dtype.kind in "fc":
        array[hidden] = np.nan
    source = np.ma.array(array, mask=hidden) if holes == "mask" else array
    result, copy = round_trip(source, tmp_path, max_abs_error=bound, psnr=psnr, nodata=nodata)
    known = valid_in(array, None if nodata == "none" else nodata)
    valid = known & ~(hidden & (holes == "mask"))
    assert furthest(array, copy, valid) <= bound
    assert result.max_abs_error == pytest.approx(float(furthest(array, copy, valid)), rel=1e-6)
    assert np.array_equal(valid_in(copy, None if nodata == "none" else nodata), known)
    assert not psnr or not valid.any() or errors(array[valid], copy[valid])[0] >= psnr
    assert bound or copy.tobytes() == array.tobytes()


@pytest.mark.parametrize("name", ["noise", "saturated", "30000 ± 5", "1e20", "many slices"])
def test_a_bounded_store_is_never_larger_than_an_exact_one(name, tmp_path):
    def size(**target):
        round_trip(AWKWARD[name], tmp_path, **target)
        return sum(path.stat().st_size for path in tmp_path.glob("*/*/stream/c.*"))

    exact, scale = size(lossless=True), 1e12 if name == "1e20" else 1
    assert max(size(max_abs_error=bound * scale) for bound in (0.4, 1, 3)) <= exact


def test_a_bound_and_a_psnr_both_hold(tmp_path):
    array = photograph(200, 300)
    loose, tight = (round_trip(array, tmp_path, psnr=38, max_abs_error=bound) for bound in (9, 2))
    assert 38 <= errors(array, loose[1])[0] <= 38.3
    assert furthest(array, loose[1]) == 9 < furthest(array, round_trip(array, tmp_path, psnr=38)[1])
    assert furthest(array, tight[1]) == 2
    assert tight[0].stored_bytes < 1.1 * round_trip(array, tmp_path, max_abs_error=2)[0].stored_bytes


def test_an_exact_copy_keeps_every_bit(tmp_path):
    array = SCENE.astype("float32")
    array.view("u4")[3, :5, 0] = 0xFFC00000, 0x7FC007A2, 0x80000000, 0x7F800000, 1  # -NaN, R's NA, -0
    result, copy = round_trip(array, tmp_path, lossless=True)
    assert copy.tobytes() == array.tobytes()
    assert (result.psnr, result.max_abs_error) == (np.inf, 0)
    assert np.isfinite(result.reconstruct(downsample=4).compute()).all()


@pytest.mark.parametrize(
    ("target", "why"),
    [
        ({"lossless": True, "psnr": 40}, "by itself"),
        ({"ratio": 5, "max_abs_error": 1}, "not both"),
        ({"per": "S", "ratio": 5}, "goes with"),
        ({"per": "Y"}, "other than Y and X"),
        ({"per": "Z"}, "has no axis Z"),
        ({"max_abs_error": -1}, "greater than or equal to 0"),
    ],
)
def test_targets_that_make_no_sense_are_refused(target, why, tmp_path):
    with pytest.raises(stpdask.InputError, match=why):
        stpdask.compress(SCENE, tmp_path / "a", **target)


@pytest.mark.parametrize("psnr", [28, 38, 50])
@pytest.mark.parametrize("shape", [(300, 400, 3), (1100, 1300, 1), (90, 100, 40)])
def test_pictures_overshoot_by_little(shape, psnr, tmp_path):
    array = photograph(*shape)
    assert psnr <= errors(array, round_trip(array, tmp_path, psnr=psnr)[1])[0] <= psnr + 0.3


def test_a_coarse_step_is_not_traded_for_a_flat_tile():
    y, x = np.ogrid[:512, :512]
    array = np.rint(120 + 8 * np.sin(x / 60) * np.cos(y / 80)).astype("uint8")[..., None]
    assert SourceTile(array, Metadata()).code(Demand.alike(1, step=100)).errors[0, 0] < array.std() / 2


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
@pytest.mark.parametrize("target", [{"psnr": 1000}, {"max_error": 1e-30}, {"lossless": True}])
def test_a_target_that_only_lossless_storage_meets(name, target, tmp_path):
    result, copy = round_trip(AWKWARD[name], tmp_path, **target)
    assert copy.tobytes() == AWKWARD[name].tobytes()
    assert result.relative_error == 0


def test_the_promise_holds_when_the_search_for_a_step_gives_up(tmp_path, monkeypatch):
    monkeypatch.setattr(steering, "MAX_TRIES", 0)
    monkeypatch.setattr(steering._Outlook, "octave_for", lambda *_: 8.0)
    assert np.array_equal(round_trip(AWKWARD["saturated"], tmp_path, psnr=40)[1], AWKWARD["saturated"])


def test_bits_in_use_set_the_range_of_8_bit_data(tmp_path):
    import tifffile

    array = photograph(150, 200, 1)[..., 0] >> 2
    tifffile.imwrite(tmp_path / "a.tif", array, bitspersample=6)
    result = stpdask.compress(tmp_path / "a.tif", tmp_path / "a", psnr=33)
    assert result.data_range == 63
    assert 33 <= errors(array, result.reconstruct().compute(), data_range=63)[0] <= 33.3


def test_a_drawing_is_stored_exactly_where_that_is_smaller(tmp_path):
    array = np.tile(seeded().integers(0, 2, (7, 9), dtype="uint8") * 255, (40, 40))
    result, copy = round_trip(array, tmp_path, psnr=40)
    assert np.array_equal(copy, array)
    assert result.stored_bytes < 4000


@pytest.mark.parametrize(("shape", "ratio"), [((300, 400, 3), 3), ((300, 400, 3), 80), ((1100, 1300, 1), 30)])
def test_a_ratio_counts_every_byte_on_disk(shape, ratio, tmp_path):
    array = photograph(*shape) ^ seeded().integers(0, 8, shape, dtype="uint8")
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


def test_a_ratio_that_is_missed_by_a_twentieth_is_refused(tmp_path):
    array = AWKWARD["noise"]
    exact = round_trip(array, tmp_path, lossless=True)[0].compression_ratio
    with pytest.raises(stpdask.InputError, match="without loss"):
        round_trip(array, tmp_path, ratio=exact / 1.06)


def holed(array, values):
    array, random = array.copy(), seeded()
    for index, value in enumerate(values):
        array[10 + 15 * index : 20 + 15 * index, 5:60] = value
        array[random.random(array.shape) < 0.01] = value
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
    assert 36 <= psnr <= (36.3 if psnr < 150 else np.inf)  # values near 1e308 are not transformed
    assert result.psnr == pytest.approx(psnr, abs=1e-3)


def test_holes_count_towards_a_ratio(tmp_path):
    array = holed(landscape(200, 300).astype("float32"), [np.nan])
    round_trip(array, tmp_path, ratio=40)
    assert array.nbytes / disk_bytes(tmp_path / "a.stp.zarr") == pytest.approx(40, rel=0.02)


def test_five_axes_come_back_in_their_order(tmp_path):
    array = np.moveaxis(photograph(40, 50, 24).reshape(40, 50, 2, 3, 4), (0, 1), (3, 2))
    assert 40 <= errors(array, round_trip(array, tmp_path, axes="TZXYC", psnr=40)[1])[0] <= 40.3


@pytest.mark.parametrize("target", [{"psnr": 34}, {"psnr": 34, "max_abs_error": 12}])
def test_low_effort_keeps_the_target_in_a_few_more_bytes(target, tmp_path):
    array, sizes = photograph(500, 600), {}
    for effort in ("low", "normal"):
        result = stpdask.compress(array, tmp_path / effort, effort=effort, **target)
        misses = result.reconstruct().compute() - array.astype(float)
        assert 10 * np.log10(255**2 / np.mean(misses**2)) >= 34
        assert np.abs(misses).max() <= target.get("max_abs_error", 255)
        sizes[effort] = sum(path.stat().st_size for path in tmp_path.glob(f"{effort}/*/stream/c.*"))
    assert sizes["normal"] < sizes["low"] < 1.1 * sizes["normal"]
