"""Which originals get a warning."""

import shutil
import warnings

import numpy as np
import pytest
import tifffile

import stpdask
from tests.pictures import noise, photograph
from tests.sweeps.sweeping import sweep
from tests.viewer.screens import view

MAKERS = {
    "exact": lambda source: stpdask.compress(source, "s", lossless=True),
    "psnr": lambda source: stpdask.compress(source, "s", psnr=35),
    "factors": lambda source: stpdask.decompose(source, "s", block=4, rank=20),
    "truncated": lambda source: stpdask.decompose(source, "s", block=4, rank=20).truncate(12),
}


def doubts(store, source):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", stpdask.StpdaskWarning)
        view(store, source=source).close()
    return [str(one.message) for one in caught]


@pytest.mark.parametrize("shape", [(90, 130), (1600, 1800)], ids=["whole", "sampled"])
@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_other_pixels_are_told_even_under_the_same_name(make, shape):
    np.save("a.npy", photograph(*shape))
    store = make("a.npy")
    assert doubts(store, "a.npy") == doubts(store, np.load("a.npy")) == []
    np.save("a.npy", photograph(*shape)[::-1])
    (doubt,) = doubts(store, "a.npy")
    assert "a.npy does not seem to be the original of" in doubt


def test_a_copy_is_told_only_if_its_name_or_size_differs(tmp_path):
    np.save("a.npy", photograph(90, 130))
    store = MAKERS["factors"]("a.npy")
    (tmp_path / "moved").mkdir()
    assert doubts(store, shutil.copy("a.npy", "moved")) == []
    (doubt,) = doubts(store, shutil.copy("a.npy", "b.npy"))
    assert "was made from a.npy, not from" in doubt and "unless this is a copy" in doubt
    with (tmp_path / "a.npy").open("ab") as file:
        file.write(b"\0")
    assert "was made from 35228 bytes" in doubts(store, "a.npy")[0]


@pytest.mark.parametrize("seed", range(6))
def test_the_right_original_is_not_doubted_where_its_error_lies_in_one_place(seed, monkeypatch):
    monkeypatch.setattr("stpdask.viewer.suspicion.PATCH", (64, 64, 1))
    random = np.random.default_rng(seed)
    source = noise((1024, 1280), seed).astype("float32")
    top, left = 256 * random.integers(0, 4, 2)
    source[top : top + 256, left : left + 256] *= 1000
    source[: 200 * seed, :300] = np.nan
    assert doubts(stpdask.decompose(source, block=4, rank=3), source) == []


@pytest.mark.parametrize("side", [700, 3000], ids=["whole", "sampled"])
def test_a_source_is_told_whose_error_is_only_half_as_large_again(side):
    source = noise((side, side)).astype("float32")
    store = stpdask.decompose(source + 9, block=4, rank=2)
    assert "does not seem" in doubts(store, source + 10.2)[0]


def test_a_stack_of_files_may_be_named_by_another_glob(tmp_path):
    (tmp_path / "frames").mkdir()
    for index in range(3):
        np.save(f"frames/z{index}.npy", noise((20, 30), index))
    store = stpdask.compress("frames/z*.npy", "s")
    assert doubts(store, "frames/*.npy") == doubts(store, "frames") == []


def test_a_damaged_original_is_still_served_with_a_warning(tmp_path):
    tifffile.imwrite("a.tif", photograph(64, 96), tile=(32, 32), compression="zlib")
    store = stpdask.compress("a.tif", "s")
    with tifffile.TiffFile("a.tif") as file:
        last_tile = file.pages[0].dataoffsets[-1]
    with (tmp_path / "a.tif").open("r+b") as file:
        file.seek(last_tile)
        file.write(bytes(40))
    assert "could not be compared" in doubts(store, "a.tif")[0]


def test_holes_in_other_places_are_told():
    source = noise((40, 50))
    store = stpdask.compress(source, "s", psnr=40)
    source[3, 4] = np.nan
    assert "missing in one" in doubts(store, source)[0]


@pytest.mark.parametrize("grid", [{"psnr": 40}, {"block": 2, "rank": [3, 5]}])
def test_evaluate_crops_as_the_sweep_did_but_no_crop_is_verified_as_the_whole(grid, as_if_large):
    stack = (100 * noise((6, 50, 70))).astype("int16")
    np.save("a.npy", stack)
    row = sweep(grid, {"path": "a.npy", "axes": "ZYX", "crop": "10:40,:60", "slices": "2:5"}).runs[0]
    store = f"out/{row.store}"
    assert stpdask.info(store).source_crop == {"start": [10, 0, 2], "whole": [50, 70, 6]}
    assert doubts(store, "a.npy") == doubts(store, stack[2:5, 10:40, :60]) == []
    assert stpdask.evaluate("a.npy", store).relative_error == pytest.approx(row.relative_error)
    with pytest.raises(stpdask.InputError, match="6 x 50 x 70"):
        stpdask.verify(store, source="a.npy")
    with pytest.raises(stpdask.InputError, match="6 x 49 x 70"):
        view(store, source=stack[:, 1:])
