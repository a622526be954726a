"""stpdask inside the caller's own Dask: their Client, their tasks and their graphs."""

import logging
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from distributed import Client, Event, LocalCluster, get_task_stream, secede

import stpdask
from stpdask import InputError
from stpdask.cluster.remote import task_memory
from tests.pictures import noise, photograph
from tests.system import ROOT, until

pytestmark = pytest.mark.slow

MODEL = {"block": 4, "rank": 8}
PICTURE = photograph(300, 400)


@pytest.fixture(scope="module")
def cluster():
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    options = {"scheduler_kwargs": {"dashboard": False}, "silence_logs": 50, "memory_limit": 2 * 10**9}
    with LocalCluster(n_workers=1, threads_per_worker=2, **loopback, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def error():
    return pytest.approx(stpdask.decompose(PICTURE, **MODEL, scheduler="threads").model_error, rel=1e-4)


@pytest.fixture
def private(tmp_path, monkeypatch):
    """A folder that the workers cannot see, since each process has its own /proc/self/cwd."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "private").mkdir()
    return "/proc/self/cwd/private"


def spans(cluster, name):
    return cluster.scheduler.extensions["spans"].spans_search_by_name.get((name,), [])


def test_a_given_client_runs_a_command_as_one_span(cluster, error, tmp_path):
    with Client(cluster, set_as_default=False) as client:
        before = len(spans(cluster, "stpdask-decompose"))
        assert stpdask.decompose(PICTURE, tmp_path / "s", **MODEL, scheduler=client).model_error == error
        (span,) = spans(cluster, "stpdask-decompose")[before:]
        assert len(span.groups) > 1 and "span" not in dask.get_annotations()
        stpdask.factors(tmp_path / "s", tmp_path / "f.zarr", scheduler=client)
        assert len(spans(cluster, "stpdask-factors")) == 1

        np.save(tmp_path / "a.npy", PICTURE)
        config = {"output": str(tmp_path / "runs"), "inputs": str(tmp_path / "a.npy"), "grid": MODEL}
        assert stpdask.sweep(config, scheduler=client).runs[0].model_error == error
        assert client.status == "running"
    with pytest.raises(InputError, match="Client that is closed"):
        stpdask.decompose(PICTURE, **MODEL, scheduler=client)
    with pytest.raises(InputError, match="'threads' or a distributed Client"):
        stpdask.decompose(PICTURE, **MODEL, scheduler=cluster)


def test_threads_stay_in_this_process(client, error):
    lazy = da.from_array(PICTURE, (100, 100, 3)).map_blocks(np.copy)
    with get_task_stream(client) as stream:
        for stage in ("auto", "never"):
            assert stpdask.decompose(lazy, **MODEL, scheduler="threads", stage=stage).model_error == error
    assert not stream.data
    assert stpdask.decompose(lazy.persist() + 0, **MODEL, scheduler="threads").model_error == error


def test_a_small_array_needs_no_shared_folder(client, private, error, caplog):
    with caplog.at_level(logging.INFO, "stpdask"):
        assert stpdask.decompose(PICTURE, **MODEL, scratch=private).model_error == error
        assert stpdask.compress(PICTURE, f"{private}/s", lossless=True).max_abs_error == 0
    assert caplog.text.count("share no folder") == 2
    assert os.listdir(private) == ["s"]  # noqa: PTH208


def test_a_store_out_of_the_workers_reach_is_not_called_damaged(client, private):
    result = stpdask.decompose(PICTURE, f"{private}/s", **MODEL)
    with pytest.raises(InputError, match="private/s is out of reach") as caught:
        result.reconstruct().compute()
    assert "restore it" not in str(caught.value)


def test_persisted_and_stored_arrays_are_read_where_they_are(client, error, tmp_path):
    persisted = da.from_array(PICTURE, (100, 200, 3)).map_blocks(np.copy).persist()
    zarr.create_array(tmp_path / "a.zarr", data=PICTURE, chunks=(100, 200, 3))
    for index, source in enumerate([persisted, da.from_zarr(tmp_path / "a.zarr")]):
        assert "stage" not in stpdask.decompose(source, **MODEL, dry_run=True).tasks
        assert stpdask.decompose(source, **MODEL).model_error == error
        assert not stpdask.ingest(source, tmp_path / f"{index}.zarr").staged
        np.testing.assert_array_equal(zarr.load(tmp_path / f"{index}.zarr"), PICTURE)
    offset = client.scatter(np.uint8(0))
    derived = persisted.map_blocks(np.add, offset, dtype="uint8")
    assert stpdask.decompose(derived, **MODEL, stage="never").model_error == error


def test_tasks_that_wait_for_persisted_chunks_leave_their_slots_to_them(client, error):
    def when_read(block, gate):
        return block

    def opened_late():
        secede()
        Event("read").wait()

    gate = client.submit(opened_late, pure=False)
    persisted = da.from_array(PICTURE, (100, 200, 3)).map_blocks(when_read, gate, dtype="uint8").persist()
    scheduler = client.cluster.scheduler

    def open_gate():
        until(lambda: sum(len(worker.long_running) for worker in scheduler.workers.values()) > 1, "a reader")
        Event("read", client).set()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(open_gate)
        assert stpdask.decompose(persisted, **MODEL).model_error == error


def test_data_of_this_process_that_may_not_be_copied(client, error):
    assert stpdask.decompose(PICTURE, **MODEL, stage="never").model_error == error
    large = da.from_array(np.zeros((2000, 2000), "float32"), 500) + 1
    with pytest.raises(InputError, match=r"has its data in this process.*scheduler='threads'"):
        stpdask.decompose(large, **MODEL, stage="never")


def test_large_factors_in_memory_stay_out_of_the_graph(cluster):
    result = stpdask.decompose(noise((500, 500)), block=1, rank=400, solver="exact")
    expected = result.reconstruct().compute()
    with Client(cluster) as client:
        arrays = [result.reconstruct(), result.to_xarray().data, *result.factors()]
        arrays += [result.truncate(300).reconstruct(rounded=False), result @ np.ones(500)]
        assert max(len(pickle.dumps(array)) for array in arrays) < 50_000
        assert sum(key.startswith("MemoryArrays") for key in client.who_has() if isinstance(key, str)) == 1
        for array in arrays[:2]:
            np.testing.assert_allclose(array.compute(), expected, atol=1e-9)
        np.testing.assert_allclose(
            arrays[0][:9, :9].compute(scheduler="threads"), expected[:9, :9], atol=1e-9
        )
        np.testing.assert_allclose(arrays[-1].compute(), expected.sum(axis=1), atol=1e-9)
        assert stpdask.evaluate(expected, arrays[0]).max_abs_error < 1e-9
    with Client(cluster):  # the array outlives the client that it was made under
        np.testing.assert_allclose(arrays[0].compute(), expected, atol=1e-9)


def test_a_call_inside_a_task_takes_that_threads_share(client, error, tmp_path):
    def capacity(**options):
        from stpdask.api.running.session import start_session
        from stpdask.base.settings import RunSettings

        with start_session(RunSettings(**options)) as session:
            return session.workers.capacity.slots, session.workers.capacity.task_memory

    assert client.submit(capacity).result() == (1, task_memory(2 * 10**9, 2))
    assert client.submit(capacity, memory="100MB").result() == (1, 10**8)
    files = [tmp_path / f"{index}.npy" for index in range(3)]
    for file in files:
        np.save(file, PICTURE)
    results = client.gather(client.map(stpdask.decompose, files, **MODEL))
    assert [result.model_error for result in results] == [error] * 3

    np.save(wide := tmp_path / "wide.npy", np.zeros((3400, 3400), "uint8"))
    plan = client.submit(stpdask.decompose, wide, block=1000, rank=1, dry_run=True).result()
    assert plan.task_memory_bytes > task_memory(2 * 10**9, 2) and "2 of its worker's threads" in plan.workers


def test_the_flat_field_pipeline_takes_small_planar_images_and_fails_in_one_line(tmp_path):
    picture = np.moveaxis(photograph(40, 56), 2, 0)
    tifffile.imwrite(tmp_path / "a.tif", picture, photometric="rgb", planarconfig="separate")
    tifffile.imwrite(tmp_path / "grey.tif", picture[0])

    def run(*arguments):
        command = [sys.executable, ROOT / "pipelines" / "flat_field.py", *arguments, "--workers=1"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    assert (done := run("a.tif", "out")).returncode == 0, done.stderr
    y, x = (np.linspace(-1, 1, 512)[:side] for side in picture.shape[1:])
    model = stpdask.open(tmp_path / "out" / "factors.stp.zarr").reconstruct().compute()
    total = model + zarr.load(tmp_path / "out" / "residual.zarr")
    np.testing.assert_allclose(total, picture / (1 - 0.15 * np.add.outer(y**2, x**2)), atol=1e-3)
    done = run("grey.tif", "grey", "--rank=200")
    assert done.returncode == 1 and "rank 200" in done.stderr and "Traceback" not in done.stderr


def test_the_flat_field_pipeline(tmp_path):
    picture = photograph(700, 1100)
    tifffile.imwrite(tmp_path / "a.tif", picture, tile=(256, 256))
    command = [
        sys.executable,
        ROOT / "pipelines" / "flat_field.py",
        "a.tif",
        "out",
        "--rank=30",
        "--workers=1",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert int(re.search(r"peaked at (\d+) MB", done.stdout)[1]) < 1000

    y, x = (np.linspace(-1, 1, 512)[np.arange(side) % 512] for side in picture.shape[:2])
    corrected = picture / (1 - 0.15 * np.add.outer(y**2, x**2))[..., None]
    result = stpdask.open(tmp_path / "out" / "factors.stp.zarr")
    assert "stage" not in result.info().passes
    residual = zarr.load(tmp_path / "out" / "residual.zarr")
    np.testing.assert_allclose(result.reconstruct().compute() + residual, corrected, atol=1e-3)
