"""What may be replaced, and what is left after a failure."""

import os
import resource
import signal
import subprocess
import sys

import fsspec
import numpy as np
import pytest
import tifffile
import zarr

from stpdask.base.errors import InputError, RunError
from stpdask.io.output import replacing
from tests.io.writers.models import KnownModel, noise

pytestmark = pytest.mark.usefixtures("small_tiles")

NAMES = ["out.tif", "out.ome.tif", "out.zarr", "out.ome.zarr", "out.nc", "out.npy", "out.png", "out.jpg"]


class Failing(KnownModel):
    def decode(self, window, *rest):
        if window.rows.start >= 64:
            raise RunError("broken")
        return super().decode(window, *rest)


def names(folder):
    return [path.name for path in folder.iterdir()]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", NAMES)
def test_the_old_output_stays_until_the_new_one_is_whole(write, tmp_path, name):
    failing = Failing(noise((100, 40), seed=1), "YX")
    with pytest.raises(RunError, match="broken"):
        write(failing, name)
    assert not contents(tmp_path)
    write(KnownModel(noise((100, 40)), "YX"), name)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="already exists; use overwrite=True"):
        write(failing, name)
    with pytest.raises(RunError, match="broken"):
        write(failing, name, overwrite=True)
    write(failing, name, overwrite=True, dry_run=True)
    assert contents(tmp_path) == before
    write(KnownModel(noise((9, 9)), "YX"), name, overwrite=True)
    assert contents(tmp_path) != before and names(tmp_path) == [name]


@pytest.mark.parametrize(("name", "room"), [*((name, 900) for name in NAMES), ("out.nc", 50_000)])
def test_a_write_that_the_system_refuses_names_the_output(write, tmp_path, name, room):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(RunError, match=f"{name}: File too large"):
            write(KnownModel(noise((300, 290)), "YX"), name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not contents(tmp_path)


def test_what_is_not_ours_is_never_replaced(write, tmp_path):
    zarr.create_array(tmp_path / "theirs.zarr", shape=(2,), dtype="uint8")
    (tmp_path / "folder.tif").mkdir()
    (tmp_path / "file.zarr").write_text("mine")
    os.mkfifo(tmp_path / "pipe.png")
    before = contents(tmp_path)
    for name in ("theirs.zarr", "folder.tif", "file.zarr", "pipe.png"):
        with pytest.raises(InputError, match="never replaced"):
            write(KnownModel(noise((9, 9)), "YX"), name, overwrite=True)
    with pytest.raises(InputError, match=r"file.zarr/a.png: cannot be written"):
        write(KnownModel(noise((9, 9)), "YX"), "file.zarr/a.png")
    assert contents(tmp_path) == before


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder_is_refused(write, tmp_path):
    (tmp_path / "locked").mkdir(mode=0o500)
    with pytest.raises(InputError, match="cannot be written: Permission denied"):
        write(KnownModel(noise((9, 9)), "YX"), "locked/a.png")


def test_an_output_that_appears_meanwhile_is_kept(tmp_path):
    path = tmp_path / "a.png"
    with pytest.raises(InputError, match="already exists"), replacing(path, False, [], folder=False):
        path.write_text("first")
    assert contents(tmp_path) == {path: b"first"}


def test_a_link_is_written_through(write, tmp_path):
    (tmp_path / "link.npy").symlink_to("real.npy")
    write(KnownModel(noise((9, 9)), "YX"), "link.npy")
    assert (tmp_path / "link.npy").is_symlink() and np.load(tmp_path / "real.npy").shape == (9, 9)


def test_the_next_run_clears_what_a_killed_one_left(write, tmp_path):
    script = (
        "import os, sys; from stpdask.io.output import replacing\n"
        "with replacing(sys.argv[1], False, [], False) as path:\n"
        "    open(path, 'w').close(); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "a.png"]).returncode == -signal.SIGKILL
    (left,) = names(tmp_path)
    assert left.endswith(".partial")
    write(KnownModel(noise((9, 9)), "YX"), "a.png")
    assert names(tmp_path) == ["a.png"]


def test_outputs_to_a_url(write, tmp_path):
    memory, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    for array in (noise((100, 40)), noise((50, 40), seed=1)):
        for name in ("a.zarr", "a.ome.zarr", "a.tif"):
            write(KnownModel(array, "YX"), f"{root}/{name}", overwrite=True)
        np.testing.assert_array_equal(zarr.open_array(f"{root}/a.zarr")[...], array)
        np.testing.assert_array_equal(zarr.open_group(f"{root}/a.ome.zarr")["0"][...], array)
        np.testing.assert_array_equal(tifffile.imread(memory.open(f"{root}/a.tif"), key=0), array)
    assert len(memory.ls(root)) == 3 and not memory.exists(f"{root}/a.ome.zarr/2")
    with pytest.raises(InputError, match="already exists"):
        write(KnownModel(array, "YX"), f"{root}/a.zarr")


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr"])
def test_a_file_added_to_a_zarr_is_not_deleted(write, tmp_path, name):
    write(model := KnownModel(noise((9, 9)), "YX"), name)
    (tmp_path / name / "NOTES.txt").write_text("mine")
    with pytest.raises(InputError, match=r"holds 'NOTES\.txt'"):
        write(model, name, overwrite=True)
    assert (tmp_path / name / "NOTES.txt").read_text() == "mine"


@pytest.mark.parametrize("suffix", ["tif", "zarr"])
def test_brackets_in_a_url_are_no_pattern(write, tmp_path, suffix):
    root, model = f"memory://{tmp_path.name}", KnownModel(noise((9, 9)), "YX")
    for name in ("a1", "a[1]", "a[1]"):
        write(model, f"{root}/{name}.{suffix}", overwrite=True)
    found = {key.split("/")[2] for key in fsspec.filesystem("memory").find(root)}
    assert found == {f"a1.{suffix}", f"a[1].{suffix}"}


@pytest.mark.parametrize("method", ["isdir", "pipe_file", "put_file"])
def test_a_clients_own_error_names_the_output(write, tmp_path, monkeypatch, method):
    def fail(*arguments, **options):
        raise RuntimeError("no connection")

    monkeypatch.setattr(type(fsspec.filesystem("memory")), method, fail)
    with pytest.raises((InputError, RunError), match=r"a\.tif: .*no connection"):
        write(KnownModel(noise((9, 9)), "YX"), f"memory://{tmp_path.name}/a.tif")
