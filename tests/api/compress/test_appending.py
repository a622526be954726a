"""Appending through the Zarr codec keeps the bound."""

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import stpdask
from stpdask.kernels.coding import chunks
from stpdask.kernels.coding.fixed_grid import grid_step, to_grid
from tests.api.compress.pictures import field
from tests.api.compress.plain_reader import read_chunk


def temperatures():
    values = (285 + 5 * field(20, 40, 48, width=2)).astype("float32")
    values[:, :6, :9] = np.nan
    return values


def rain():
    values = (4 * (field(20, 40, 48, width=2) - 0.3).clip(0) ** 2).astype("float32")
    values[:9] = 0.09 * np.random.default_rng(0).random((9, 40, 48))  # which rounds to the fill value
    return values


DATA = {
    "temperatures": (temperatures, 0.1, np.nan),
    "rain": (rain, 0.1, 0),
    "rain with another fill": (rain, 0.1, -999),
    "counts": (lambda: (128 + 90 * field(20, 40, 48, width=2)).clip(0, 255).astype("uint8"), 3, 0),
    "waves": (lambda: field(20, 40, 48) + 1j * field(20, 40, 48, seed=1), 0.05, 0),
}


def appended(values, ends, axis, fill, shards=None, **target):
    shape, chunk = list(values.shape), list(values.shape)
    shape[axis], chunk[axis] = 0, 16
    options = {"dtype": values.dtype, "chunks": chunk, "shards": shards, "fill_value": fill}
    array = zarr.create_array({}, shape=shape, serializer=stpdask.ZarrCodec(**target), **options)
    for piece in np.split(values, ends, axis):
        array.append(piece, axis)
    return array


@pytest.mark.parametrize("ends", [range(1, 20), [1], [2, 9], [8, 15]], ids=str)
@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("name", DATA)
def test_appends_keep_the_bound(name, axis, ends):
    make, bound, fill = DATA[name]
    values = make()
    copy = appended(values, list(ends), axis, fill, max_abs_error=bound)[:]
    assert np.array_equal(np.isnan(copy), np.isnan(values))
    assert 0 < np.nanmax(np.abs(copy - values.astype(complex))) <= bound


def test_a_psnr_holds_too_and_so_do_shards_and_later_corrections():
    values = temperatures()
    copy = appended(values, list(range(1, 20)), 0, np.nan, (32, 40, 48), psnr=50, data_range=30)[:]
    assert np.sqrt(np.nanmean((copy - values) ** 2)) <= 30 * 10**-2.5
    array = appended(values, list(range(1, 20)), 0, np.nan, max_abs_error=0.1)
    for day in (3, 0, 15, 7):
        array[day] = values[day] = values[day] + 0.37
        array[5, 20, day] = values[5, 20, day] = 1.234
    assert np.nanmax(np.abs(array[:] - values)) <= 0.1


def test_slices_may_come_in_any_order():
    values, codec = field(16, 30, 30), stpdask.ZarrCodec(max_abs_error=0.01)
    array = zarr.create_array({}, shape=values.shape, dtype="f8", chunks=values.shape, serializer=codec)
    for day in range(16)[::-1]:
        array[day] = values[day]
    assert np.abs(array[:] - values).max() <= 0.01


def test_a_chunk_that_is_written_whole_is_not_put_on_the_grid():
    values = field(16, 64, 64).astype("float32")

    def encoded(chunk):
        return chunks.encode_chunk(chunk, np.float32(0), [], 0.05, np.inf, lambda shape: shape)

    assert len(encoded(values)) < 0.8 * len(encoded(np.pad(values, ((0, 1), (0, 0), (0, 0)))))
    values[:, :5] = 0
    data = encoded(values)
    copy = chunks.decode_chunk(data, values.shape, values.dtype, 0, 2**20)
    assert data[0] == 2 and not copy[:, :5].any()
    assert np.array_equal(read_chunk(data, values.shape, values.dtype, 0), copy)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.sampled_from(["u1", "i1", "i2", "u8", "i8", "f2", "f4", "f8"]),
    st.floats(1e-40, 1e40),
    st.integers(0, 9),
)
def test_rounding_keeps_the_bound_and_changes_nothing_the_second_time(dtype, bound, seed):
    random, dtype = np.random.default_rng(seed), np.dtype(dtype)
    values = np.frombuffer(random.bytes(400 * dtype.itemsize), dtype).copy()
    with np.errstate(all="ignore"):
        values[200:] = (bound * random.normal(0, 50, 200)).astype(dtype)
        step, markers = grid_step(bound, dtype), [dtype.type(0)] * (seed % 2)
        rounded = to_grid(values, step, markers)
        known = np.isfinite(values)
        assert to_grid(rounded, step, markers).tobytes() == rounded.tobytes()
    pairs = zip(values[known].tolist(), rounded[known].tolist(), strict=True)
    assert all(abs(a - b) <= bound and (not markers or (a == 0) == (b == 0)) for a, b in pairs)
