"""An input that changes while a command runs."""

import os
import pickle
import shutil
from contextlib import contextmanager
from contextvars import copy_context

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import stpdask
from stpdask.api.running import watching
from stpdask.api.running.session import Caller, caller, start_session
from stpdask.base.progress import Progress
from stpdask.base.settings import RunSettings
from stpdask.io.opening import crop
from stpdask.io.readers.arrays import npy
from stpdask.io.readers.tiff import opening as tiff
from stpdask.passes.stage import stage
from stpdask.plan.staging import plan_staging
from tests.io.readers.helpers import noise, opened, pixels
from tests.system import contents

DATA = noise((3, 40, 48))
FIT = {"block": 4, "rank": 2}


class Meddler(Progress):
    """Does something as the first pass begins, and keeps the names of the passes that finish."""

    def __init__(self, change):
        super().__init__()
        self.change, self.finished = change, []

    @contextmanager
    def bar(self, name, total):
        change, self.change = self.change, lambda: None
        change()
        yield lambda steps: None
        self.finished.append(name)

    def during(self, command, *arguments, **options):
        context = copy_context()
        context.run(caller.set, Caller(progress=self))
        return context.run(command, *arguments, **options)


def fails(path, change, command, *arguments, **options):
    with pytest.raises(stpdask.RunError, match="changed during the run") as caught:
        Meddler(change).during(command, *arguments, **options)
    assert str(path) in str(caught.value)


def touch(path):
    os.utime(path, ns=(1, path.stat().st_mtime_ns + 10**9))


def twin_of(path):
    """Another file of the same size and time."""
    twin, data = path.with_name(".twin"), path.read_bytes()
    twin.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    shutil.copystat(path, twin)
    return twin


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "a.npy", DATA[0])
    return tmp_path / "a.npy"


@pytest.mark.parametrize(
    ("command", "out", "options"),
    [
        (stpdask.decompose, "s.stp.zarr", FIT),
        (stpdask.compress, "s.stp.zarr", {"lossless": True}),
        (stpdask.ingest, "a.zarr", {}),
        (stpdask.restore, "a.tif", {"nodata": 7}),
    ],
)
def test_nothing_is_made_and_nothing_is_replaced(source, tmp_path, command, out, options):
    fails(source, lambda: touch(source), command, source, tmp_path / out, **options)
    assert list(tmp_path.iterdir()) == [source]

    command(source, tmp_path / out, **options)
    np.save(source, DATA[1])
    before = contents(tmp_path)
    fails(source, lambda: touch(source), command, source, tmp_path / out, overwrite=True, **options)
    assert contents(tmp_path) == before


def test_commands_that_write_nothing(source):
    fails(source, lambda: touch(source), stpdask.decompose, source, **FIT)
    fails(source, lambda: touch(source), stpdask.evaluate, source, stpdask.decompose(source, **FIT))
    fails(source, lambda: touch(source), stpdask.evaluate, source, DATA[1])
    fails(source, lambda: touch(source), stpdask.evaluate, DATA[1], stpdask.read(source))


def test_the_mask_of_restore(source, tmp_path):
    np.save(mask := tmp_path / "mask.npy", DATA[0] < 9)
    fails(mask, lambda: touch(mask), stpdask.restore, source, tmp_path / "out.npy", mask=mask)


@pytest.mark.parametrize(("command", "out"), [(stpdask.reconstruct, "o.npy"), (stpdask.factors, "o.npz")])
def test_a_store_is_an_input_too(source, tmp_path, command, out):
    stpdask.decompose(source, store := tmp_path / "s", **FIT)
    fails(store, lambda: touch(next(store.glob("g*/u/c*"))), command, store, tmp_path / out)
    fails(store, lambda: touch(store / "zarr.json"), command, store, tmp_path / out)
    assert not (tmp_path / out).exists()


def frames(folder):
    (folder := folder / "frames").mkdir()
    for index, frame in enumerate(DATA):
        Image.fromarray(frame).save(folder / f"{index}.png")
    (folder / "2.png.aux.xml").write_text("<PAMDataset/>")
    return folder, [folder / "1.png", folder / "2.png.aux.xml"]


def ome_set(folder):
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.ome.tif">urn:{z}</UUID></TiffData>'
        for z in range(3)
    )
    for z, plane in enumerate(DATA):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:{z}"><Image><Pixels '
            'DimensionOrder="XYZCT" Type="uint8" SizeX="48" SizeY="40" SizeZ="3" SizeC="1" SizeT="1">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(folder / f"{z}.ome.tif", plane, description=xml, metadata=None)
    return folder / "0.ome.tif", [folder / "2.ome.tif"]


def masked_tiff(folder):
    tifffile.imwrite(folder / "a.tif", DATA[0])
    tifffile.imwrite(folder / "a.tif.msk", (DATA[1] > 9).astype("uint8") * 255)
    (folder / "a.tfw").write_text("1 0 0 -1 5 5")
    return folder / "a.tif", [folder / "a.tif.msk", folder / "a.tfw"]


def zarr_group(folder):
    group = zarr.create_group(root := folder / "g.zarr")
    group.create_array("a", data=DATA, chunks=(1, 20, 24), dimension_names=("z", "y", "x"))
    group.create_array("x", data=np.arange(48.0), dimension_names=("x",))
    return root, [root / "a/c/2/1/1", root / "a/zarr.json", root / "zarr.json", root / "x/c/0"]


def nifti_pair(folder):
    nibabel.save(nibabel.Nifti1Pair(DATA.T, np.eye(4)), folder / "a.img")
    return folder / "a.img", [folder / "a.hdr"]


def virtual_hdf5(folder):
    with h5py.File(folder / "part.h5", "w") as part, h5py.File(folder / "a.h5", "w") as whole:
        layout = h5py.VirtualLayout(DATA[0].shape, DATA.dtype)
        layout[:] = h5py.VirtualSource(part.create_dataset("a", data=DATA[0]))
        whole.create_virtual_dataset("a", layout)
    return folder / "a.h5", [folder / "part.h5"]


@pytest.mark.parametrize("make", [frames, ome_set, masked_tiff, zarr_group, nifti_pair, virtual_hdf5])
def test_every_file_of_a_source_counts(tmp_path, make):
    source, files = make(tmp_path)
    for file in files:
        # A chunk is named by its array.
        named = str(file).partition("/c/")[0]
        fails(named, lambda file=file: touch(file), stpdask.decompose, source, **FIT)


@pytest.mark.parametrize("how", [os.replace, shutil.copy2])
@pytest.mark.parametrize("chunked", [False, True])
def test_another_file_of_the_same_size_and_time(source, tmp_path, how, chunked):
    file = source
    if chunked:
        zarr.create_array(source := tmp_path / "a.zarr", data=DATA[0], chunks=(20, 24), compressors=None)
        file = source / "c/1/1"
    twin = twin_of(file).rename(tmp_path / "twin")
    fails(source, lambda: how(twin, file), stpdask.decompose, source, **FIT)


@pytest.mark.parametrize("make", [frames, zarr_group])
def test_what_changes_no_pixel_fails_no_run(tmp_path, make):
    source, (file, *_) = make(tmp_path)
    (log := source / "job.out").write_text("begun")

    def meddle():
        file.chmod(0o400)
        os.link(file, tmp_path / "backup")
        log.write_text("still going")
        Image.fromarray(DATA[0]).save(source / "3.png")

    Meddler(meddle).during(stpdask.ingest, source, tmp_path / "out.zarr")
    np.testing.assert_array_equal(stpdask.read(tmp_path / "out.zarr").data, DATA)


def test_a_read_that_fails_is_blamed_on_the_change(source, tmp_path, as_if_large):
    fails(source, lambda: os.truncate(source, 200), stpdask.decompose, source, tmp_path / "s", **FIT)
    assert not (tmp_path / "s").exists()


def test_a_change_just_after_the_header_was_read(source, monkeypatch):
    def open_and_replace(*arguments, open_npy=npy.open_npy):
        stored = open_npy(*arguments)
        np.save(source, DATA[0].T.copy())
        touch(source)
        return stored

    monkeypatch.setattr(npy, "open_npy", open_and_replace)
    fails(source, lambda: None, stpdask.decompose, source, **FIT)


def test_a_file_that_a_library_found_is_read_again_once_its_version_is_known(tmp_path, monkeypatch):
    source, (member,) = ome_set(tmp_path)
    xml, waiting = tifffile.tiffcomment(member), [DATA[0]]

    def open_and_replace(*arguments, open_tiff=tiff.open_tiff):
        stored = open_tiff(*arguments)
        if waiting:
            tifffile.imwrite(member, waiting.pop(), description=xml + " " * 99, metadata=None)
        return stored

    monkeypatch.setattr(tiff, "open_tiff", open_and_replace)
    np.testing.assert_array_equal(pixels(opened(source)), DATA[[0, 1, 0]])


def test_a_long_run_stops_early(source, tmp_path, monkeypatch):
    monkeypatch.setattr(watching, "CHECK_SECONDS", 0)
    monkeypatch.setattr(watching, "CHECK_SHARE", np.inf)
    with pytest.raises(stpdask.RunError, match="changed during the run"):
        (meddler := Meddler(lambda: touch(source))).during(stpdask.decompose, source, tmp_path / "s", **FIT)
    assert meddler.finished == []


def test_work_is_kept_for_an_input_that_is_only_away(source, tmp_path):
    def after_reading():
        if len(away.finished) < 2:
            away.change = after_reading
        else:
            source.rename(tmp_path / "away")

    with pytest.raises(stpdask.RunError, match="moved or deleted"):
        (away := Meddler(after_reading)).during(stpdask.decompose, source, tmp_path / "s", **FIT)
    (tmp_path / "away").rename(source)
    assert stpdask.decompose(source, tmp_path / "s", **FIT).info()["passes"]["project"]["reused"]


def test_a_stopped_run_is_not_resumed_on_a_twin(source, tmp_path):
    def stop_after_reading():
        if len(stopper.finished) == 2:
            raise KeyboardInterrupt
        stopper.change = stop_after_reading

    with pytest.raises(KeyboardInterrupt):
        (stopper := Meddler(stop_after_reading)).during(stpdask.decompose, source, tmp_path / "s", **FIT)
    twin_of(source).replace(source)
    assert "reused" not in stpdask.decompose(source, tmp_path / "s", **FIT).info()["passes"]["project"]


def test_a_source_that_was_cropped_staged_and_sent_earlier(tmp_path, as_if_large):
    folder, (frame, _) = frames(tmp_path)
    part = crop(opened(folder), ((0, 32), (0, 32)), None)
    with start_session(RunSettings()) as session, session.run(part, scratch_bytes=1) as run:
        copy = stage(run, part, plan_staging(part, (4, 4, 3), session.workers.capacity, separate=False))
        assert copy is not part
        touch(frame)
        for earlier in (part, pickle.loads(pickle.dumps(part)), copy):
            fails(frame, lambda: None, stpdask.decompose, earlier, **FIT)


def test_an_image_that_was_rewritten_before_the_run_is_read_as_it_is_now(source, tmp_path):
    image = stpdask.read(source)
    np.save(source, np.asfortranarray(DATA[1]))
    touch(source)
    stpdask.ingest(image, tmp_path / "out.zarr")
    np.testing.assert_array_equal(stpdask.read(tmp_path / "out.zarr").data, DATA[1])
    np.save(source, DATA)
    with pytest.raises(stpdask.InputError, match="read it again"):
        stpdask.decompose(image, **FIT)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "key"), [("a.npy", "a.npy"), ("a.zarr", "a.zarr/c/0/0")])
def test_an_object_that_is_replaced(s3, source, tmp_path, name, key):
    zarr.create_array(tmp_path / "a.zarr", data=DATA[0], compressors=None)
    s3.put(str(tmp_path / name), f"bucket/{name}", recursive=True)
    url, other = f"s3://bucket/{name}", twin_of(tmp_path / key).read_bytes()
    Meddler(lambda: None).during(stpdask.decompose, url, **FIT)
    fails(url, lambda: s3.pipe(f"bucket/{key}", other), stpdask.decompose, url, **FIT)
