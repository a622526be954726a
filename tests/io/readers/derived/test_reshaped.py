import gzip
import json
import tracemalloc

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.io

import stpdask
from stpdask.base.raster import Window
from tests.io.readers.helpers import assert_reads, noise, opened, refusal

pytestmark = pytest.mark.usefixtures("as_if_large")

CUBE = noise((13, 9, 5), "uint16")


def bands_by_pixels(cube):
    """MATLAB's reshape(cube, [], bands)'."""
    return cube.reshape(-1, cube.shape[2], order="F").T


def save_73(path, matrix, **options):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("Y", data=matrix.T, **options).attrs["MATLAB_class"] = np.bytes_("uint16")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("pixels_first", [False, True])
def test_the_pixels_run_down_the_columns(tmp_path, monkeypatch, pixels_first):
    monkeypatch.setattr("stpdask.io.readers.derived.reshaped.STRIP_BYTES", 300)
    matrix = bands_by_pixels(CUBE).T if pixels_first else bands_by_pixels(CUBE)
    scipy.io.savemat(tmp_path / "old.mat", {"Y": matrix, "nRow": 13})
    save_73(tmp_path / "new.mat", matrix, chunks=(4, 4), compression="gzip")
    with gzip.open(tmp_path / "a.npy.gz", "wb") as file:
        np.save(file, np.ascontiguousarray(matrix))
    for source in (*tmp_path.iterdir(), matrix, da.from_array(matrix, 20)):
        assert_reads(opened(source, reshape="13x9"), CUBE)
    np.testing.assert_array_equal(opened(da.from_array(matrix, 20), reshape=(13, 9)).graph(), CUBE)


def test_pixels_that_run_along_the_rows_and_their_mask():
    cube = np.ma.masked_less(CUBE, 9000)
    source = opened(cube.reshape(-1, 5), reshape="9x13", axes="XYS")
    window = Window(slice(2, 11), slice(1, 8), slice(1, 4))
    np.testing.assert_array_equal(source.read(window), CUBE[window])
    np.testing.assert_array_equal(source.mask(window), cube.mask[window])


def test_sides_that_do_not_fit_are_refused(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"Y": bands_by_pixels(CUBE)})
    assert "a.mat is 5 x 117, with no axis of 130 pixels" in refusal(path, reshape="13x10")


def test_a_large_file_is_streamed(tmp_path):
    cube = np.tile(noise((500, 8, 60), "uint16"), (1, 100, 1))
    save_73(path := tmp_path / "a.mat", bands_by_pixels(cube), chunks=(4096, 60))
    source = opened(path, reshape="500x800")
    window = Window(slice(100, 116), slice(0, 800), slice(0, 60))
    tracemalloc.start()
    found = source.read(window)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, cube[window])
    assert peak <= source.read_memory(window.shape) < cube.nbytes / 2


def test_it_is_a_flag_and_a_sweep_key_that_a_store_remembers(cli, tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"Y": bands_by_pixels(CUBE)})
    assert json.loads(cli("info", path, "--reshape", "13x9", "--json").stdout)["shape"] == [13, 9, 5]
    result = stpdask.decompose(path, tmp_path / "s", reshape="13x9", block=1, rank=3)
    error = stpdask.evaluate(CUBE, result).relative_error
    assert stpdask.evaluate(path, result).relative_error == pytest.approx(error)
    inputs, grid = [{"path": str(path), "reshape": "13x9"}], {"block": 1, "rank": 3}
    (row,) = stpdask.sweep({"output": str(tmp_path / "runs"), "inputs": inputs, "grid": grid}).runs
    assert row.relative_error == pytest.approx(error)
