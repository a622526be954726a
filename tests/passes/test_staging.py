import pickle
import threading
import tracemalloc
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import stpdask
from stpdask import InputError
from stpdask.base.files.folders import open_folder
from stpdask.base.progress import Progress
from stpdask.base.raster.grid import Grid
from stpdask.cluster.workers import Workers
from stpdask.io.readers.files import File
from stpdask.io.readers.pictures import picture
from stpdask.io.readers.tiff import segments
from stpdask.passes.runner import Run
from stpdask.passes.stage import stage
from stpdask.plan.capacity import Capacity
from stpdask.plan.staging import Staging, plan_staging
from stpdask.plan.tiles import MAX_TASKS
from stpdask.store.workspace import DamagedWorkError, FolderWorkspace, MemoryWorkspace
from tests.io.readers.helpers import SHOWN, assert_reads, noise, opened, pixels

pytestmark = pytest.mark.usefixtures("as_if_large")

ROOMY = Capacity(2, 400_000_000)


def new_run(folder=None, capacity=ROOMY):
    if folder:
        folder.mkdir(exist_ok=True)
    return Run(
        Workers(capacity),
        Progress(),
        FolderWorkspace(open_folder(str(folder))) if folder else MemoryWorkspace(),
    )


@pytest.fixture
def segment_reads(monkeypatch):
    """How often the TIFF segment at each offset was fetched."""
    counts, lock, ranges = Counter(), threading.Lock(), File.ranges

    def counted(self, starts, sizes):
        with lock:
            counts.update(starts)
        return ranges(self, starts, sizes)

    monkeypatch.setattr(File, "ranges", counted)
    return counts


@pytest.fixture
def stack(tmp_path):
    data = noise((40, 64, 96), "uint16")
    tifffile.imwrite(tmp_path / "stack.tif", data, compression="zlib")
    return opened(tmp_path / "stack.tif"), data


def test_only_what_needs_it_is_staged(tmp_path, stack):
    tifffile.imwrite(tmp_path / "tiled.tif", noise((256, 256, 3)), tile=(64, 64), compression="zlib")
    assert plan_staging(opened(tmp_path / "tiled.tif"), (64, 128, 3), ROOMY, True) is None
    assert plan_staging(stack[0], (64, 96, 8), ROOMY, True) is None
    assert plan_staging(stack[0], (16, 16, 40), ROOMY, False) is not None
    assert plan_staging(opened(stack[1]), (8, 8, 96), ROOMY, False) is None
    assert plan_staging(opened(stack[1]), (8, 8, 96), ROOMY, True) is not None


@pytest.mark.parametrize("on_disk", [True, False])
def test_no_frame_is_decoded_twice(tmp_path, stack, segment_reads, on_disk):
    source, data = stack
    capacity = Capacity(2, 400_000)
    staging = plan_staging(source, (16, 32, 40), capacity, False)
    assert staging.tasks > 2 and staging.task_bytes <= capacity.task_memory
    staged = stage(new_run(tmp_path / "work" if on_disk else None), source, staging)
    assert_reads(staged, data)
    assert len(segment_reads) == 40 and set(segment_reads.values()) == {1}
    if on_disk:
        assert len(pickle.dumps(staged)) < 2000
        written = sum(path.stat().st_size for path in tmp_path.glob("work/stage.*"))
        assert data.nbytes < written <= staging.scratch_bytes


sides = st.tuples(*[st.integers(1, 12)] * 3)


@given(shape=sides, batch=sides, cell=sides)
def test_any_batches_and_cells(tmp_path_factory, shape, batch, cell):
    data = noise(shape, "complex64")
    staging = Staging(batch, batch, cell, 8, tasks=2, task_bytes=0, scratch_bytes=0)
    assert_reads(stage(new_run(tmp_path_factory.mktemp("work")), opened(data), staging), data, windows=4)


def test_a_second_run_stages_only_what_is_left(tmp_path, stack, segment_reads):
    source, data = stack
    staging = plan_staging(source, (16, 32, 40), Capacity(2, 400_000), False)
    stage(new_run(tmp_path / "work"), source, staging)
    for path in [*tmp_path.glob("work/done.*"), tmp_path / "work/stage.0.0.0"]:
        path.unlink()
    segment_reads.clear()
    assert_reads(stage(new_run(tmp_path / "work"), source, staging), data)
    assert len(segment_reads) == staging.batch[2] < 40


@pytest.mark.parametrize("harm", ["delete", "cut", "flip", "swap"])
def test_harmed_staged_files_never_read_as_pixels(tmp_path, stack, harm):
    staging = plan_staging(stack[0], (16, 32, 40), Capacity(2, 400_000), False)
    staged = stage(new_run(tmp_path / "work"), stack[0], staging)
    path = tmp_path / "work/stage.0.0.0"
    data, other = path.read_bytes(), (tmp_path / f"work/stage.0.0.{staging.batch[2]}").read_bytes()
    path.unlink()
    if harm != "delete":
        path.write_bytes({"cut": data[:-1], "flip": bytes([data[0] ^ 1]) + data[1:], "swap": other}[harm])
    with pytest.raises(DamagedWorkError, match=r"stage\.0\.0\.0"):
        pixels(staged)


@pytest.mark.parametrize("chunks", [(7, 50, 60), ((3, 20, 7), (1, 49), 25)])
@pytest.mark.parametrize("on_disk", [True, False])
def test_each_dask_chunk_is_computed_once(tmp_path, chunks, on_disk, monkeypatch):
    monkeypatch.setattr("stpdask.plan.staging.BATCH_BYTES", 1000)
    data, calls = noise((30, 50, 60)), []
    lazy = da.from_array(data, chunks).map_blocks(
        lambda block: calls.append(1) or block, meta=data[:0, :0, :0]
    )
    source = opened(lazy, axes="ZYX")
    staging = plan_staging(source, (8, 8, 30), ROOMY, False)
    assert not calls
    assert_reads(stage(new_run(tmp_path / "work" if on_disk else None), source, staging), data)
    assert len(calls) == lazy.npartitions


@pytest.mark.parametrize("orientation", [1, 3, 5, 6])
def test_a_single_strip_is_streamed_once_within_the_budget(tmp_path, segment_reads, monkeypatch, orientation):
    monkeypatch.setattr(segments, "LARGE_STRIP", 1 << 20)
    monkeypatch.setattr(segments, "STREAM_MEMORY", 7 << 20)
    data, tags = np.tile(noise((5000, 8), top=3), 750), [(274, "H", 1, orientation)]
    tifffile.imwrite(tmp_path / "a.tif", data, compression="zlib", rowsperstrip=5000, extratags=tags)
    source, capacity = opened(tmp_path / "a.tif"), Capacity(1, 16_000_000)
    staging = plan_staging(source, (512, 512, 1), capacity, False)
    run = new_run(tmp_path / "work", capacity)
    stage(new_run(), opened(data[:1]), Staging(*[(1, 6000, 1)] * 3, 1, 1, 0, 0))  # imports are not counted
    tracemalloc.start()
    staged = stage(run, source, staging)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= staging.task_bytes <= capacity.task_memory < data.nbytes
    assert set(segment_reads.values()) == {1}
    assert np.array_equal(pixels(staged), SHOWN[orientation](data))


@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_a_picture_over_the_budget_streams_or_is_refused(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(picture, "_VIPS_MEMORY", 0)
    Image.fromarray(np.tile(noise((4000, 4, 3)), (1, 100, 1))).save(path := tmp_path / f"a.{suffix}")
    source, capacity = opened(path), Capacity(1, 4_500_000)
    staging = plan_staging(source, (64, 64, 3), capacity, False)
    assert staging.tasks == 1 and staging.batch[0] < 4000
    assert np.array_equal(pixels(stage(new_run(tmp_path / "work"), source, staging)), pixels(source))
    monkeypatch.setattr(picture, "_has_vips", lambda: False)
    with pytest.raises(InputError, match=r"can only be decoded whole.*memory.*'vips' extra"):
        plan_staging(opened(path), (64, 64, 3), capacity, False)
    assert plan_staging(opened(path), (64, 64, 3), ROOMY, False).batch == (4000, 400, 3)


def test_a_small_file_is_decoded_once_and_not_staged(stack, segment_reads, monkeypatch):
    monkeypatch.setattr("stpdask.io.readers.derived.views.HELD_BYTES", 1 << 20)
    source = opened(stack[0].name)
    assert plan_staging(source, (16, 32, 40), ROOMY, True) is None
    for window in Grid.over((64, 96, 40), (16, 32, 40)):
        source.read(window)
    assert set(segment_reads.values()) == {1}


def test_a_lazy_array_decodes_each_frame_once(stack, segment_reads, monkeypatch):
    monkeypatch.setattr("stpdask.passes.lazy.CHUNK_SAMPLES", 1000)
    lazy = stpdask.read(stack[0].name).data
    assert not segment_reads and lazy.npartitions > 1
    np.testing.assert_array_equal(lazy, stack[1])
    assert set(segment_reads.values()) == {1}


@pytest.mark.parametrize(
    ("side", "frames", "tile"), [(1024, 2000, (128, 64, 2000)), (4096, 200_000, (8, 8, 200_000))]
)
def test_deep_stacks_plan_within_bounds(side, frames, tile):
    source = opened(np.broadcast_to(np.uint16(0), (frames, side, side)), axes="ZYX")
    source.chunks = (side, side, 1)
    staging = plan_staging(source, tile, ROOMY, True)
    assert staging.task_bytes <= ROOMY.task_memory and staging.tasks <= MAX_TASKS
    assert staging.batch[:2] == (side, side) and staging.batch[2] >= 8
