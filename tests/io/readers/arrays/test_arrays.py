"""Arrays in memory, .npy files, axes and crops."""

import os

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stpdask
from stpdask.base.raster import Window
from stpdask.io.opening import crop
from stpdask.io.readers.arrays import raw
from tests.io.readers.helpers import assert_reads, cut, noise, opened, refusal, smooth


@given(
    shape=st.lists(st.integers(1, 9), min_size=2, max_size=5),
    dtype=st.sampled_from(["u1", ">i2", "<f4", ">c8", "?"]),
    order=st.sampled_from("CF"),
    run=st.sampled_from([1, 16, 2048]),
    data=st.data(),
)
def test_npy_in_any_order(tmp_path_factory, shape, dtype, order, run, data):
    array, path = np.asarray(noise(shape, dtype), order=order), tmp_path_factory.mktemp("npy") / "a.npy"
    axes = "".join(data.draw(st.permutations("YXZTC"[: len(shape)])))
    np.save(path, array)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stpdask.io.readers.derived.views.HELD_BYTES", 0)
        for name, value in {"_LOCAL_RUN": run, "_BUFFER": 64, "_CALLS": 5}.items():
            patch.setattr(raw, name, value)
        assert_reads(opened(path, axes=axes), array)
    assert_reads(opened(array, axes=axes), array)


def test_unlabelled_axes_are_a_stated_guess():
    assert opened(noise((4, 5))).notes == ()
    source = opened(noise((4, 5, 6, 7)))
    assert source.layout.tensor_shape == (4, 5, 42) and "--axes" in source.notes[0]
    assert opened(noise((4, 5, 6)), axes="zyx").notes == ()
    assert "names 2 axes" in refusal(noise((4, 5, 6)), axes="YX")


def test_windows_of_an_array_are_read_only_views():
    array = noise((10, 12, 3))
    window = opened(array).read(Window(slice(2, 5), slice(1, 9), slice(0, 3)))
    assert np.shares_memory(window, array) and not window.flags.writeable and array.flags.writeable


def test_fingerprints_follow_the_content(tmp_path):
    array = noise((10, 12, 3))
    before = opened(array).fingerprint()
    assert opened(np.asfortranarray(array)).fingerprint() == before
    array[9, 11, 2] += 1
    assert opened(array).fingerprint() != before
    np.save(path := tmp_path / "a.npy", array)
    before = opened(path).fingerprint()
    assert opened(path).fingerprint() == before != opened(path, axes="ZYX").fingerprint()
    os.utime(path, ns=(1, 1))
    assert opened(path).fingerprint() != before


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (np.zeros((0, 5)), "is empty"),
        (np.zeros(5), "needs 2 to"),
        (np.float32(1), "needs 2 to"),
        (np.array([["a"]]), "<U1 values"),
        (np.zeros((2, 2), "datetime64[s]"), "datetime64"),
        (np.zeros((2, 2), "i4,f4"), "convert them"),
        (np.array([[None]]), "object"),
    ],
)
def test_what_is_not_an_image(tmp_path, array, words):
    np.save(tmp_path / "a.npy", array)
    assert words in refusal(array) and words in refusal(tmp_path / "a.npy")


def test_other_refusals(tmp_path):
    np.save(path := tmp_path / "a.npy", noise((20, 30)))
    assert "has no series 1" in refusal(path, series=1)
    assert "truncated" in refusal(cut(path, 700))
    assert "a.npy: cannot be read" in refusal(cut(path, 40))
    assert "no such file" in refusal(tmp_path / "b.npy")
    path.write_text("hello")
    assert "is not a TIFF" in refusal(path)
    os.mkfifo(tmp_path / "pipe")
    assert "pipe or a device" in refusal(tmp_path / "pipe")
    assert "not an object of type dict" in refusal({})
    assert "compute_chunk_sizes" in refusal((eye := da.eye(4))[eye[0] > 0])
    assert "1 PB" in refusal(np.broadcast_to(np.uint8(0), (10**8, 10**8)))


def test_read_is_lazy_and_its_image_is_a_source(tmp_path):
    np.save(path := tmp_path / "a.npy", noise((5, 20, 30)))
    image = stpdask.read(path, axes="ZYX", nodata=4)
    lazy = image.data
    np.save(path, noise((5, 20, 30), seed=1))
    np.testing.assert_array_equal(lazy, noise((5, 20, 30), seed=1))
    assert stpdask.read(image).metadata == {"nodata": 4}
    with pytest.raises(stpdask.InputError, match="pass axes to read"):
        stpdask.read(image, axes="YXS")


def test_crop():
    array = noise((4, 3, 20, 30))
    source = opened(array, axes="TCYX")
    assert crop(source, None, (0, None)) is source
    assert_reads(crop(source, ((2, 9), (None, 11)), (3, 9)), array[1:3, :, 2:9, :11])
    assert_reads(crop(source, None, (2, 7)), array.reshape(12, 20, 30)[2:7])
    assert crop(source, None, (0, 3)).fingerprint() != crop(source, None, (3, 6)).fingerprint()
    with pytest.raises(stpdask.InputError, match="rows 5:21"):
        crop(source, ((5, 21), (0, 1)), None)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_masked_array_keeps_its_numbers_and_its_mask(lazy):
    array = np.ma.masked_greater(noise((2, 3, 20, 30), "int16"), 20000)
    array.mask[0, 0] = False
    source = opened(da.from_array(array, (1, 2, 9, 30), asarray=False) if lazy else array, axes="TCYX")
    assert source.metadata.holes.masked
    assert_reads(source, array.data, windows=2)
    window = Window(slice(3, 17), slice(5, 30), slice(1, 5))
    np.testing.assert_array_equal(source.mask(window), source.layout.to_tensor(array.mask)[window])
    assert source.mask(window._replace(slices=slice(0, 1))) is None
    assert (
        source.fingerprint() != opened(np.ma.array(array.data, mask=~array.mask), axes="TCYX").fingerprint()
    )
    assert not opened(np.ma.array(array.data)).metadata.holes.masked


def test_info_takes_quiet():
    assert stpdask.info(np.eye(3), quiet=True).shape == [3, 3]


@pytest.mark.parametrize("lazy", [False, True])
def test_what_a_mask_hides_counts_in_no_error(lazy, tmp_path):
    heights = smooth(48, 64).astype("float32")
    heights[10:20, 5:40] = noise((10, 35, 3), "float32") * 1e6
    array = np.ma.array(heights, mask=np.zeros(heights.shape, bool))
    array[10:20, 5:40] = np.ma.masked
    source = da.from_array(array, (16, 64, 3), asarray=False) if lazy else array
    store = stpdask.compress(source, tmp_path / "a.stp.zarr", psnr=50)
    assert np.abs(array - np.asarray(store.reconstruct())).max() < 5
    assert stpdask.evaluate(source, store).psnr >= 50
    assert stpdask.decompose(source, block=4, rank=8).model_error < 0.1
