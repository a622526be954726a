import math

import numpy as np
import pytest
import tifffile
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import stpdask
from stpdask import InputError
from stpdask.base.raster import Layout
from stpdask.kernels.quality.metrics import alpha_slices
from stpdask.plan import compare as planning
from tests.io.writers.models import KnownModel, noise, smooth
from tests.meaning import stating

SHAPE = (131, 290, 3)


def reference_ssim(x, y, peak):
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "channel_axis": 2}
    return structural_similarity(x.astype(float), y.astype(float), data_range=peak, **options)


def figures(x, y, data_range=None, options=None, **model):
    store = stpdask.Result(KnownModel(y, "YXS", **model))
    return stpdask.evaluate(x, store, axes="YXS", data_range=data_range, **options or {})


def pair(dtype, scale, offset=0, shape=SHAPE):
    clean = smooth(shape)
    noisy = (clean + 0.05 * noise(shape, "float64")).clip(0, 1)
    return (clean * scale + offset).astype(dtype), (noisy * scale + offset).astype(dtype)


@pytest.mark.parametrize("tile", [(256, 512, 3), (64, 96, 3), (7, 290, 1), (128, 8, 2)])
def test_figures_equal_scikit_image_however_the_image_is_tiled(tile, monkeypatch):
    monkeypatch.setattr(planning, "choose_tile", lambda *_: tile)
    x, y = pair("uint8", 255)
    found = figures(x, y)
    difference = x.astype(float) - y
    assert found.data_range == 255
    assert found.relative_error == pytest.approx(np.linalg.norm(difference) / np.linalg.norm(x), rel=1e-12)
    assert found.max_abs_error == np.abs(difference).max()
    assert found.psnr == pytest.approx(peak_signal_noise_ratio(x, y), abs=1e-9)
    assert found.ssim == pytest.approx(reference_ssim(x, y, 255), abs=5e-6)


@pytest.mark.parametrize(
    ("dtype", "scale", "offset", "data_range"),
    [
        ("uint16", 10, 29995, None),
        ("uint16", 60000, 0, 100),
        ("uint16", 10, 29995, 65535),
        ("int16", 60000, -30000, None),
        ("int32", 100, 2**30, None),
        ("float16", 1, 0, None),
        ("float32", 1e-20, 0, None),
        ("float32", 1e20, 0, None),
        ("float32", 6e38, -3e38, None),
        ("float64", 1e-200, 0, None),
        ("float64", 1e200, 0, None),
    ],
)
def test_figures_are_accurate_at_any_scale(dtype, scale, offset, data_range):
    x, y = pair(dtype, scale, offset)
    found = figures(x, y, data_range)
    peak = data_range or float(x.max()) - float(x.min())
    # The reference cancels too, so it gets values near 0 where that hardly changes their SSIM.
    shift = offset - 30000 if offset > 1e6 else 0
    a, b = (x.astype(float) - shift) / peak, (y.astype(float) - shift) / peak
    assert found.data_range == peak
    assert found.psnr == pytest.approx(-10 * np.log10(np.mean((a - b) ** 2)), abs=1e-6)
    assert found.relative_error == pytest.approx(np.linalg.norm(a - b) / np.linalg.norm(a + shift / peak))
    assert found.ssim == pytest.approx(reference_ssim(a, b, 1), abs=1e-5)


def test_complex_parts_count_as_slices():
    x, y = pair("float64", 1, shape=(40, 50, 2))
    found = figures(*(a[..., :1] + 1j * a[..., 1:] for a in (x, y)))
    assert found.data_range == np.ptp(x)
    assert found.relative_error == pytest.approx(np.linalg.norm(x - y) / np.linalg.norm(x))
    assert found.ssim == pytest.approx(reference_ssim(x, y, np.ptp(x)), abs=1e-5)


def test_bool_has_a_range_of_one():
    x, y = (a > 0.5 for a in pair("float64", 1))
    found = figures(x, y)
    assert found.psnr == pytest.approx(-10 * np.log10(np.mean(x != y)))
    assert found.ssim == pytest.approx(reference_ssim(x, y, 1), abs=1e-4)


@pytest.mark.parametrize("hole", [np.nan, np.inf, float(np.float32(-3.4e38))])
def test_holes_count_for_nothing(hole):
    x, y = pair("float32", 1, shape=(30, 40, 2))
    valid = noise(x.shape, "float64", 3) < 0.8
    valid[:14, :20] = False
    holed = [np.where(valid, a, np.float32(hole)) for a in (x, y)]
    found = figures(*holed, nodata=hole if np.isfinite(hole) else None)
    a, b = x.astype(float), y.astype(float)
    peak = np.ptp(a[valid])
    assert found.data_range == peak
    assert found.psnr == pytest.approx(peak_signal_noise_ratio(a[valid], b[valid], data_range=peak))
    gauss = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    local = []
    for i, j, k in np.argwhere(valid[5:-5, 5:-5]):
        box = np.s_[i : i + 11, j : j + 11, k]
        weights = (np.outer(gauss, gauss) * valid[box]).ravel()
        both = np.stack([a[box].ravel(), b[box].ravel()]) / peak
        (u, v), moments = np.average(both, 1, weights), np.cov(both, aweights=weights, ddof=0)
        structure = (2 * moments[0, 1] + 9e-4) / (np.trace(moments) + 9e-4)
        local.append((2 * u * v + 1e-4) / (u * u + v * v + 1e-4) * structure)
    assert found.ssim == pytest.approx(np.mean(local), abs=1e-5)


def test_a_new_hole_is_not_passed_over():
    x, y = pair("float32", 1)
    y[3, 4, 0] = np.nan
    with pytest.raises(InputError, match="has holes where"):
        figures(x, y)


@pytest.mark.parametrize(
    ("source", "copy", "nodata", "expected"),
    [
        (0, 0, None, (0, math.inf, 1, 0, 0)),
        (9, 9, None, (0, math.inf, 1, 0, 0)),
        (0, 1, None, (math.inf, math.nan, math.nan, 1, 0)),
        (7, 7, 7, (0, math.nan, math.nan, 0, 0)),
    ],
)
def test_constant_and_empty_images(source, copy, nodata, expected):
    found = figures(*(np.full((20, 20, 2), value, "uint16") for value in (source, copy)), nodata=nodata)
    names = ("relative_error", "psnr", "ssim", "max_abs_error", "data_range")
    np.testing.assert_equal(tuple(found[name] for name in names), expected)


def test_ssim_needs_one_whole_window():
    x, y = pair("uint8", 255)
    assert math.isnan(figures(x[:10], y[:10]).ssim) and math.isnan(figures(x[:10], x[:10]).ssim)
    x, y = x[:11, :11], y[:11, :11]
    assert figures(x, y).ssim == pytest.approx(reference_ssim(x, y, 255), abs=1e-5)


def test_metrics_pick_the_figures_and_spare_a_read(monkeypatch):
    x, y = pair("uint16", 4000)
    whole = figures(x, y)
    monkeypatch.setattr("stpdask.passes.compare.Pair.extremes", None)
    found = figures(x, y, options={"metrics": "PSNR, max-abs-error", "per_slice": True})
    assert (found.psnr, found.worst_slice) == (pytest.approx(whole.psnr), whole.worst_slice)
    assert not {"ssim", "relative_error"} & set(found)
    assert set(found.per_slice[0]) == {"slice", "psnr", "max_abs_error", "data_range"}
    with pytest.raises(InputError, match="unknown metric 'sim'; known: relative_error"):
        figures(x, y, options={"metrics": ["psnr", "sim"]})


@pytest.mark.parametrize("tile", [(64, 64, 7), (16, 32, 2)])
def test_each_slice_has_its_own_figures(tile, monkeypatch):
    monkeypatch.setattr(planning, "choose_tile", lambda *_: tile)
    x, y = pair("float64", 1000, shape=(40, 50, 7))
    x[..., 4] = 500 + (x[..., 4] - 500) / 100  # a dim slice, whose error is small only beside the others
    y[..., 4] = x[..., 4] + 2 * noise((40, 50), "float64")
    x[..., 5] = y[..., 5] = np.nan
    y[..., 6] = x[..., 6]
    found = figures(x, y, options={"per_slice": True})
    for k in range(5):
        a, b, row = x[..., k : k + 1], y[..., k : k + 1], found.per_slice[k]
        assert (row.slice, row.data_range, row.max_abs_error) == (k, np.ptp(a), np.abs(a - b).max())
        assert row.psnr == pytest.approx(peak_signal_noise_ratio(a, b, data_range=np.ptp(a)))
        assert row.relative_error == pytest.approx(np.linalg.norm(a - b) / np.linalg.norm(a))
        assert row.ssim == pytest.approx(reference_ssim(a, b, found.data_range), abs=1e-5)
    assert math.isnan(found.per_slice[5].psnr) and found.per_slice[6].psnr == math.inf
    assert (found.worst_slice, found.worst_slice_psnr) == (4, pytest.approx(found.per_slice[4].psnr))
    assert found.worst_slice_psnr < found.psnr - 10


def test_64_bit_integers_differ_exactly():
    x = np.full((12, 12, 1), 2**62, "int64")
    y = x.copy()
    x[0, 0] -= 3
    assert figures(x, y).max_abs_error == 3


def test_alpha_counts_only_in_the_largest_error():
    x, y = pair("uint16", 900, shape=(40, 50, 4))
    x[..., 3] = y[..., 3] = 65535
    x[0, 0, 3] = 0
    found, colours = figures(x, y, colour="rgb", alpha="straight"), figures(x[..., :3], y[..., :3])
    for name in ("relative_error", "psnr", "ssim", "data_range", "worst_slice", "worst_slice_psnr"):
        assert found[name] == pytest.approx(colours[name], rel=1e-6)
    assert found.max_abs_error == 65535


def test_compress_reports_what_evaluate_measures(tmp_path):
    x = pair("float32", 1, shape=(64, 80, 3))[1] * np.float32([1, 0.05, 1])
    x[:9, :9] = 1e20  # undeclared
    result = stpdask.compress(x, tmp_path / "s", max_abs_error=0.002)
    found = stpdask.evaluate(x, result)
    for name in ("relative_error", "psnr", "max_abs_error", "worst_slice", "worst_slice_psnr"):
        assert found[name] == pytest.approx(getattr(result, name), rel=1e-4)
    assert found.data_range <= 1 and found.worst_slice == 1


def test_alpha_is_found_along_channels_that_are_not_last():
    layout = Layout((4, 2, 5, 5), "CZYX", np.dtype("uint8"))
    assert np.flatnonzero(alpha_slices(layout, stating(colour="rgb", alpha="straight"))).tolist() == [6, 7]


@pytest.mark.parametrize("kind", ["mask", "other_nodata", "the store's nodata"])
def test_every_kind_of_hole_is_left_out(kind):
    x, y = pair("float32", 1, shape=(30, 40, 2))
    hidden = noise(x.shape, "float64", 3) > 1
    expected = figures(*(np.where(hidden, np.float32(np.nan), a) for a in (x, y)))
    x[hidden] = 1e20
    if kind == "mask":
        found = figures(np.ma.array(x, mask=hidden), y)
    elif kind == "other_nodata":
        found = figures(x, y, nodata=-1.0, other_nodata=(float(x.max()),))
    else:
        found = figures(x, y, nodata=float(x.max()))
        assert figures(x, y, options={"nodata": "none"}, nodata=float(x.max())).data_range > 1e19
    for name in ("relative_error", "psnr", "ssim", "max_abs_error", "data_range", "worst_slice_psnr"):
        assert found[name] == pytest.approx(expected[name])


def test_a_recorded_range_is_the_default():
    x, y = pair("uint8", 255)
    assert figures(x, y, settings={"data_range": 100}).data_range == 100
    assert figures(x, y, 50, settings={"data_range": 100}).data_range == 50


@pytest.mark.parametrize(("bits", "peak"), [(2, 3), (4, 15)])
def test_the_peak_of_narrow_samples_is_their_largest_code(tmp_path, bits, peak):
    x = noise((40, 48)) % (peak + 1)
    tifffile.imwrite(tmp_path / "a.tif", x, bitspersample=bits)
    found = stpdask.evaluate(tmp_path / "a.tif", stpdask.Result(KnownModel(x // 2, "YX", bits=bits)))
    assert found.psnr == pytest.approx(peak_signal_noise_ratio(x, x // 2, data_range=peak))
