"""Regions, slices and small pictures cost only what they need."""

import pickle

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import stpdask
from stpdask.api.results.opening import model_of
from stpdask.base.raster import Window
from stpdask.store import stream
from tests.api.compress.forcing import forcing
from tests.api.compress.pictures import disk_bytes, errors, photograph


@pytest.fixture(params=[(3, 5, 42), (40, 3, 42), (3, 5, 1000)], ids=["picture", "stack", "exact"])
def result(request, tmp_path, small_tiles):
    slices, basis, psnr = request.param
    with forcing(8, True, (basis, 5)):
        return stpdask.compress(photograph(150, 200, slices), tmp_path / "a", psnr=psnr)


@pytest.fixture
def asked(monkeypatch):
    """The tiles that were read, each with its number of layers."""
    calls, layers = [], stream.StreamModel.read_layers
    monkeypatch.setattr(
        stream.StreamModel, "read_layers", lambda self, *call: calls.append(call) or layers(self, *call)
    )
    return calls


def test_any_window_equals_that_part_of_the_whole(result):
    whole, model = result.reconstruct().compute().astype(int), pickle.loads(pickle.dumps(model_of(result)))
    random = np.random.default_rng(0)
    for _ in range(20):
        window = Window(
            *(slice(*sorted(random.choice(n + 1, 2, replace=False).tolist())) for n in whole.shape)
        )
        assert np.array_equal(model.read(window), whole[window])


def test_tiles_meet_with_no_seam(tmp_path):
    array = np.rint(gaussian_filter(photograph(256, 2048).astype(float), (3, 3, 0))).astype("uint8")
    array = np.tile(array, (4, 1, 1))
    result = stpdask.compress(array, tmp_path / "a", psnr=33)
    copy = result.reconstruct().compute()
    jumps = np.diff(copy.astype(float) - array, axis=1).std(axis=(0, 2))
    # Errors that knew nothing of each other would differ by 1.4 times their own size.
    assert jumps[1023] < 0.85 * (copy.astype(float) - array).std()
    assert np.array_equal(
        model_of(result).read(Window(slice(3, 9), slice(1019, 1030), slice(1, 3))), copy[3:9, 1019:1030, 1:]
    )


def test_steps_give_the_means_of_cells(result):
    model, window = model_of(result), Window(slice(8, 136), slice(60, 196), slice(1, 3))
    means = model.decode(window).reshape(16, 8, 34, 4, 2).mean(axis=(1, 3))
    assert np.allclose(model.decode(window, (8, 4)), means, atol=1e-3)


def test_a_region_reads_only_its_tiles(result, asked):
    result.reconstruct()[70:100, 120:140, :2].compute()
    slabs = -(-result.shape[2] // 32)
    assert sorted(asked) == [(5 * slabs, 6), (6 * slabs, 6)]


@pytest.mark.parametrize(
    ("factor", "layers", "psnr"), [(2, 5, 50), (4, 4, 48), (8, 3, 48), (16, 2, 48), (32, 1, 45)]
)
def test_a_small_picture_reads_only_the_leading_layers(result, asked, factor, layers, psnr):
    small = result.reconstruct(region="0:128,0:192", downsample=factor).compute()
    assert {count for _, count in asked} == {layers}
    whole = result.reconstruct().compute()[:128, :192]
    means = whole.reshape(128 // factor, factor, 192 // factor, factor, -1).mean(axis=(1, 3))
    assert errors(means, small, data_range=255)[0] > psnr


def test_a_small_picture_of_a_bounded_store_keeps_the_bound(tmp_path):
    array = photograph(128, 128).astype("float32")
    array[::5, ::7] += 3
    small = stpdask.compress(array, tmp_path / "a", max_abs_error=0.5).reconstruct(downsample=16).compute()
    assert np.abs(small - array.reshape(8, 16, 8, 16, 3).mean(axis=(1, 3))).max() < 0.1


def test_a_small_picture_needs_only_the_first_files(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "CHUNK_BYTES", (2000, 2000))
    with forcing(3, True, (3, 3)):
        expected = (
            stpdask.compress(photograph(256, 256), tmp_path / "a", psnr=48)
            .reconstruct(downsample=16)
            .compute()
        )
    files = sorted(tmp_path.glob("a/*/stream/c.*"), key=lambda path: int(path.suffix[1:]))
    for path in files[len(files) // 3 :]:
        path.unlink()
    assert np.array_equal(stpdask.open(tmp_path / "a").reconstruct(downsample=16).compute(), expected)
    with pytest.raises(stpdask.InputError, match=r"stream/c\.\d+ is missing"):
        stpdask.open(tmp_path / "a").reconstruct().compute()


def test_a_long_stream_is_sharded_into_few_files_of_known_size(tmp_path, monkeypatch, small_tiles):
    monkeypatch.setattr(stream, "CHUNK_BYTES", (300, 300))
    monkeypatch.setattr(stream, "MAX_FILES", 5)
    monkeypatch.setattr("stpdask.passes.compress.pack.SHARD_BYTES", 1)
    array = photograph(150, 200)
    result = stpdask.compress(array, tmp_path / "a", ratio=5)
    assert len(list(tmp_path.glob("a/*/stream/c.*"))) == result.info()["passes"]["pack"]["tasks"] == 5
    assert array.nbytes / disk_bytes(tmp_path / "a") == pytest.approx(5, rel=0.015)
    assert errors(array, result.reconstruct().compute())[0] == pytest.approx(result.psnr, abs=1e-3)


@pytest.mark.parametrize("size", [10**8, 4 * 10**9])
def test_a_gigapixel_has_fewer_than_500_files(size):
    assert size / stream.stream_spec(size).shards[0] <= 200
