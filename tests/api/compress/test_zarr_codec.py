"""The coder as a codec of ordinary Zarr arrays."""

import json
import pickle
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import zarr

import stpdask
from tests.api.compress.pictures import errors, landscape, photograph
from tests.api.compress.plain_reader import read_chunk
from tests.system import ROOT

FIXTURE = ROOT / "tests" / "fixtures" / "codec.zarr"


def weather():
    array = np.moveaxis(270 + 30 * landscape(50, 70, 10), 2, 0).reshape(2, 5, 50, 70).astype("float32")
    array[..., 10:20, 30:50], array[0, 0, 0, 0] = np.nan, np.inf
    return array


def written(array, path, codec, **options):
    zarr.create_array(path, data=array, serializer=codec, compressors=None, **options)
    return zarr.open_array(path, mode="r")


@pytest.mark.parametrize(
    "layout", [{"chunks": (1, 3, 32, 32)}, {"chunks": (2, 5, 16, 32), "shards": (2, 5, 48, 64)}]
)
def test_every_chunk_keeps_the_bound_and_the_holes(layout, tmp_path):
    array = weather()
    stored = written(array, tmp_path / "a", stpdask.ZarrCodec(max_abs_error=0.05), **layout)
    np.testing.assert_allclose(stored[:], array, atol=0.05, rtol=0)
    assert np.array_equal(stored[1, 2, 7:45, 60:], stored[:][1, 2, 7:45, 60:])
    assert stored.nbytes_stored() < array.nbytes / 6


@pytest.mark.parametrize("shape", [(), (500,), (1, 40, 1, 30), (20, 30, 3), (2, 20, 30, 3), (300, 2, 2)])
@pytest.mark.parametrize("dtype", ["bool", "uint8", ">i2", "int64", "float16", "float64", "complex64"])
def test_any_shape_and_dtype_is_kept_exactly(shape, dtype, tmp_path):
    array = (100 * np.random.default_rng(0).random(shape) - 20 * (dtype != "uint8")) * np.ones(shape)
    array = np.asarray(array).astype(dtype)
    assert np.array_equal(written(array, tmp_path / "a", stpdask.ZarrCodec(lossless=True))[...], array)


def test_padding_at_an_edge_does_not_count_towards_a_psnr(tmp_path):
    array = photograph(70, 70)
    stored = written(array, tmp_path / "a", stpdask.ZarrCodec(psnr=38, data_range=255), chunks=(64, 64, 3))
    for box in (np.s_[:64, :64], np.s_[64:, :64], np.s_[64:, 64:]):
        assert errors(array[box], stored[box])[0] >= 38
    assert errors(array, stored[:])[0] < 40


def test_fill_values_come_back_exactly(tmp_path):
    array = (3000 * landscape(60, 60, 1)[..., 0]).astype("int16")
    array[:9], array[20:22], array[40:42] = -32767, 1500, 777
    stored = written(array, tmp_path / "a", stpdask.ZarrCodec(max_abs_error=20, nodata=1500), fill_value=777)[
        :
    ]
    for value in (-32767, 1500, 777):
        assert np.array_equal(stored == value, array == value)
    assert 0 < np.abs(stored - array).max() <= 20


def test_writing_part_of_a_chunk_moves_the_rest_by_the_bound_at_most(tmp_path):
    array = landscape(40, 40, 1)[..., 0]
    stored = zarr.create_array(tmp_path / "a", data=array, serializer=stpdask.ZarrCodec(max_abs_error=0.01))
    before, stored[:5] = stored[:], 0.5
    assert np.abs(stored[5:] - before[5:]).max() <= 0.01
    assert np.abs(stored[:5] - 0.5).max() <= 0.01


def test_xarray_and_dask_write_a_dataset_that_opens_without_an_import(tmp_path):
    import xarray as xr

    codec = pickle.loads(pickle.dumps(stpdask.ZarrCodec(max_abs_error=0.1)))
    dataset = xr.Dataset(
        {"t": (("time", "z", "y", "x"), da.from_array(weather(), (1, 5, 25, 70)), {"units": "K"})}
    )
    dataset.to_zarr(tmp_path / "a", encoding={"t": {"serializer": codec}}, consolidated=False)
    script = "import sys, numpy, zarr; numpy.save(sys.argv[2], zarr.open_group(sys.argv[1])['t'][:])"
    subprocess.run([sys.executable, "-c", script, tmp_path / "a", tmp_path / "t.npy"], check=True)
    np.testing.assert_allclose(np.load(tmp_path / "t.npy"), weather(), atol=0.1, rtol=0)
    again = xr.open_zarr(tmp_path / "a", consolidated=False).t
    assert (again.units, again.encoding["serializer"]) == ("K", codec)


def test_a_released_array_opens_and_the_format_page_reads_it():
    expected = np.load(FIXTURE.with_suffix(".npz"))["pixels"]
    assert zarr.open_array(FIXTURE, mode="r")[:].tobytes() == expected.tobytes()
    assert json.loads((FIXTURE / "zarr.json").read_text())["codecs"][0]["name"] == "stpdask"
    edge = read_chunk((FIXTURE / "c" / "0" / "0" / "1").read_bytes(), (3, 24, 24), "float32", 0)
    assert edge[..., :6].tobytes() == expected[..., 24:].tobytes()


def test_an_array_with_a_kept_fill_value_opens():
    fixture = FIXTURE.with_name("codec-kept.zarr")
    assert (
        zarr.open_array(fixture, mode="r")[:].tobytes()
        == np.load(fixture.with_suffix(".npz"))["pixels"].tobytes()
    )


def test_a_changed_chunk_is_an_error(tmp_path):
    stored = written(landscape(30, 30, 1), tmp_path / "a", stpdask.ZarrCodec(max_abs_error=0.01))
    (path,) = (path for path in (tmp_path / "a" / "c").rglob("*") if path.is_file())
    path.write_bytes(path.read_bytes()[:-9] + b"\0" + path.read_bytes()[-8:])
    with pytest.raises(stpdask.InputError, match="checksum"):
        stored[:]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"psnr": 40},
        {"lossless": True, "max_abs_error": 1},
        {"max_abs_error": -1},
        {"max_abs_error": "1"},
        {"max_abs_error": np.nan},
    ],
)
def test_settings_that_make_no_sense_are_refused(settings):
    with pytest.raises(stpdask.InputError, match="ZarrCodec"):
        stpdask.ZarrCodec(**settings)


def test_dates_are_refused(tmp_path):
    with pytest.raises(stpdask.InputError, match="stores numbers"):
        zarr.create_array(tmp_path / "a", shape=4, dtype="M8[s]", serializer=stpdask.ZarrCodec(lossless=True))
