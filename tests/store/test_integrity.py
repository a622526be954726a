import json
import shutil

import numpy as np
import pytest
import zarr

import stpdask
from stpdask import InputError
from tests.pictures import photograph
from tests.system import contents

PICTURE = photograph(96, 120)
MAKERS = {
    "decompose": lambda path, **options: stpdask.decompose(
        PICTURE, path, block=4, rank=6, transform="pca", **options
    ),
    "compress": lambda path, **options: stpdask.compress(PICTURE, path, psnr=30, **options),
}


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 0x10
    path.write_bytes(data)


DAMAGE = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "extended": lambda path: path.write_bytes(path.read_bytes() + b"x"),
    "first byte": lambda path: flip(path, 0),
    "middle byte": lambda path: flip(path, path.stat().st_size // 2),
    "last byte": lambda path: flip(path, -1),
}


@pytest.fixture(scope="module", params=MAKERS)
def whole(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "store"
    MAKERS[request.param](path, nodata=0)
    return path


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_any_file_is_an_error_that_names_it(whole, damage, tmp_path):
    names = [name for name in contents(whole) if name.count("/") == 2]
    assert any("holes" in name or "stream" in name for name in names)
    for number, name in enumerate(names):
        copy = shutil.copytree(whole, tmp_path / str(number))
        DAMAGE[damage](copy / name)
        with pytest.raises(InputError, match=name):
            stpdask.verify(copy)
        with pytest.raises(InputError, match=name):
            stpdask.open(copy).reconstruct().compute()


def test_files_that_changed_places_are_noticed(tmp_path, monkeypatch):
    monkeypatch.setattr("stpdask.plan.publishing.FILE_BYTES", (30 * 4 * 6,) * 2)
    monkeypatch.setattr("stpdask.plan.publishing.LEAST_COLUMNS", 1)
    MAKERS["decompose"](tmp_path / "s")
    first, second = sorted((tmp_path / "s").glob("g*/u/c*"))[:2]
    assert first.stat().st_size == second.stat().st_size
    first.rename(tmp_path / "x"), second.rename(first), (tmp_path / "x").rename(second)
    with pytest.raises(InputError, match=f"2 damaged.*{first.name}.*{second.name}"):
        stpdask.verify(tmp_path / "s")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format_version": 2}, "format version 2, newer"),
        ({"features": ["wavelets/1"]}, r"newer release \(wavelets/1\)"),
        ({"kind": "other"}, "newer release"),
        ({"complete": False}, "unfinished"),
        ({"model": {"block": [2, 8]}}, "altered"),
    ],
)
def test_a_manifest_that_cannot_be_trusted_is_refused(whole, tmp_path, change, words):
    root = shutil.copytree(whole, tmp_path / "s") / "zarr.json"
    group = json.loads(root.read_text())
    group["attributes"]["stpdask"] |= change
    root.write_text(json.dumps(group, indent=2))
    for function in (stpdask.open, stpdask.info, stpdask.verify):
        with pytest.raises(InputError, match=words):
            function(root.parent)


def test_a_store_is_a_plain_zarr_group_that_records_how_it_was_made(whole):
    group = zarr.open_group(whole, mode="r")
    manifest = group.attrs["stpdask"]
    assert {name for name, _ in group[manifest["generation"]].arrays()} == set(manifest["arrays"])
    info = stpdask.info(whole)
    assert info.versions["stpdask"] == stpdask.__version__
    assert info.settings["nodata"] == 0
    assert (
        all(timing["seconds"] >= 0 and timing["tasks"] > 0 for timing in info.passes.values()) and info.passes
    )
    assert info.stored_bytes == sum(map(len, contents(whole).values()))
    assert stpdask.verify(whole).ok


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_what_exists_is_not_touched(make, tmp_path):
    make(tmp_path / "store")
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "thesis.txt").write_text("years")
    (tmp_path / "file").write_text("x")
    zarr.create_array(tmp_path / "other.zarr", data=np.ones(3))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="use overwrite=True"):
        make(tmp_path / "store")
    for name, words in {
        "mine": "never replaced",
        "other.zarr": "never replaced",
        "file": "is a file",
        "file/s": "is a file",
    }.items():
        with pytest.raises(InputError, match=words):
            make(tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


def test_a_store_may_not_overlap_its_input(tmp_path):
    MAKERS["decompose"](tmp_path / "store")
    zarr.create_array(tmp_path / "store" / "in.zarr", data=PICTURE)
    (tmp_path / "link").symlink_to(tmp_path / "store")
    before = contents(tmp_path)
    for target in ("store", "link", "store/in.zarr", "store/in.zarr/out"):
        with pytest.raises(InputError, match="overlaps the input"):
            stpdask.decompose(
                tmp_path / "store" / "in.zarr", tmp_path / target, block=4, rank=2, overwrite=True
            )
    assert contents(tmp_path) == before


def test_the_old_store_outlives_a_failed_overwrite(tmp_path):
    MAKERS["compress"](tmp_path / "s")
    (tmp_path / "s" / "notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match="out of reach"):
        stpdask.decompose(PICTURE, tmp_path / "s", block=8, terms=1, max_error=0.001, overwrite=True)
    assert contents(tmp_path) == before
    stale = stpdask.open(tmp_path / "s")
    assert MAKERS["decompose"](tmp_path / "s", overwrite=True).info().kind == "decompose"
    assert sorted(path.name[:3] for path in (tmp_path / "s").iterdir()) == ["g2-", "not", "zar"]
    with pytest.raises(InputError, match="was replaced"):
        stale.reconstruct().compute()
