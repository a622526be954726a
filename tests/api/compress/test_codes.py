"""Codes stay exact under any target, and are never averaged."""

import logging
from collections import Counter

import numpy as np
import pytest
import tifffile
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import stpdask
from stpdask.kernels.samples.downsampling import Cells, halve
from stpdask.kernels.samples.holes import find_holes
from tests.api.compress.pictures import field, photograph, round_trip
from tests.api.compress.plain_reader import read_store
from tests.meaning import stating

TARGETS = [{"psnr": 25}, {"max_abs_error": 9}, {"max_error": 0.2}]
pytestmark = pytest.mark.filterwarnings("ignore:.*larger than its source")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def variable(values, **attributes):
    xr.DataArray(values, dims=("y", "x"), name="v", attrs=attributes).to_netcdf("a.nc")
    return "a.nc"


def classes(rows=600, columns=520):
    return np.uint8([11, 42, 82, 95])[np.argmax([field(rows, columns, seed=n, width=4) for n in range(4)], 0)]


def snow():
    cover = (50 + 40 * field(600, 520) + 3 * field(600, 520, seed=5, width=0)).clip(0, 100).astype("uint8")
    for seed, code in enumerate((250, 237, 101), 2):
        cover[field(600, 520, seed=seed) > 1] = code
    return cover


def second_level(result):
    stpdask.reconstruct(result, "pyramid.tif", pyramid=True, overwrite=True)
    return stpdask.read("pyramid.tif", level=1).data.compute()


@pytest.mark.parametrize("target", TARGETS)
def test_flags_are_exact_under_any_target(target, tmp_path):
    words = sum((field(90, 90, seed=bit, width=1) > 0.5).astype("uint16") << bit for bit in range(9))
    source = variable(words, flag_masks=np.uint16(2) ** np.arange(9, dtype="uint16"))
    result, copy = round_trip(source, tmp_path, **target)
    assert np.array_equal(copy, words) and stpdask.verify(result, source=source).promise == "an exact copy"


def test_codes_come_before_a_ratio_and_factors_warn_of_them(tmp_path):
    source = variable(classes(90, 90), flag_values=np.uint8([11, 42, 82, 95]))
    with pytest.warns(stpdask.StpdaskWarning, match="ratio=50 is not met"):
        assert np.array_equal(round_trip(source, tmp_path, ratio=50)[1], classes(90, 90))
    with pytest.warns(stpdask.StpdaskWarning, match="holds codes"):
        stpdask.decompose(source, block=2, rank=3)


@pytest.mark.parametrize("name", ["a.png", "a.gif", "a.tif", "a.bmp"])
def test_a_palette_is_exact_and_its_pyramid_has_no_new_colour(name, tmp_path):
    picture = Image.fromarray(photograph(600, 520)).quantize(12)
    picture.save(name)
    colours = np.asarray(picture.convert("RGB"))
    result, copy = round_trip(name, tmp_path, psnr=25)
    assert np.array_equal(copy, colours)
    level = second_level(result)
    assert np.array_equal(level, result.reconstruct(downsample=2).compute())
    assert np.array_equal(level[..., 1:2], result.reconstruct(downsample=2, slices=1).compute())
    votes = (colours.reshape(300, 2, 260, 2, 3) == level[:, None, :, None]).all(axis=-1).sum(axis=(1, 3))
    assert votes.min() >= 1 and votes.mean() > 2.5


@pytest.mark.parametrize("target", [*TARGETS, {"ratio": 12}])
def test_values_outside_the_valid_range_are_exact_and_no_other_leaves_it(target, tmp_path):
    cover = snow()
    source = variable(cover, valid_range=np.uint8([0, 100]), flag_values=np.uint8([101, 237, 250]))
    result, copy = round_trip(source, tmp_path, **target)
    is_code = cover > 100
    assert np.array_equal(copy[is_code], cover[is_code]) and copy[~is_code].max() <= 100
    assert result.max_abs_error > 0 and stpdask.verify(result, source=source).ok
    assert np.array_equal(read_store(result.store)[..., 0], copy)
    for small in (second_level(result), result.reconstruct(downsample=2).compute()):
        cells = copy.reshape(300, 2, 260, 2).swapaxes(1, 2).reshape(300, 260, 4)
        mostly_snow = (cells <= 100).sum(axis=2) >= 3
        means = np.ma.masked_greater(cells, 100).mean(axis=2)
        assert np.abs(small - means)[mostly_snow].max() <= 0.5
        assert set(np.unique(small[small > 100])) == {101, 237, 250}
        assert (small[(cells == 250).sum(axis=2) >= 3] == 250).all()


def test_a_valid_range_in_unpacked_values_costs_no_bytes(tmp_path, caplog):
    packed = (1000 * field(90, 90)).astype("int16")
    packing = {"scale_factor": 0.01, "add_offset": 250.0, "units": "K"}
    with caplog.at_level(logging.INFO, "stpdask"):
        plain = round_trip(variable(packed, **packing), tmp_path, max_abs_error=10)[1]
    assert "The bound of 10 in stored numbers is 0.1 K" in caplog.text
    source = variable(packed, valid_range=np.float32([150, 350]), **packing)
    assert np.array_equal(round_trip(source, tmp_path, max_abs_error=10)[1], plain)


def test_classes_that_no_header_declares_are_not_averaged_and_counts_are(tmp_path):
    tifffile.imwrite("a.tif", classes())
    result = round_trip("a.tif", tmp_path)[0]
    for small in (second_level(result), result.reconstruct(downsample=7).compute()):
        assert np.unique(small).tolist() == [11, 42, 82, 95]
    for values in (
        np.random.default_rng(0).poisson(0.7, (200, 200)),
        (3 * field(200, 200, width=30)).round(),
    ):
        assert "labels" not in round_trip(values.astype("int16"), tmp_path)[0].info().metadata


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 13), st.integers(1, 13), st.integers(2, 5), st.integers(1, 6), st.integers(0, 99))
def test_the_mode_of_each_cell_however_it_is_cut(rows, columns, size, cut, seed):
    pixels = np.random.default_rng(seed).choice(np.uint16([0, 3, 7, 900]), (rows, columns, 2))
    metadata = stating(nodata=0, labels=True)
    cells = Cells(pixels.shape, size, pixels.dtype, metadata, 1)
    for top in range(0, rows, cut):
        for left in range(0, columns, cut + 1):
            piece = pixels[top : top + cut, left : left + cut + 1]
            cells.add((top, left, 0), piece, find_holes(piece, metadata))
    found = cells.pixels()
    for (y, x, z), mode in np.ndenumerate(found):
        cell = pixels[y * size : (y + 1) * size, x * size : (x + 1) * size, z]
        counts = Counter(np.sort(cell[cell != 0]).tolist())
        assert mode == max(counts, key=counts.get, default=0)
    assert size != 2 or np.array_equal(halve(pixels, metadata), found)
