import json

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import stpdask
from stpdask.base.files.folders import LocalFolder
from stpdask.plan.capacity import Capacity
from stpdask.plan.ingest import plan_ingest
from stpdask.plan.staging import plan_staging
from tests.io.readers.helpers import assert_reads, noise, opened

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr("stpdask.plan.ingest.SHARD_BYTES", 20_000)
    monkeypatch.setattr("stpdask.plan.ingest.CHUNK_BYTES", 5_000)


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((70, 90), "YX"), ((70, 40, 45), "ZYX"), ((5, 7, 3, 9, 11), "TZCYX"), ((50, 41, 40, 3), "TYXS")],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_any_shape_comes_back(tmp_path, small_shards, shape, axes, lazy):
    data = noise(shape, "int16")
    report = stpdask.ingest(
        da.from_array(data, 20) + 0 if lazy else data, tmp_path / "a.zarr", axes=axes, nodata=-1
    )
    array = zarr.open_array(tmp_path / "a.zarr")
    np.testing.assert_array_equal(array[...], data)
    assert (report.chunks, report.staged) == (list(array.chunks), lazy)
    source = opened(tmp_path / "a.zarr")
    assert (source.layout.axes, source.metadata.holes.nodata) == (axes, -1)
    assert [path.name for path in tmp_path.iterdir()] == ["a.zarr"]


def test_metadata_is_kept(tmp_path):
    tags = [(33550, "d", 3, (1, 2, 0)), (42113, "s", 0, "9")]
    data = noise((40, 50, 3), "uint16", 4095)
    tifffile.imwrite(tmp_path / "a.tif", data, bitspersample=12, iccprofile=b"profile", extratags=tags)
    stpdask.ingest(tmp_path / "a.tif", tmp_path / "a.zarr")
    assert opened(tmp_path / "a.zarr").metadata == opened(tmp_path / "a.tif").metadata
    assert set(stpdask.read(tmp_path / "a.zarr").metadata) == {"colour", "bits", "icc", "nodata", "spacing"}
    assert_reads(opened(tmp_path / "a.zarr"), data, windows=2)


def test_an_ingested_stack_needs_no_staging():
    source, capacity = (
        opened(np.broadcast_to(np.uint16(0), (2000, 1024, 1024)), axes="ZYX"),
        Capacity(2, 4 * 10**8),
    )
    source.chunks = (1024, 1024, 1)
    plan = plan_ingest(source, capacity, False)
    assert plan.staging is None and plan.task_bytes <= capacity.task_memory
    source.chunks = plan.chunk
    assert [plan_staging(source, tile, capacity, False) for tile in [(128, 64, 2000), (512, 512, 32)]] == [
        None
    ] * 2


def test_existing_things_are_safe(tmp_path):
    out = tmp_path / "a.zarr"
    assert stpdask.ingest(noise((8, 9)), out, dry_run=True).dry_run and not out.exists()
    stpdask.ingest(noise((8, 9)), out)
    with pytest.raises(stpdask.InputError, match="overwrite"):
        stpdask.ingest(noise((4, 5)), out)
    with pytest.raises(stpdask.InputError, match="overlaps the input"):
        stpdask.ingest(out, out, overwrite=True)
    with pytest.raises(stpdask.InputError, match="plain Zarr"):
        stpdask.ingest(out, tmp_path / "b.tif")
    stpdask.ingest(noise((4, 5)), out, overwrite=True)
    assert opened(out).layout.shape == (4, 5)


def test_scratch_is_checked_first_and_a_failure_leaves_nothing(tmp_path, small_shards, monkeypatch):
    Image.fromarray(noise((600, 600, 3))).save(path := tmp_path / "a.png")
    path.write_bytes(path.read_bytes()[:5000] + bytes(50) + path.read_bytes()[5050:])
    with pytest.raises(stpdask.InputError, match=r"a\.png: cannot be read"):
        stpdask.ingest(path, tmp_path / "a.zarr")
    monkeypatch.setattr(LocalFolder, "free_bytes", lambda self: 1000)
    with pytest.raises(stpdask.InputError, match=r"needs 1\.\d+ MB of disk space"):
        stpdask.ingest(path, tmp_path / "a.zarr")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_the_command_on_worker_processes(tmp_path, cli):
    tifffile.imwrite(tmp_path / "a.tif", data := noise((40, 64, 96)), compression="zlib", metadata=None)
    done = cli("ingest", "a.tif", "a.zarr", "--workers", 1, "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["axes"] == "IYX" and "--axes" in done.stderr
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a.zarr")[...], data)


@pytest.mark.slow
def test_arrays_of_this_process_reach_a_clusters_workers(tmp_path):
    from distributed import Client

    data = noise((40, 50, 6))
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, **loopback) as client:
        sources = [
            data,
            da.from_array(data, 16).persist(scheduler=client) + 0,
            zarr.create_array({}, data=data),
        ]
        for index, source in enumerate(sources):
            assert stpdask.ingest(source, tmp_path / f"{index}.zarr").staged
            np.testing.assert_array_equal(zarr.open_array(tmp_path / f"{index}.zarr")[...], data)
