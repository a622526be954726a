"""How the work is shared out, repeated and resumed changes no result."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr

import stpdask
from stpdask.kernels.coding import SourceTile
from stpdask.passes.compress import code, pack, reading, steering, survey
from stpdask.plan.compress import COMPILER_BYTES
from stpdask.plan.tiles import MAX_TASKS
from tests.api.compress.pictures import errors, landscape, photograph


def stream_of(store):
    (path,) = store.glob("g*/stream")
    return zarr.open_array(path, mode="r")[:].tobytes()


@pytest.fixture
def coded(monkeypatch):
    """The tiles that the rounds coded."""
    calls = []

    class Counted(SourceTile):
        def code(self, *arguments):
            calls.append(self.planes.shape)
            return super().code(*arguments)

    monkeypatch.setattr(reading, "SourceTile", Counted)
    return calls


@pytest.mark.parametrize("target", [{"psnr": 41}, {"ratio": 30}, {}])
def test_workers_and_the_layout_of_the_source_change_no_byte(target, tmp_path, small_tiles):
    array = (3000 * landscape(130, 200, 40)).astype("uint16")
    tifffile.imwrite(
        tmp_path / "pages.tif", np.moveaxis(array, 2, 0), compression="zlib", metadata={"axes": "QYX"}
    )
    stpdask.compress(array, tmp_path / "a", workers=1, **target)
    stpdask.compress(array, tmp_path / "b", workers=4, **target)
    stpdask.compress(da.from_array(array, (77, 50, 9)), tmp_path / "c", **target)
    stpdask.compress(tmp_path / "pages.tif", tmp_path / "d", **target)
    assert (
        stream_of(tmp_path / "a")
        == stream_of(tmp_path / "b")
        == stream_of(tmp_path / "c")
        == stream_of(tmp_path / "d")
    )


def test_most_tiles_are_coded_once(tmp_path, coded):
    array = np.tile(photograph(1024, 2048, 1)[..., 0], (4, 2))
    array[:2048] //= 3
    assert 40 <= stpdask.compress(array, tmp_path / "a", psnr=40).psnr <= 40.3
    assert 16 <= len(coded) <= 22


@pytest.mark.parametrize(("octaves", "most"), [(0.1, 1.6), (-0.1, 1.6), (3, 5), (-3, 5)])
def test_a_misleading_forecast_is_corrected(octaves, most, tmp_path, small_tiles, coded, monkeypatch):
    array = photograph(512, 512)
    good = stpdask.compress(array, tmp_path / "a", psnr=36)
    monkeypatch.setattr(steering._Outlook, "octave_for", lambda *_: np.log2(good.step) + octaves)
    coded.clear()
    result = stpdask.compress(array, tmp_path / "b", psnr=36)
    assert 36 <= errors(array, result.reconstruct().compute())[0] <= 36.3
    assert 64 < len(coded) <= 64 * most
    assert result.stored_bytes < 1.1 * good.stored_bytes


@pytest.mark.parametrize(
    "target", [{"psnr": 41}, {"ratio": 12}, {"max_abs_error": 3, "per": "S", "psnr": 40}]
)
@pytest.mark.parametrize(
    ("job", "name", "after"),
    [(survey, "_work", 3), (code._Coding, "work", 2), (pack._Packing, "work", 0)],
)
def test_a_stopped_run_is_taken_up(job, name, after, target, tmp_path, small_tiles, coded, monkeypatch):
    array = photograph(250, 250)
    array[:30, :30] = 0
    np.save(tmp_path / "a.npy", array)
    settings = {"nodata": 0, "workers": 1, **target}
    unbroken = stpdask.compress(tmp_path / "a.npy", tmp_path / "a", **settings)
    work, calls, total = getattr(job, name), iter(range(10**6)), len(coded)

    def failing(*arguments):
        if next(calls) == after:
            raise OSError(28, "No space left on device")
        return work(*arguments)

    monkeypatch.setattr(job, name, failing)
    with pytest.raises(stpdask.RunError, match="No space"):
        stpdask.compress(tmp_path / "a.npy", tmp_path / "b", **settings)
    resumed = stpdask.compress(tmp_path / "a.npy", tmp_path / "b", **settings)
    assert len(coded) == 2 * total
    assert stream_of(tmp_path / "a") == stream_of(tmp_path / "b")
    assert np.array_equal(unbroken.reconstruct().compute(), resumed.reconstruct().compute())


@pytest.mark.parametrize("shape", [(1_000_000, 1_000_000, 3), (4096, 4096, 20_000)])
def test_huge_inputs_have_bounded_plans(shape, tmp_path):
    zarr.create_array(
        tmp_path / "huge.zarr", shape=shape, chunks=(512, 512, min(shape[2], 16)), dtype="uint16"
    )
    plan = stpdask.compress(tmp_path / "huge.zarr", tmp_path / "a", dry_run=True, memory="1500MB")
    assert plan.tasks["code"] == MAX_TASKS
    assert plan.peak_memory_bytes <= 1_500_000_000
    assert not (tmp_path / "a").exists()


@pytest.mark.parametrize(
    "shape", [(1, 10**5, 300), (10**6, 2, 3), (3, 3, 10**5), (700, 700, 16), (300, 300, 79)]
)
def test_every_shape_fits_a_modest_budget(shape, tmp_path):
    array = np.broadcast_to(np.float32(0), shape)
    assert stpdask.compress(array, tmp_path / "a", dry_run=True).task_memory_bytes < 360_000_000


def test_a_budget_that_is_too_small_is_refused(tmp_path):
    with pytest.raises(stpdask.InputError, match=r"memory.*\d+MB"):
        stpdask.compress(np.zeros((2000, 2000, 3), "uint8"), tmp_path / "a", memory="30MB")


@pytest.mark.parametrize(
    "target", [{"psnr": 50}, {"psnr": 100}, {"max_abs_error": 2}, {"lossless": True}, {}]
)
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_noise_stays_inside_the_planned_memory(dtype, target, tmp_path):
    array = (255 * np.random.default_rng(0).random((256, 256, 16))).astype(dtype)
    array[::9, ::9] = 0
    settings = {**target, "nodata": 0, "workers": 1, "overwrite": True}
    stpdask.compress(array[:64, :64], tmp_path / "a", **settings)  # compiles the kernels
    tracemalloc.start()
    stpdask.compress(array, tmp_path / "a", **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (
        peak
        < stpdask.compress(array, tmp_path / "a", dry_run=True, **settings).task_memory_bytes - COMPILER_BYTES
    )


@pytest.mark.slow
def test_the_command_runs_on_worker_processes(tmp_path, cli):
    array = photograph(1100, 300)
    tifffile.imwrite(tmp_path / "a.tif", array)
    done = cli("compress", tmp_path / "a.tif", tmp_path / "a", "--psnr", "35", "--workers", "2")
    assert done.returncode == 0, done.stderr
    assert "3 slices" in done.stderr
    stpdask.compress(array, tmp_path / "b", psnr=35)
    assert stream_of(tmp_path / "a") == stream_of(tmp_path / "b")
