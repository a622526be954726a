import math

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from stpdask.api.evaluate import measure
from stpdask.api.read import as_source
from stpdask.base.errors import InputError
from stpdask.base.settings import ReadSettings, RunSettings
from stpdask.kernels.ssim import ssim_sum
from stpdask.plan import compare as planning
from tests.writers.models import KnownModel, noise, smooth

SHAPE = (131, 290, 3)


def reference_ssim(x, y, peak):
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "channel_axis": 2}
    return structural_similarity(x.astype(float), y.astype(float), data_range=peak, **options)


def figures(x, y, data_range=None, ssim=True, **model):
    source = as_source(x, ReadSettings(axes="YXS"))
    return measure(source, KnownModel(y, "YXS", **model), RunSettings(), data_range, ssim=ssim)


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


def test_ssim_is_undefined_without_a_whole_window_or_when_skipped():
    x, y = pair("uint8", 255)
    assert math.isnan(figures(x[:10], y[:10]).ssim) and math.isnan(figures(x[:10], x[:10]).ssim)
    assert ssim_sum(x[:11, :11], y[:11, :11], None, 255)[1] == 3
    skipped = figures(x, y, ssim=False)
    assert math.isnan(skipped.ssim) and skipped.psnr == pytest.approx(figures(x, y).psnr)


def test_a_recorded_range_is_the_default():
    x, y = pair("uint8", 255)
    assert figures(x, y, settings={"data_range": 100}).data_range == 100
    assert figures(x, y, 50, settings={"data_range": 100}).data_range == 50
