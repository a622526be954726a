"""Whatever fails while an output is put in place, a whole copy is left, and the error says where."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import zarr

import stpdask
from stpdask import RunError

OLD, NEW = np.eye(40, dtype="uint8"), np.ones((50, 40), "uint8")


@pytest.mark.slow
@pytest.mark.parametrize("failing", ["_copy_basic", "_bulk_delete"])
def test_on_s3(s3, monkeypatch, failing):
    def fail(self, path, *arguments, **options):
        if failing == "_bulk_delete" and ".partial" in path[0]:
            return real(self, path, *arguments, **options)
        raise OSError("connection lost")

    stpdask.ingest(OLD, url := f"s3://bucket/{failing}/a.zarr")
    real = getattr(type(s3), failing)
    with monkeypatch.context() as patch, pytest.raises(RunError, match="connection lost") as caught:
        patch.setattr(type(s3), failing, fail)
        stpdask.ingest(NEW, url, overwrite=True)
    whole = re.search(r"whole new output is at (\S+):", str(caught.value))[1]
    np.testing.assert_array_equal(zarr.open_array(whole, mode="r")[...], NEW)
    stpdask.ingest(NEW, url, overwrite=True)
    np.testing.assert_array_equal(zarr.open_array(url, mode="r")[...], NEW)
    assert not s3.exists(whole)


@pytest.mark.slow
def test_keys_that_a_bulk_delete_leaves_do_not_lock_a_store(s3, monkeypatch):
    async def delete_nothing(self, paths, **options):
        return []

    monkeypatch.setattr(type(s3), "_bulk_delete", delete_nothing)
    for _ in range(2):
        stpdask.decompose(OLD, "s3://bucket/locked", block=2, rank=2, overwrite=True)
    assert sorted(name.rpartition("/")[2][:3] for name in s3.ls("bucket/locked")) == ["g2-", "zar"]


def test_on_disk_when_neither_copy_can_be_moved_into_place(tmp_path, monkeypatch):
    def rename(source, destination):
        if Path(destination) == tmp_path / "a.zarr":
            raise OSError("the server went away")
        return real(source, destination)

    stpdask.ingest(OLD, tmp_path / "a.zarr")
    real = os.replace
    with monkeypatch.context() as patch, pytest.raises(RunError, match="went away") as caught:
        patch.setattr(os, "rename", rename), patch.setattr(os, "replace", rename)
        stpdask.ingest(NEW, tmp_path / "a.zarr", overwrite=True)
    monkeypatch.setattr("psutil.pid_exists", lambda pid: False)
    stpdask.ingest(NEW, tmp_path / "b.zarr")  # which clears what dead runs left
    new, old = re.search(r"is at (\S+) and the old one at (\S+):", str(caught.value)).groups()
    np.testing.assert_array_equal(zarr.open_array(new)[...], NEW)
    np.testing.assert_array_equal(zarr.open_array(old)[...], OLD)
