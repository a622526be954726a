import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import stpdask
from stpdask.api.batch import many, names
from stpdask.base.files.folders import open_folder
from stpdask.store.lock import Lease
from tests.pictures import photograph
from tests.system import contents, one_line, started

MODEL = {"block": 4, "rank": 3}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()
    for number in (1, 2, 10):
        np.save(f"in/p{number}.npy", photograph(40 + number, 60))
    return tmp_path


def each(source="in/*.npy", out="out", **options):
    return stpdask.decompose(source, out, each=True, **MODEL | options)


def statuses(batch):
    return [run.status for run in batch.runs]


@pytest.mark.parametrize("small", [True, False])
def test_each_store_is_what_a_single_call_makes(monkeypatch, small):
    monkeypatch.setattr(many, "SMALL_SAMPLES", 10**6 * small)
    batch = each()
    assert [Path(run.store).name for run in batch.runs] == ["p1.stp.zarr", "p2.stp.zarr", "p10.stp.zarr"]
    for run in batch.runs:
        alone = stpdask.decompose(run.input, **MODEL)
        np.testing.assert_array_equal(stpdask.open(run.store).reconstruct(), alone.reconstruct())
        assert (run.status, run.model_error) == ("ok", pytest.approx(alone.model_error))


def test_a_rerun_skips_only_its_own_finished_work():
    assert statuses(each(dry_run=True)) == ["due"] * 3 and not Path("out").exists()
    each()
    before = contents("out")
    assert statuses(each()) == ["skipped"] * 3
    np.save("in/p2.npy", photograph(30, 30))
    with pytest.warns(stpdask.StpdaskWarning, match="1 of 3 inputs.*has changed since; use overwrite=True"):
        assert statuses(each()) == ["skipped", "failed", "skipped"]
    with pytest.warns(stpdask.StpdaskWarning, match="3 of 3 inputs.*with other settings"):
        each(rank=4)
    assert contents("out") == before
    assert statuses(each(overwrite=True)) == ["skipped", "ok", "skipped"]
    assert stpdask.open("out/p2.stp.zarr").shape == (30, 30, 3)


def test_inputs_of_one_name_get_stores_apart():
    for name in ("a/x.npy", "b/x.npy", "b/x.dat"):
        Path(name).parent.mkdir(exist_ok=True)
        shutil.copy("in/p1.npy", name)
    for out, source in (("o1", "[ab]/x.*"), ("o2", ["a/x.npy", "b/x.dat", "b/x.npy"])):
        names = [Path(run.store).relative_to(Path(out).absolute()) for run in each(source, out).runs]
        assert list(map(str, names)) == ["a/x.stp.zarr", "b/x.dat.stp.zarr", "b/x.npy.stp.zarr"]


def test_stores_beside_their_inputs_are_no_inputs():
    assert statuses(each("in", "in")) == ["ok"] * 3
    assert statuses(each("in", "in")) == ["skipped"] * 3


def test_a_store_that_another_process_writes_is_left_to_it():
    store = open_folder(str(Path("out/p2.stp.zarr").absolute()))
    store.create()
    lease = Lease(store)
    lease.acquire()
    try:
        assert statuses(each()) == ["ok", "pending", "ok"]
    finally:
        lease.release()
    assert statuses(each()) == ["skipped", "ok", "skipped"]


def test_a_store_that_was_complete_but_not_tidied_loses_its_work_files(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("stpdask.store.draft.Draft.tidy", lambda draft: None)
        each()
    assert len(list(Path("out").glob("*/work-*"))) == 3
    assert not each().failed and not list(Path("out").glob("*/work-*"))


@pytest.mark.slow
def test_an_input_that_needs_a_larger_share_of_the_budget_gets_fewer_workers(monkeypatch):
    monkeypatch.setattr("stpdask.cluster.local.available_cores", lambda: 4)
    monkeypatch.setattr("stpdask.cluster.local.WORTHWHILE_TASK_BYTES", 1)
    np.save("in/p2.npy", photograph(600, 600))
    settings = {"block": 1, "solver": "exact", "memory": "160MB"}
    with pytest.warns(stpdask.StpdaskWarning, match="fewer `workers`"):
        assert statuses(each(workers=4, **settings)) == ["ok", "failed", "ok"]
    assert statuses(each(out="again", **settings)) == ["ok"] * 3


def test_refusals_change_nothing(cli):
    before = contents(".")
    with pytest.raises(stpdask.InputError, match="no file matches"):
        each("in/*.tif")
    one_line(cli("compress", "in/p1.npy", "in/p2.npy", "--each"), 2, "p2.npy", "name a folder")
    one_line(cli("compress", "in/p1.npy", "in/p2.npy", "out"), 2, "--each")
    assert contents(".") == before


@pytest.mark.slow
def test_two_commands_share_a_batch_and_a_bad_file_stops_nothing():
    Path("in/cut.npy").write_bytes(Path("in/p1.npy").read_bytes()[:500])
    flags = ("out", "--each", "--psnr", 30, "--workers", 1)
    with (
        started("compress", "in/*", *flags, "--json") as first,
        started("compress", *sorted(Path("in").iterdir()), *flags) as second,
    ):
        (printed, said), (table, _) = first.communicate(timeout=250), second.communicate(timeout=250)
    assert (first.returncode, second.returncode) == (1, 1)
    assert "1 of 4 runs failed" in said and "cut.npy" in said.splitlines()[-1]
    rows = [line.split() for line in table.splitlines()[1:5]]
    assert json.loads(printed)["ok"] + sum(row[1] == "ok" for row in rows) == 3
    for number in (1, 2, 10):
        assert stpdask.evaluate(f"in/p{number}.npy", f"out/p{number}.stp.zarr", metrics="psnr").psnr >= 30


@pytest.mark.slow
def test_from_an_object_store_to_an_object_store(s3):
    s3.put("in", "bucket/batch-in", recursive=True)
    first = each("s3://bucket/batch-in/*.npy", "s3://bucket/batch-out")
    assert (first.ok, first.runs[2].store) == (3, "s3://bucket/batch-out/p10.stp.zarr")
    assert statuses(each("s3://bucket/batch-in", "s3://bucket/batch-out")) == ["skipped"] * 3


def store_names(batch):
    return {Path(run.input).name: Path(run.store).name.removesuffix(".stp.zarr") for run in batch.runs}


def save_as(name):
    """A real image, whatever its name says."""
    with Path("in", name).open("wb") as file:
        np.save(file, photograph(24, 30))


def test_what_is_no_image_is_skipped_and_listed(cli):
    first = each("in")
    sides = {
        "p1.xml": b"<Annotations/>",
        "p1.npy.md5": b"d41d8cd98f00b204e9800998ecf8427e",
        "p2.csv": b"x,y\n1,2\n",
        "p2.xlsx": b"PK\x03\x04\0\0",
        "README": "Größe".encode(),
        "Thumbs.db": b"\xd0\xcf\x11\xe0\0\0",
        "empty.log": b"",
        "notes/a.txt": b"later",
        "p1.hdr": b"exposure 20 ms",
    }
    Path("in/notes").mkdir()
    for name, data in sides.items():
        Path("in", name).write_bytes(data)
    np.save("in/times.npy", np.arange(9.0))
    np.savez("in/settings.npz", gain=2)
    Path("in/latest.out").symlink_to("gone")
    sides = [*sides, "times.npy", "settings.npz", "latest.out"]
    for output, status in (("out", "skipped"), ("fresh", "ok")):
        batch = each("in", output)
        assert (statuses(batch), store_names(batch)) == ([status] * 3, store_names(first))
        assert {Path(name).name for name in batch.not_images} == {name.split("/")[0] for name in sides}
    finished = cli("decompose", "in", "out", "--each", "--block", 4, "--rank", 3)
    assert finished.returncode == 0 and "not images" in finished.stdout and "p2.xlsx" in finished.stdout


def test_a_damaged_image_and_a_file_that_was_named_are_failures():
    save_as("good.scan")
    damaged = {
        "cut": Path("in/p1.npy").read_bytes()[:500],
        "empty.tif": b"",
        "page.png": b"<html>Not found</html>",
        "zeroed.scan": bytes(999),
        "IM0001": bytes(99),
        "weather.grb": b"GRIB",
    }
    for name, data in (damaged | {"p1.xml": b"<a/>"}).items():
        Path("in", name).write_bytes(data)
    with pytest.warns(stpdask.StpdaskWarning):
        assert {Path(run.input).name for run in each("in").runs if run.status == "failed"} == set(damaged)
        assert statuses(each(["in/p1.npy", "in/p1.xml"])) == ["skipped", "failed"]
        assert statuses(each("in/*.xml")) == ["failed"]


@pytest.mark.parametrize("released", [False, True])
def test_names_stay_as_other_images_come_and_go(monkeypatch, released):
    save_as("p2.dat")
    with monkeypatch.context() as patch:
        if released:  # whose stamps do not say which file a store is of
            patch.setattr(names.Stamp, "__str__", lambda stamp: f"{stamp.source}-{stamp.recipe}")
        each("in")
    Path("in/p2.dat").unlink()
    for name in ("p1.dat", "P1.bin", "p10"):
        save_as(name)
    batch = each("in")
    found = store_names(batch)
    assert (batch.skipped, batch.ok) == (3, 3) and found.pop("p10").startswith("p10.")
    assert found == {
        "p1.npy": "p1",
        "p2.npy": "p2.npy",
        "p10.npy": "p10",
        "p1.dat": "p1.dat",
        "P1.bin": "P1.bin",
    }
    Path("in/p10.npy").unlink()
    assert statuses(each("in")) == ["skipped"] * 5
    if not released:
        save_as("p1.npy")
        assert store_names(each("in", overwrite=True))["p1.npy"] == "p1"


def test_an_unfinished_store_keeps_its_name(monkeypatch):
    def fail(*arguments):
        raise stpdask.RunError("stopped")

    with monkeypatch.context() as patch, pytest.warns(stpdask.StpdaskWarning):
        patch.setattr("stpdask.store.draft.Draft.commit", fail)
        each("in")
    save_as("p1.dat")
    batch = each("in")
    assert (batch.ok, store_names(batch)["p1.npy"], store_names(batch)["p1.dat"]) == (4, "p1", "p1.dat")


def test_the_log_says_which_run_of_how_many(monkeypatch, capsys):
    monkeypatch.setattr(many, "SMALL_SAMPLES", 45 * 60 * 3)
    each(quiet=False)
    said = capsys.readouterr().err
    for number, name in enumerate(("p1", "p2", "p10"), start=1):
        assert re.search(rf"run {number} of 3: \S*{name}.npy: ratio", said)
    assert re.findall(r"run (\d) of 3: .*project", said) == ["3"]
